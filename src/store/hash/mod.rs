//! Hashes, whose fields can expire one by one.
//!
//! ```text
//! record = | LEB128(2 * length of name + 1 if it expires) | expiry: i64, if it does | name | value |
//! ```
//!
//! A small hash is one block in insertion order, marked once a field has had an expiry. A large one is a table, with
//! a tree of its expiring fields by time. Expiry is only recorded here: an expired field stays, and is counted and
//! listed, until it is removed.

use super::Collection;
use super::packed::{Block, Either, Keyed, Layout, Scored, Tree};

const FLAT_MAX: usize = 512;
/// Lower, because every write has to look through a marked block for the next expiry.
const MARKED_FLAT_MAX: usize = 64;
/// Names longer than this are shared in the tree of expiries, which keeps its leaves small.
const DEADLINE_INLINE_MAX: u8 = 64;

#[derive(Clone, Default)]
pub struct Hash {
    fields: Keyed<Pair>,
    /// Only a table has one. Times are scores, exact up to [`Hash::EXPIRY_MAX`].
    deadlines: Option<Box<Tree>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    /// Unix time in milliseconds.
    pub expires_at: Option<i64>,
}

impl<'a> Field<'a> {
    pub fn is_expired(&self, now: i64) -> bool {
        self.expires_at.is_some_and(|time| time < now)
    }

    fn decode(mut record: &'a [u8]) -> Self {
        let (mut header, mut shift) = (0, 0);
        while let Some(&byte) = record.split_off_first() {
            header |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                break;
            }
            shift += 7;
        }
        let mut expires_at = None;
        if header % 2 == 1
            && let Some((time, rest)) = record.split_first_chunk()
        {
            (expires_at, record) = (Some(i64::from_le_bytes(*time)), rest);
        }
        let (name, value) = record.split_at(header / 2);
        Self { name, value, expires_at }
    }

    /// Writes what comes before the name in a record.
    fn prefix<'b>(&self, buffer: &'b mut [u8; 18]) -> &'b [u8] {
        let (mut header, mut length) = (2 * self.name.len() + usize::from(self.expires_at.is_some()), 0);
        while header >= 0x80 {
            buffer[length] = header as u8 | 0x80;
            (header, length) = (header >> 7, length + 1);
        }
        buffer[length] = header as u8;
        length += 1;
        if let Some(time) = self.expires_at {
            buffer[length..length + 8].copy_from_slice(&time.to_le_bytes());
            length += 8;
        }
        &buffer[..length]
    }
}

#[derive(Clone)]
struct Pair;

impl Layout for Pair {
    const INLINE_MAX: u8 = 160;

    fn key(record: &[u8]) -> &[u8] {
        Field::decode(record).name
    }
}

impl Hash {
    /// The latest time at which a field can expire. Later ones are stored as this.
    pub const EXPIRY_MAX: i64 = (1 << 48) - 1;

    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        self.fields.find(name).1.map(Field::decode)
    }

    pub fn prefetch(&self, name: &[u8]) {
        self.fields.prefetch(name);
    }

    /// Sets a field's value and expiry. Returns whether the field is new.
    pub fn insert(&mut self, name: &[u8], value: &[u8], expires_at: Option<i64>) -> bool {
        let field = Field { name, value, expires_at: expires_at.map(|time| time.clamp(0, Self::EXPIRY_MAX)) };
        let (place, old) = self.fields.find(name);
        let old_expiry = old.map(|record| Field::decode(record).expires_at);
        self.fields.put(place, [field.prefix(&mut [0; 18]), name, value]);
        self.move_deadline(name, old_expiry.flatten(), field.expires_at);
        let is_marked = matches!(&self.fields, Keyed::Flat(block) if block.is_marked());
        if self.fields.outgrow(if is_marked { MARKED_FLAT_MAX } else { FLAT_MAX }) {
            for field in self.fields.iter().map(Field::decode) {
                add_deadline(&mut self.deadlines, field.name, field.expires_at);
            }
        }
        old_expiry.is_none()
    }

    /// Changes when a field expires, if there is such a field.
    pub fn set_expiry(&mut self, name: &[u8], expires_at: Option<i64>) {
        if let Some(value) = self.get(name).map(|field| field.value.to_vec()) {
            self.insert(name, &value, expires_at);
        }
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let (place, Some(record)) = self.fields.find(name) else { return false };
        let old_expiry = Field::decode(record).expires_at;
        self.fields.remove(place);
        self.move_deadline(name, old_expiry, None);
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        self.fields.iter().map(Field::decode)
    }

    /// Visits about `count` fields from `cursor` on. Returns the next cursor, or 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Field<'a>)) -> u64 {
        self.fields.scan(cursor, count, |record| visit(Field::decode(record)))
    }

    /// Any field, each with the same probability.
    pub fn random(&self) -> Option<Field<'_>> {
        self.fields.random().map(Field::decode)
    }

    /// The names of the fields that have expired by `now`.
    pub fn expired(&self, now: i64) -> impl Iterator<Item = &[u8]> {
        match &self.deadlines {
            Some(deadlines) => Either::Large(deadlines.range(0..self.count_expired(now)).map(|pair| pair.member)),
            None => {
                Either::Small(self.marked_fields().filter(move |field| field.is_expired(now)).map(|field| field.name))
            }
        }
    }

    pub fn count_expired(&self, now: i64) -> usize {
        match &self.deadlines {
            Some(deadlines) => deadlines.partition_point(|pair| (pair.score as i64) < now),
            None => self.marked_fields().filter(|field| field.is_expired(now)).count(),
        }
    }

    /// The fields of a small hash, unless none of them can have an expiry.
    fn marked_fields(&self) -> impl Iterator<Item = Field<'_>> {
        match &self.fields {
            Keyed::Flat(block) if block.is_marked() => block.iter(),
            _ => Default::default(),
        }
        .map(Field::decode)
    }

    fn move_deadline(&mut self, name: &[u8], old: Option<i64>, new: Option<i64>) {
        match &mut self.fields {
            _ if old == new => {}
            Keyed::Flat(block) => block.mark(),
            Keyed::Table(_) => {
                if let (Some(time), Some(deadlines)) = (old, &mut self.deadlines) {
                    deadlines.remove(Scored { score: time as f64, member: name });
                }
                add_deadline(&mut self.deadlines, name, new);
                self.deadlines.take_if(|deadlines| deadlines.len() == 0);
            }
        }
    }
}

