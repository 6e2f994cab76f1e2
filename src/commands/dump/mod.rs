//! `DUMP` and `RESTORE`: one value in the snapshot format.

use super::batches::check_repeats;
use super::prelude::*;
use crate::rdb::payload::{self, Restored};
use crate::store::{Hash, Value, ValueRef, Variant};

const RESTORE: Flags = WRITE | DENY_OOM | KEYSPACE | DANGEROUS;

pub(super) const ROWS: &[Row] = &[
    row("dump", 2, READONLY | KEYSPACE, &[key(1, RO | ACCESS)], dump),
    row("restore", -4, RESTORE, &[key(1, OW | UPDATE)], restore),
    row("restore-asking", -4, RESTORE, &[key(1, OW | UPDATE)], restore),
];

fn dump(call: &mut Call<'_>) -> Outcome {
    let dumped = call.find(call.args[1]).map(|found| payload::encode(call.database().entry(found).value));
    call.out.optional_bulk(dumped);
    Ok(())
}

#[derive(Default)]
struct Options {
    replace: bool,
    is_absolute: bool,
    idle_seconds: Option<u64>,
    frequency: Option<u8>,
}

impl Options {
    fn parse(mut args: &[&[u8]]) -> Outcome<Options> {
        let mut options = Options::default();
        while let Some(word) = args.split_off_first() {
            let mut number = || integer(args.split_off_first().ok_or(Error::SYNTAX)?);
            if is(word, "replace") {
                options.replace = true;
            } else if is(word, "absttl") {
                options.is_absolute = true;
            } else if is(word, "idletime") && options.frequency.is_none() {
                options.idle_seconds = Some(number()?.try_into().or(Err("ERR Invalid IDLETIME value, must be >= 0"))?);
            } else if is(word, "freq") && options.idle_seconds.is_none() {
                let frequency = number()?.try_into().or(Err("ERR Invalid FREQ value, must be >= 0 and <= 255"))?;
                options.frequency = Some(frequency);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }
}

fn restore(call: &mut Call<'_>) -> Outcome {
    let (key, options) = (call.args[1], Options::parse(&call.args[4..])?);
    if !options.replace && call.find_for_write(key).is_some() {
        return Err("BUSYKEY Target key name already exists.".into());
    }
    let expires_at = match integer(call.args[2])? {
        ..0 => return Err("ERR Invalid TTL value, must be >= 0".into()),
        0 => None,
        time if options.is_absolute => Some(time),
        span => Some(call.now().checked_add(span).ok_or("ERR invalid expire time in 'restore' command")?),
    };
    let restored = payload::decode(call.args[3]).map_err(|error| format!("ERR {error}"))?;
    check_repeats(call, &[key], expiring_hash(&restored).map_or(0, Hash::len))?;
    let replaced = call.remove(key);
    call.out.ok();
    if expires_at.is_some_and(|time| call.is_past(time)) {
        if replaced {
            call.changed(key, EventClass::Generic, "del");
            call.replicate(&[b"DEL", key]);
        }
        return Ok(());
    }
    call.put(key, restored.value(), expires_at.map_or(Ttl::Clear, Ttl::At));
    let clock = call.context.clock;
    let access = match clock.counts_frequency {
        true => options.frequency.map(|frequency| clock.with_frequency(frequency.into())),
        false => options.idle_seconds.map(|seconds| clock.with_idle_seconds(seconds)),
    };
    if let (Some(access), Some(found)) = (access, call.peek(key)) {
        call.keyspace[call.db].set_access(found, access);
    }
    call.changed(key, EventClass::Generic, "restore");
    if !call.is_replayed() {
        replicate(call, &restored, expires_at, options.is_absolute);
    }
    Ok(())
}

/// Redis and Valkey each refuse the other's newer payloads, so those go out in version 10, and then any field expiry.
fn replicate(call: &mut Call<'_>, restored: &Restored, expires_at: Option<i64>, is_absolute: bool) {
    let expiring = expiring_hash(restored);
    let portable = match expiring {
        Some(hash) => Some(payload::encode(ValueRef::Shared(&without_expiry(hash).into_value()))),
        None => (!restored.is_portable).then(|| payload::encode(restored.value())),
    };
    let (key, mut digits) = (call.args[1], itoa::Buffer::new());
    let time = digits.format(expires_at.unwrap_or(0)).as_bytes();
    let mut command = vec![b"RESTORE", key, time, portable.as_deref().unwrap_or(call.args[3])];
    command.extend(&call.args[4..]);
    if expires_at.is_some() && !is_absolute {
        command.push(b"ABSTTL");
    }
    call.replicate(&command);
    for field in expiring.iter().flat_map(|hash| hash.iter()) {
        if let Some(time) = field.expires_at {
            call.replicate(&[b"HPEXPIREAT", key, digits.format(time).as_bytes(), b"FIELDS", b"1", field.name]);
        }
    }
}

fn expiring_hash(restored: &Restored) -> Option<&Hash> {
    match restored.value() {
        ValueRef::Shared(Value::Hash(hash)) if hash.next_expiry().is_some() => Some(hash),
        _ => None,
    }
}

fn without_expiry(hash: &Hash) -> Hash {
    let mut plain = Hash::default();
    hash.iter().for_each(|field| _ = plain.insert(field.name, field.value, None));
    plain
}
