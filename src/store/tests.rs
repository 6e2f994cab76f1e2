//! The keyspace against a plain map, under seeded random operations.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

type Model = BTreeMap<(usize, Vec<u8>), (Vec<u8>, Option<i64>)>;

fn record(model: &mut Model, db: usize, entry: Entry<'_>) {
    let value = (entry.value.as_string().unwrap().to_vec(), entry.expires_at);
    assert!(model.insert((db, entry.key.to_vec()), value).is_none(), "a key came out twice");
}

fn contents(keyspace: &Keyspace) -> Model {
    let mut model = Model::new();
    for (number, db) in keyspace.databases().iter().enumerate() {
        db.entries().for_each(|entry| record(&mut model, number, entry));
    }
    model
}

fn set(db: &mut Database, key: &[u8], value: &[u8], expires_at: Option<i64>) {
    db.put(db.find(key), Entry { key, value: ValueRef::String(value), expires_at }, 0);
}

fn mutate(keyspace: &mut Keyspace, model: &mut Model, random: &mut fastrand::Rng) {
    let number = usize::from(random.u8(..8) == 0);
    let id = random.usize(..12_000);
    let key = if id.is_multiple_of(997) { id.to_string().repeat(2000) } else { id.to_string() }.into_bytes();
    let expires_at = random.bool().then(|| random.i64(0..1000));
    let db = &mut keyspace[number];
    let found = db.find(&key);
    assert_eq!(found.is_some(), model.contains_key(&(number, key.clone())));
    match (random.u8(..10), found) {
        (0 | 1, Some(found)) => {
            db.remove(found);
            model.remove(&(number, key));
        }
        (2, Some(found)) => {
            db.set_expiry(found, expires_at);
            model.get_mut(&(number, key)).unwrap().1 = expires_at;
        }
        (3, Some(found)) => {
            let append = |value: &mut Value| match value {
                Value::String(bytes) => std::sync::Arc::make_mut(bytes).push(7),
                _ => unreachable!(),
            };
            match db.edit_shared(found, append) {
                None => {}
                Some(()) if random.bool() => model.get_mut(&(number, key)).unwrap().0.push(7),
                // As when a command takes a collection's last element.
                Some(()) => {
                    db.remove(found);
                    model.remove(&(number, key));
                }
            }
        }
        _ => {
            let longest = if random.u8(..20) == 0 { 6000 } else { 60 };
            let value = vec![random.u8(..); random.usize(..longest)];
            set(db, &key, &value, expires_at);
            model.insert((number, key), (value, expires_at));
        }
    }
}

#[test]
fn a_capture_is_the_moment_it_began_whatever_happens_meanwhile() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut keyspace, mut model) = (Keyspace::new(2), Model::new());
    for round in 0..14 {
        (0..2000).for_each(|_| mutate(&mut keyspace, &mut model, &mut random));
        let (expected, mut captured) = (model.clone(), Model::new());
        let cancelled = round % 4 == 2;
        keyspace.begin_capture();
        let mut step = 0;
        while keyspace.is_capturing() {
            (0..800).for_each(|_| mutate(&mut keyspace, &mut model, &mut random));
            match (round, step) {
                (_, 1) if cancelled => keyspace.cancel_capture(),
                (9, 1) => {
                    keyspace.flush(0);
                    model.retain(|(db, _), _| *db != 0);
                }
                (7 | 8, 1) => {
                    keyspace.swap(0, 1);
                    model = model.into_iter().map(|((db, key), value)| ((1 - db, key), value)).collect();
                }
                _ => {}
            }
            keyspace.advance_capture(1, |batch| batch.entries().for_each(|e| record(&mut captured, batch.db, e)));
            keyspace.take_garbage();
            step += 1;
        }
        assert!(cancelled || captured == expected, "round {round}");
        assert!(contents(&keyspace) == model, "round {round}");
        let volatile: usize = keyspace.databases().iter().map(Database::volatile_len).sum();
        assert_eq!(volatile, model.values().filter(|(_, expiry)| expiry.is_some()).count());
    }
}

#[test]
fn a_scan_sees_every_lasting_key_while_the_table_grows() {
    let mut db = Database::default();
    (0..3000).for_each(|id| set(&mut db, format!("old{id}").as_bytes(), b"", None));
    let (mut seen, mut cursor, mut added) = (BTreeSet::new(), 0, 0);
    loop {
        cursor = db.scan(cursor, 100, |entry| _ = seen.insert(entry.key.to_vec()));
        for _ in 0..90 {
            added += 1;
            set(&mut db, format!("new{added}").as_bytes(), b"", None);
        }
        if cursor == 0 {
            break;
        }
    }
    assert_eq!(seen.iter().filter(|key| key.starts_with(b"old")).count(), 3000);
}

#[test]
fn the_expiry_sweep_finds_exactly_the_expired_keys() {
    let mut db = Database::default();
    (0..9000).for_each(|id| set(&mut db, id.to_string().as_bytes(), b"", (id % 3 != 0).then_some(id)));
    for (now, left) in [(3000, 7000), (9000, 3000)] {
        let mut expired = Vec::new();
        while db.find_expired(now, &mut expired).is_some() {
            expired.drain(..).for_each(|key| db.remove(db.find(&key).unwrap()));
        }
        assert_eq!(db.len(), left);
    }
}

#[test]
fn the_last_volatile_key_is_sampled_however_many_have_gone() {
    let (mut db, mut random) = (Database::default(), fastrand::Rng::with_seed(1));
    (0..600_000u32).for_each(|id| set(&mut db, &id.to_le_bytes(), b"", (id < 20_000).then_some(1)));
    for key in (1..20_000u32).map(u32::to_le_bytes) {
        let found = db.find(&key).unwrap();
        if random.bool() { db.remove(found) } else { db.set_expiry(found, None) }
    }
    let samples = db.samples(true, &mut random).take(50);
    assert_eq!(samples.filter(|&found| db.entry(found).key == [0; 4]).count(), 50);
}

#[test]
fn compaction_gives_back_the_pages_of_deleted_keys() {
    let mut keyspace = Keyspace::new(1);
    let key = |id: usize| id.to_string().into_bytes();
    (0..20_000).for_each(|id| set(&mut keyspace[0], &key(id), &[id as u8; 1000], None));
    for id in (0..20_000).filter(|id| id % 10 != 0) {
        let found = keyspace[0].find(&key(id)).unwrap();
        keyspace[0].remove(found);
    }
    let before = contents(&keyspace);
    assert!(keyspace.slack() > 17_000_000);
    while keyspace[0].compact() {}
    assert!(keyspace.slack() < 200_000);
    assert!(contents(&keyspace) == before);
}
