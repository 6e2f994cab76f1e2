//! Commands on keys of any type, and on whole databases.

use super::context::Change;
use super::prelude::*;
use crate::store::{Found, ValueRef};

const READ: Flags = READONLY | FAST | KEYSPACE;
const CHANGE: Flags = WRITE | KEYSPACE;
const SOURCE: Keys = key(1, RW | ACCESS | DELETE);
const SAME_OBJECT: Error = Error::fixed("ERR source and destination objects are the same");

pub(super) const ROWS: &[Row] = &[
    row("del", -2, CHANGE, &[keys(1, -1, RM | DELETE)], del),
    row("unlink", -2, CHANGE | FAST, &[keys(1, -1, RM | DELETE)], del),
    row("exists", -2, READ, &[keys(1, -1, RO)], |call| count_keys(call, Call::inspect)),
    row("touch", -2, READ, &[keys(1, -1, RO)], |call| count_keys(call, Call::find)),
    row("type", 2, READ, &[key(1, RO)], type_of),
    row("rename", 3, CHANGE, &[SOURCE, key(2, OW | UPDATE)], |call| rename(call, true)),
    row("renamenx", 3, CHANGE | FAST, &[SOURCE, key(2, OW | INSERT)], |call| rename(call, false)),
    row("copy", -3, CHANGE | DENY_OOM, &[key(1, RO | ACCESS), key(2, OW | UPDATE)], copy),
    row("move", 3, CHANGE | FAST, &[key(1, RW | ACCESS | UPDATE)], move_key),
    row("randomkey", 1, READONLY | KEYSPACE, &[], randomkey),
    row("dbsize", 1, READ, &[], dbsize),
    row("flushdb", -1, CHANGE | DANGEROUS, &[], |call| flush(call, call.db..call.db + 1)),
    row("flushall", -1, CHANGE | DANGEROUS, &[], |call| flush(call, 0..call.keyspace.databases().len())),
    row("swapdb", 3, CHANGE | FAST | DANGEROUS, &[], swapdb),
];

fn del(call: &mut Call<'_>) -> Outcome {
    let mut removed = 0;
    for key in &call.args[1..] {
        if call.remove(key) {
            call.changed(key, EventClass::Generic, "del");
            removed += 1;
        }
    }
    call.out.integer(removed);
    Ok(())
}

fn count_keys<'a>(call: &mut Call<'a>, find: fn(&mut Call<'a>, &[u8]) -> Option<Found>) -> Outcome {
    let present = call.args[1..].iter().filter(|key| find(call, key).is_some()).count();
    call.out.integer(present);
    Ok(())
}

fn type_of(call: &mut Call<'_>) -> Outcome {
    let kind = call.inspect(call.args[1]).map(|found| call.database().entry(found).value.kind());
    call.out.status(kind.map_or("none", Kind::name));
    Ok(())
}

/// Gives `target` in database `db` the value and expiry time of the key found, unless it exists and may not be
/// replaced. Returns whether it did.
fn duplicate(call: &mut Call<'_>, source: Found, db: usize, target: &[u8], replace: bool) -> bool {
    let entry = call.database().entry(source);
    let (value, ttl) = (entry.value.to_value(), entry.expires_at.map_or(Ttl::Clear, Ttl::At));
    in_database(call, db, |call| {
        let proceed = replace || call.find_for_write(target).is_none();
        if proceed {
            call.remove(target);
            call.put(target, ValueRef::Shared(&value), ttl);
        }
        proceed
    })
}

fn in_database<R>(call: &mut Call<'_>, db: usize, work: impl FnOnce(&mut Call<'_>) -> R) -> R {
    let own = std::mem::replace(&mut call.db, db);
    let result = work(call);
    call.db = own;
    result
}

