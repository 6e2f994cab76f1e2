//! The hash commands.
//!
//! Reads see a hash through [`Live`], which hides expired fields, and writes start with [`purge`], which deletes them.

mod expiry;
mod live;

use super::elements::scan;
use super::expiry::TimeForm::{Millis, Seconds, UnixMillis, UnixSeconds};
use super::prelude::*;
use super::sample::{self, Draw, Population};
use crate::resp::number::{add_decimal, parse_float, parse_integer};
use crate::store::Hash;
use crate::store::hash::Field;
pub use live::expire_fields;
use live::{Live, purge};

const READ: Flags = READONLY | HASH;
const CHANGE: Flags = WRITE | FAST | HASH;
const GROW: Flags = CHANGE | DENY_OOM;
const INSPECT: &[Keys] = &[key(1, RO)];
const FETCH: &[Keys] = &[key(1, RO | ACCESS)];
const ALTER: &[Keys] = &[key(1, RW | UPDATE)];
const FETCH_AND_ALTER: &[Keys] = &[key(1, RW | ACCESS | UPDATE)];

pub(super) const ROWS: &[Row] = &[
    row("hget", 3, READ | FAST, FETCH, |call| read_field(call, |value, out| out.optional_bulk(value))),
    row("hexists", 3, READ | FAST, INSPECT, |call| read_field(call, |value, out| out.flag(value.is_some()))),
    row("hstrlen", 3, READ | FAST, INSPECT, |call| {
        read_field(call, |value, out| out.integer(value.map_or(0, <[u8]>::len)))
    }),
    row("hmget", -3, READ | FAST, FETCH, hmget),
    row("hlen", 2, READ | FAST, INSPECT, hlen),
    row("hkeys", 2, READ, FETCH, |call| list(call, Reply::array, |field, out| out.bulk(field.name))),
    row("hvals", 2, READ, FETCH, |call| list(call, Reply::array, |field, out| out.bulk(field.value))),
    row("hgetall", 2, READ, FETCH, |call| list(call, Reply::map, write_pair)),
    row("hrandfield", -2, READ, FETCH, hrandfield),
    row("hscan", -3, READ, FETCH, hscan),
    row("hset", -4, GROW, ALTER, |call| set(call, "hset").map(|added| call.out.integer(added))),
    row("hmset", -4, GROW, ALTER, |call| set(call, "hmset").map(|_| call.out.ok())),
    row("hsetnx", 4, GROW, &[key(1, RW | INSERT)], hsetnx),
    row("hincrby", 4, GROW, FETCH_AND_ALTER, hincrby),
    row("hincrbyfloat", 4, GROW, FETCH_AND_ALTER, hincrbyfloat),
    row("hdel", -3, CHANGE, &[key(1, RW | DELETE)], hdel),
    row("hexpire", -6, CHANGE, ALTER, |call| expiry::expire(call, Seconds, "hexpire")),
    row("hpexpire", -6, CHANGE, ALTER, |call| expiry::expire(call, Millis, "hpexpire")),
    row("hexpireat", -6, CHANGE, ALTER, |call| expiry::expire(call, UnixSeconds, "hexpireat")),
    row("hpexpireat", -6, CHANGE, ALTER, |call| expiry::expire(call, UnixMillis, "hpexpireat")),
    row("hpersist", -5, CHANGE, ALTER, expiry::hpersist),
    row("httl", -5, READ | FAST, FETCH, |call| expiry::ttl(call, Seconds)),
    row("hpttl", -5, READ | FAST, FETCH, |call| expiry::ttl(call, Millis)),
    row("hexpiretime", -5, READ | FAST, FETCH, |call| expiry::ttl(call, UnixSeconds)),
    row("hpexpiretime", -5, READ | FAST, FETCH, |call| expiry::ttl(call, UnixMillis)),
    row("hgetdel", -5, CHANGE, &[key(1, RW | ACCESS | DELETE)], expiry::hgetdel),
    row("hgetex", -5, CHANGE, FETCH_AND_ALTER, expiry::hgetex),
    row("hsetex", -6, GROW, ALTER, expiry::hsetex),
];

fn write_pair(field: Field<'_>, out: &mut Reply) {
    out.bulk(field.name);
    out.bulk(field.value);
}

fn read_field(call: &mut Call<'_>, reply: impl FnOnce(Option<&[u8]>, &mut Reply)) -> Outcome {
    let hash = Live::read(call)?;
    reply(hash.get(call.args[2]).map(|field| field.value), call.out);
    Ok(())
}

fn hmget(call: &mut Call<'_>) -> Outcome {
    let hash = Live::read(call)?;
    call.out.array(call.args.len() - 2);
    call.args[2..].iter().for_each(|name| call.out.optional_bulk(hash.get(name).map(|field| field.value)));
    Ok(())
}