fn add_deadline(deadlines: &mut Option<Box<Tree>>, name: &[u8], time: Option<i64>) {
    if let Some(time) = time {
        let pair = Scored { score: time as f64, member: name };
        pair.encode(DEADLINE_INLINE_MAX, |record| deadlines.get_or_insert_default().insert(pair, record));
    }
}

impl Collection for Hash {
    fn len(&self) -> usize {
        self.fields.len()
    }

    fn packed(&self) -> Option<&[u8]> {
        self.fields.packed().filter(|_| self.next_expiry().is_none())
    }

    fn next_expiry(&self) -> Option<i64> {
        match &self.deadlines {
            Some(deadlines) => Some(deadlines.get(0).score as i64),
            None => self.marked_fields().filter_map(|field| field.expires_at).min(),
        }
    }

    fn from_packed(packed: &[u8]) -> Self {
        Self { fields: Keyed::Flat(Block::from_packed(packed)), deadlines: None }
    }

    fn memory(&self) -> usize {
        self.fields.memory() + self.deadlines.as_ref().map_or(0, |deadlines| deadlines.memory())
    }

    fn encoding(&self) -> &'static str {
        match &self.fields {
            Keyed::Flat(block) if block.is_marked() => "listpackex",
            Keyed::Flat(_) => "listpack",
            Keyed::Table(_) => "hashtable",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;
    use crate::store::packed::testing::{config, repack, text};
    use proptest::prelude::*;

    type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<i64>)>;

    fn assert_same(hash: &Hash, model: &Model) {
        let fields = hash.iter().map(|field| (field.name.to_vec(), (field.value.to_vec(), field.expires_at)));
        assert_eq!(&fields.collect::<Model>(), model);
        assert_eq!(hash.next_expiry(), model.values().filter_map(|(_, time)| *time).min());
        let expired = model.iter().filter(|(_, (_, time))| time.is_some_and(|time| time < 50));
        let expired: BTreeSet<&[u8]> = expired.map(|(name, _)| name.as_slice()).collect();
        assert_eq!(hash.count_expired(50), expired.len());
        assert_eq!(hash.expired(50).collect::<BTreeSet<_>>(), expired);
    }

    #[test]
    fn a_small_hash_keeps_its_order_and_costs_two_bytes_a_field() {
        let mut hash = Hash::default();
        let names = [5, 1, 7, 0, 3, 2, 6, 4].map(|number| format!("field{number}"));
        names.iter().chain(&names[..2]).for_each(|name| _ = hash.insert(name.as_bytes(), &[b'v'; 16], None));
        assert!(hash.iter().map(|field| field.name).eq(names.iter().map(String::as_bytes)));
        assert_eq!(hash.packed().unwrap().len(), 8 * (6 + 16 + 2) + 2);
    }

    proptest! {
        #![proptest_config(config(12))]

        #[test]
        fn behaves_like_a_map_and_leaves_clones_alone(seed: u64, scale in 1..11u32) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut hash, mut model) = (Hash::default(), Model::new());
            for insert_percent in [85, 5, 60] {
                let (clone, then) = (hash.clone(), model.clone());
                for _ in 0..1200 {
                    let (name, value) = (text(&mut rng, 2 << scale), text(&mut rng, 100));
                    let time = rng.bool().then(|| rng.i64(0..100));
                    let stored = hash.get(&name).map(|field| (field.value.to_vec(), field.expires_at));
                    assert_eq!(stored.as_ref(), model.get(&name));
                    if rng.u8(..100) < insert_percent {
                        assert_eq!(hash.insert(&name, &value, time), model.insert(name, (value, time)).is_none());
                    } else if rng.u8(..4) == 0 {
                        hash.set_expiry(&name, time);
                        model.entry(name).and_modify(|field| field.1 = time);
                    } else {
                        assert_eq!(hash.remove(&name), model.remove(&name).is_some());
                    }
                    assert_eq!(hash.len(), model.len());
                    repack(&mut hash);
                }
                assert_same(&hash, &model);
                assert_same(&clone, &then);
            }
        }
    }
}