fn rename(call: &mut Call<'_>, replace: bool) -> Outcome {
    let (source, target) = (call.args[1], call.args[2]);
    let found = call.find_for_write(source).ok_or(Error::NO_SUCH_KEY)?;
    let renamed = source != target && duplicate(call, found, call.db, target, replace);
    if renamed {
        call.remove(source);
        call.changed(source, EventClass::Generic, "rename_from");
        call.changed(target, EventClass::Generic, "rename_to");
    }
    if replace {
        call.out.ok();
    } else {
        call.out.flag(renamed);
    }
    Ok(())
}

fn database_number(call: &Call<'_>, number: i64) -> Outcome<usize> {
    usize::try_from(number).ok().filter(|&number| number < call.keyspace.databases().len()).ok_or(Error::NO_SUCH_DB)
}

fn small_integer(arg: &[u8]) -> Outcome<i64> {
    integer_in(arg, i32::MIN.into()..=i32::MAX.into())
}

fn copy(call: &mut Call<'_>) -> Outcome {
    let (source, target) = (call.args[1], call.args[2]);
    let (mut db, mut replace) = (call.db, false);
    let mut options = call.args[3..].iter();
    while let Some(option) = options.next() {
        if is(option, "replace") {
            replace = true;
        } else {
            let number = options.next().filter(|_| is(option, "db")).ok_or(Error::SYNTAX)?;
            db = database_number(call, small_integer(number)?)?;
        }
    }
    if db == call.db && source == target {
        return Err(SAME_OBJECT);
    }
    let copied = call.find(source).is_some_and(|found| duplicate(call, found, db, target, replace));
    if copied {
        in_database(call, db, |call| call.changed(target, EventClass::Generic, "copy_to"));
    }
    call.out.flag(copied);
    Ok(())
}

fn move_key(call: &mut Call<'_>) -> Outcome {
    let (key, db) = (call.args[1], database_number(call, small_integer(call.args[2])?)?);
    if db == call.db {
        return Err(SAME_OBJECT);
    }
    let moved = call.find_for_write(key).is_some_and(|found| duplicate(call, found, db, key, false));
    if moved {
        call.remove(key);
        call.changed(key, EventClass::Generic, "move_from");
        in_database(call, db, |call| call.changed(key, EventClass::Generic, "move_to"));
    }
    call.out.flag(moved);
    Ok(())
}

fn randomkey(call: &mut Call<'_>) -> Outcome {
    let mut chosen = None;
    // A replica cannot delete expired keys, so it may have nothing else to offer.
    for _ in 0..if call.context.expiry == ExpiryMode::Delete { usize::MAX } else { 100 } {
        let db = &call.keyspace[call.db];
        chosen = db.sample(false, &mut call.context.random).map(|found| db.entry(found).key.to_vec());
        if chosen.as_ref().is_none_or(|key| call.peek(key).is_some()) {
            break;
        }
    }
    call.out.optional_bulk(chosen);
    Ok(())
}

fn dbsize(call: &mut Call<'_>) -> Outcome {
    call.out.integer(call.database().len());
    Ok(())
}

fn flush(call: &mut Call<'_>, databases: std::ops::Range<usize>) -> Outcome {
    match call.args[1..] {
        [] => {}
        [mode] if is(mode, "sync") || is(mode, "async") => {}
        _ => return Err(Error::SYNTAX),
    }
    for db in databases {
        call.context.dirty += call.keyspace[db].len() as u64;
        call.keyspace.flush(db);
        call.context.changes.push(Change::Database { db, swapped_with: None });
    }
    call.changed_quietly();
    call.out.ok();
    Ok(())
}

fn swapdb(call: &mut Call<'_>) -> Outcome {
    let first = small_integer(call.args[1]).or(Err("ERR invalid first DB index"))?;
    let second = small_integer(call.args[2]).or(Err("ERR invalid second DB index"))?;
    let (first, second) = (database_number(call, first)?, database_number(call, second)?);
    if first != second {
        call.keyspace.swap(first, second);
        call.context.changes.push(Change::Database { db: first, swapped_with: Some(second) });
    }
    call.changed_quietly();
    call.out.ok();
    Ok(())
}