fn hlen(call: &mut Call<'_>) -> Outcome {
    let hash = Live::read(call)?;
    call.out.integer((&hash).size());
    Ok(())
}

fn list(call: &mut Call<'_>, header: fn(&mut Reply, usize), write: impl Fn(Field<'_>, &mut Reply)) -> Outcome {
    let hash = &Live::read(call)?;
    header(call.out, hash.size());
    hash.all().for_each(|field| write(field, call.out));
    Ok(())
}

fn hrandfield(call: &mut Call<'_>) -> Outcome {
    let draw = Draw::parse(&call.args[2..], "withvalues")?;
    let hash = Live::read(call)?;
    sample::reply(call.out, &hash, draw, |out, field| out.bulk(field.value))
}

fn hscan(call: &mut Call<'_>) -> Outcome {
    let horizon = live::horizon(call);
    scan(call, Some("novalues"), |hash: &Hash, cursor, options, out| {
        let mut found = 0;
        let next = hash.scan(cursor, options.count, |field| {
            if !field.is_expired(horizon) && options.matches(field.name) {
                if options.flag {
                    out.bulk(field.name)
                } else {
                    write_pair(field, out)
                }
                found += 1;
            }
        });
        (next, if options.flag { found } else { 2 * found })
    })
}

/// Returns how many fields are new.
fn set(call: &mut Call<'_>, command: &str) -> Outcome<usize> {
    let (key, (pairs, [])) = (call.args[1], call.args[2..].as_chunks()) else { return Err(Error::arity(command)) };
    purge(call, key, pairs.iter().map(|[name, _]| *name));
    let added = call.edit_or_create(key, |hash: &mut Hash, _| {
        pairs.iter().filter(|[name, value]| hash.insert(name, value, None)).count()
    })?;
    call.changed_many(key, EventClass::Hash, "hset", pairs.len());
    Ok(added)
}

fn hsetnx(call: &mut Call<'_>) -> Outcome {
    let (key, name, value) = (call.args[1], call.args[2], call.args[3]);
    purge(call, key, [name]);
    let added =
        call.edit_or_create(key, |hash: &mut Hash, _| hash.get(name).is_none() && hash.insert(name, value, None))?;
    call.changed_many(key, EventClass::Hash, "hset", added.into());
    call.out.flag(added);
    Ok(())
}

fn hincrby(call: &mut Call<'_>) -> Outcome {
    let (key, name, increment) = (call.args[1], call.args[2], integer(call.args[3])?);
    purge(call, key, [name]);
    call.edit_or_create(key, |hash: &mut Hash, out| -> Outcome {
        let field = hash.get(name);
        let old =
            field.map_or(Some(0), |field| parse_integer(field.value)).ok_or("ERR hash value is not an integer")?;
        let sum = old.checked_add(increment).ok_or(Error::OVERFLOW)?;
        hash.insert(name, itoa::Buffer::new().format(sum).as_bytes(), field.and_then(|field| field.expires_at));
        out.integer(sum);
        Ok(())
    })??;
    call.changed(key, EventClass::Hash, "hincrby");
    Ok(())
}

fn hincrbyfloat(call: &mut Call<'_>) -> Outcome {
    let (key, name, increment) = (call.args[1], call.args[2], call.args[3]);
    if float(increment)?.is_infinite() {
        return Err("ERR value is NaN or Infinity".into());
    }
    purge(call, key, [name]);
    let (sum, expires_at) = call.edit_or_create(key, |hash: &mut Hash, _| -> Outcome<_> {
        let (old, expires_at) = hash.get(name).map_or((&b"0"[..], None), |field| (field.value, field.expires_at));
        parse_float(old).ok_or("ERR hash value is not a float")?;
        let sum = add_decimal(old, increment).ok_or(Error::NOT_FINITE)?;
        hash.insert(name, &sum, expires_at);
        Ok((sum, expires_at))
    })??;
    call.changed(key, EventClass::Hash, "hincrbyfloat");
    call.replicate(&[b"HSET", key, name, &sum]);
    if let Some(time) = expires_at {
        expiry::replicate_expiry(call, key, time, &[name]);
    }
    call.out.bulk(sum);
    Ok(())
}

fn hdel(call: &mut Call<'_>) -> Outcome {
    let (key, names) = (call.args[1], &call.args[2..]);
    purge(call, key, names.iter().copied());
    let removed = call.edit(key, |hash: &mut Hash, _| names.iter().filter(|name| hash.remove(name)).count())?;
    call.changed_many(key, EventClass::Hash, "hdel", removed.unwrap_or(0));
    call.out.integer(removed.unwrap_or(0));
    Ok(())
}
