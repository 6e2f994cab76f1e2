//! Strings and counters.

use super::expiry::{TimeForm, expire_at};
use super::prelude::*;
use crate::resp::number::add_decimal;
use crate::store::{Database, Found, KeyHash, ValueRef};

const READ: Flags = READONLY | STRING;
const GROW: Flags = WRITE | DENY_OOM | STRING;
const FETCH: &[Keys] = &[key(1, RO | ACCESS)];
const CHANGE: &[Keys] = &[key(1, RW | ACCESS | UPDATE)];
const REPLACE: &[Keys] = &[key(1, OW | UPDATE)];

pub(super) const ROWS: &[Row] = &[
    row("get", 2, READ | FAST, FETCH, get),
    row("mget", -2, READ | FAST, &[keys(1, -1, RO | ACCESS)], mget),
    row("strlen", 2, READ | FAST, &[key(1, RO)], strlen),
    row("getrange", 4, READ, FETCH, getrange),
    row("substr", 4, READ, FETCH, getrange),
    row("set", -3, GROW, &[Keys::Search(key_of_set)], set),
    row("setnx", 3, GROW | FAST, &[key(1, OW | INSERT)], setnx),
    row("setex", 4, GROW, REPLACE, |call| set_expiring(call, TimeForm::Seconds, "setex")),
    row("psetex", 4, GROW, REPLACE, |call| set_expiring(call, TimeForm::Millis, "psetex")),
    row("getset", 3, GROW | FAST, CHANGE, getset),
    row("getdel", 2, WRITE | STRING | FAST, &[key(1, RW | ACCESS | DELETE)], getdel),
    row("getex", -2, WRITE | STRING | FAST, CHANGE, getex),
    row("delifeq", 3, WRITE | STRING | FAST, &[key(1, RW | ACCESS | DELETE)], delifeq),
    row("mset", -3, GROW, &[Keys::Range { first: 1, last: -1, step: 2, usage: OW | UPDATE }], mset),
    row("msetnx", -3, GROW, &[Keys::Range { first: 1, last: -1, step: 2, usage: OW | INSERT }], msetnx),
    row("msetex", -4, GROW, &[Keys::Search(keys_of_msetex)], msetex),
    row("append", 3, GROW | FAST, &[key(1, RW | INSERT)], append),
    row("setrange", 4, GROW, &[key(1, RW | UPDATE)], setrange),
    row("incr", 2, GROW | FAST, CHANGE, |call| increment(call, 1)),
    row("decr", 2, GROW | FAST, CHANGE, |call| increment(call, -1)),
    row("incrby", 3, GROW | FAST, CHANGE, |call| increment(call, integer(call.args[2])?)),
    row("decrby", 3, GROW | FAST, CHANGE, decrby),
    row("incrbyfloat", 3, GROW | FAST, CHANGE, incrbyfloat),
];

fn key_of_set(args: &[&[u8]], found: &mut Vec<(usize, KeyUse)>) {
    let reads = args[3..].iter().any(|arg| is(arg, "get") || is(arg, "ifeq"));
    found.push((1, if reads { RW | ACCESS | UPDATE } else { OW | UPDATE }));
}

fn keys_of_msetex(args: &[&[u8]], found: &mut Vec<(usize, KeyUse)>) {
    found.extend((2..args.len()).step_by(2).take(count(args[1]).unwrap_or(0)).map(|at| (at, OW | UPDATE)));
}

fn get(call: &mut Call<'_>) -> Outcome {
    call.reply_with_string(call.args[1])
}

fn mget(call: &mut Call<'_>) -> Outcome {
    call.out.array(call.args.len() - 1);
    for keys in call.args[1..].chunks(Database::PREFETCH_KEYS) {
        call.database().prefetch(keys.iter().map(|key| KeyHash::of(key)));
        for key in keys {
            if call.reply_with_string(key).is_err() {
                call.out.null();
            }
        }
    }
    Ok(())
}

fn strlen(call: &mut Call<'_>) -> Outcome {
    call.read_string(call.args[1], |value, out| out.integer(value.map_or(0, <[u8]>::len)))
}

fn getrange(call: &mut Call<'_>) -> Outcome {
    let (start, end) = (integer(call.args[2])?, integer(call.args[3])?);
    call.read_string(call.args[1], |value, out| {
        let value = value.unwrap_or_default();
        let position = |index: i64| if index < 0 { (index + value.len() as i64).max(0) } else { index } as usize;
        let range = position(start)..(position(end) + 1).min(value.len());
        out.bulk(value.get(range).filter(|_| !(start < 0 && start > end)).unwrap_or_default());
    })
}

/// The options that `SET`, `MSETEX` and `GETEX` draw from.
#[derive(Default)]
struct Options<'a> {
    /// `XX` or `NX`.
    must_exist: Option<bool>,
    must_equal: Option<&'a [u8]>,
    get: bool,
    keep_ttl: bool,
    persist: bool,
    expiry: Option<(TimeForm, &'a [u8])>,
}

impl<'a> Options<'a> {
    /// Takes `EX` and its kin, and the words in `allowed`.
    fn parse(mut args: &[&'a [u8]], allowed: &[&str]) -> Outcome<Self> {
        let mut options = Options::default();
        while let [word, rest @ ..] = args {
            args = rest;
            let mut value = || args.split_off_first().copied().ok_or(Error::SYNTAX);
            match (TimeForm::named(word), allowed.iter().copied().find(|name| is(word, name))) {
                (Some(form), _) if options.expiry.is_none_or(|(earlier, _)| earlier == form) => {
                    options.expiry = Some((form, value()?));
                }
                (_, Some("nx")) if options.must_exist != Some(true) => options.must_exist = Some(false),
                (_, Some("xx")) if options.must_exist != Some(false) => options.must_exist = Some(true),
                (_, Some("ifeq")) if options.must_equal.is_none() => options.must_equal = Some(value()?),
                (_, Some("get")) => options.get = true,
                (_, Some("keepttl")) => options.keep_ttl = true,
                (_, Some("persist")) => options.persist = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        let two_lifetimes = options.expiry.is_some() && (options.keep_ttl || options.persist);
        let two_conditions = options.must_exist.is_some() && options.must_equal.is_some();
        if two_lifetimes || two_conditions { Err(Error::SYNTAX) } else { Ok(options) }
    }

    fn ttl(&self, now: i64, command: &str) -> Outcome<Ttl> {
        match self.expiry {
            Some((form, arg)) => form.positive_deadline(arg, now, command).map(Ttl::At),
            None => Ok(if self.keep_ttl { Ttl::Keep } else { Ttl::Clear }),
        }
    }
}

fn string_at<'a>(call: &'a Call<'_>, found: Option<Found>) -> Outcome<Option<&'a [u8]>> {
    found.map(|found| call.database().entry(found).value.as_string().ok_or(Error::WRONG_TYPE)).transpose()
}

#[inline]
fn write(call: &mut Call<'_>, key: &[u8], value: &[u8], ttl: Ttl) {
    call.put(key, ValueRef::String(value), ttl);
    call.changed(key, EventClass::String, "set");
}

/// Writes, and replicates the outcome as a plain `SET`, which every peer understands.
fn write_plainly(call: &mut Call<'_>, key: &[u8], value: &[u8], ttl: Ttl) {
    write(call, key, value, ttl);
    match ttl {
        Ttl::Clear => call.replicate(&[b"SET", key, value]),
        Ttl::Keep => call.replicate(&[b"SET", key, value, b"KEEPTTL"]),
        Ttl::At(time) => {
            call.notify(key, EventClass::Generic, "expire");
            call.replicate(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(time).as_bytes()]);
        }
    }
}

fn set(call: &mut Call<'_>) -> Outcome {
    let (key, value) = (call.args[1], call.args[2]);
    if call.args.len() == 3 {
        write(call, key, value, Ttl::Clear);
        call.out.ok();
        return Ok(());
    }
    let options = Options::parse(&call.args[3..], &["nx", "xx", "ifeq", "get", "keepttl"])?;
    let ttl = options.ttl(call.now(), "set")?;
    if options.get {
        get(call)?;
    }
    let proceed = match (options.must_exist, options.must_equal) {
        (Some(must_exist), _) => call.find_for_write(key).is_some() == must_exist,
        (_, Some(expected)) => holds(call, key, expected)?,
        _ => true,
    };
    if proceed {
        write_plainly(call, key, value, ttl);
    }
    match (options.get, proceed) {
        (true, _) => {}
        (false, true) => call.out.ok(),
        (false, false) => call.out.null(),
    }
    Ok(())
}

fn holds(call: &mut Call<'_>, key: &[u8], expected: &[u8]) -> Outcome<bool> {
    let found = call.find_for_write(key);
    Ok(string_at(call, found)? == Some(expected))
}

fn setnx(call: &mut Call<'_>) -> Outcome {
    let absent = call.find_for_write(call.args[1]).is_none();
    if absent {
        write(call, call.args[1], call.args[2], Ttl::Clear);
    }
    call.out.flag(absent);
    Ok(())
}

fn set_expiring(call: &mut Call<'_>, form: TimeForm, command: &str) -> Outcome {
    let time = form.positive_deadline(call.args[2], call.now(), command)?;
    write_plainly(call, call.args[1], call.args[3], Ttl::At(time));
    call.out.ok();
    Ok(())
}

fn getset(call: &mut Call<'_>) -> Outcome {
    get(call)?;
    write_plainly(call, call.args[1], call.args[2], Ttl::Clear);
    Ok(())
}

fn delete(call: &mut Call<'_>, key: &[u8]) {
    if call.remove(key) {
        call.changed(key, EventClass::Generic, "del");
        call.replicate(&[b"DEL", key]);
    }
}

fn getdel(call: &mut Call<'_>) -> Outcome {
    get(call)?;
    delete(call, call.args[1]);
    Ok(())
}

fn delifeq(call: &mut Call<'_>) -> Outcome {
    let equal = holds(call, call.args[1], call.args[2])?;
    if equal {
        delete(call, call.args[1]);
    }
    call.out.flag(equal);
    Ok(())
}

fn getex(call: &mut Call<'_>) -> Outcome {
    let key = call.args[1];
    let options = Options::parse(&call.args[2..], &["persist"])?;
    get(call)?;
    let Some(found) = call.peek(key) else { return Ok(()) };
    if let Ttl::At(time) = options.ttl(call.now(), "getex")? {
        expire_at(call, key, found, time);
    } else if options.persist && call.database().expiry(found).is_some() {
        call.keyspace[call.db].set_expiry(found, None);
        call.changed(key, EventClass::Generic, "persist");
        call.replicate(&[b"PERSIST", key]);
    }
    Ok(())
}

fn pairs<'a>(args: &'a [&'a [u8]], command: &str) -> Outcome<&'a [[&'a [u8]; 2]]> {
    let (pairs, []) = args.as_chunks() else { return Err(Error::arity(command)) };
    Ok(pairs)
}

fn mset(call: &mut Call<'_>) -> Outcome {
    for pairs in pairs(&call.args[1..], "mset")?.chunks(Database::PREFETCH_KEYS) {
        call.database().prefetch(pairs.iter().map(|[key, _]| KeyHash::of(key)));
        pairs.iter().for_each(|[key, value]| write(call, key, value, Ttl::Clear));
    }
    call.out.ok();
    Ok(())
}

fn msetnx(call: &mut Call<'_>) -> Outcome {
    let pairs = pairs(&call.args[1..], "msetnx")?;
    let all_absent = pairs.iter().all(|[key, _]| call.find_for_write(key).is_none());
    if all_absent {
        pairs.iter().for_each(|[key, value]| write(call, key, value, Ttl::Clear));
    }
    call.out.flag(all_absent);
    Ok(())
}

fn msetex(call: &mut Call<'_>) -> Outcome {
    let keys = integer_in(call.args[1], 1..=i32::MAX.into()).or(Err("ERR invalid numkeys value or out of range"))?;
    let (args, options) = call.args[2..].split_at_checked(keys as usize * 2).ok_or(Error::SYNTAX)?;
    let (pairs, options) = (pairs(args, "msetex")?, Options::parse(options, &["nx", "xx", "keepttl"])?);
    let ttl = options.ttl(call.now(), "msetex")?;
    let mut all_are = |present| pairs.iter().all(|[key, _]| call.find_for_write(key).is_some() == present);
    let proceed = options.must_exist.is_none_or(&mut all_are);
    if proceed {
        pairs.iter().for_each(|[key, value]| write_plainly(call, key, value, ttl));
    }
    call.out.flag(proceed);
    Ok(())
}

/// Adds zeros until there are `len` bytes. Room to spare counts against `maxmemory`, so a large string gets little.
pub(super) fn pad(bytes: &mut Vec<u8>, len: usize) {
    if len > bytes.capacity() {
        let spare = bytes.len().min(1 << 20).max(bytes.len() / 16);
        bytes.reserve_exact(len - bytes.len() + spare);
    }
    bytes.resize(bytes.len().max(len), 0);
}

/// Writes `patch` at `offset`, or at the end, and replies with the new length.
fn patch(call: &mut Call<'_>, offset: Option<usize>, patch: &[u8], event: &'static str) -> Outcome {
    let limit = if call.is_replayed() { u32::MAX as usize } else { call.context.max_string_len };
    let length = call.edit_string(call.args[1], |bytes| {
        let start = offset.unwrap_or(bytes.len());
        let end = start.checked_add(patch.len()).filter(|&end| end <= limit).ok_or(Error::STRING_TOO_LONG)?;
        pad(bytes, end);
        bytes[start..end].copy_from_slice(patch);
        Ok(bytes.len())
    })?;
    call.changed(call.args[1], EventClass::String, event);
    call.out.integer(length);
    Ok(())
}

fn append(call: &mut Call<'_>) -> Outcome {
    patch(call, None, call.args[2], "append")
}

fn setrange(call: &mut Call<'_>) -> Outcome {
    let offset = integer(call.args[2])?.try_into().or(Err("ERR offset is out of range"))?;
    if call.args[3].is_empty() { strlen(call) } else { patch(call, Some(offset), call.args[3], "setrange") }
}

fn increment(call: &mut Call<'_>, step: i64) -> Outcome {
    let key = call.args[1];
    let found = call.find_for_write(key);
    let sum = string_at(call, found)?.map_or(Ok(0), integer)?.checked_add(step).ok_or(Error::OVERFLOW)?;
    call.put_at(found, key, ValueRef::String(itoa::Buffer::new().format(sum).as_bytes()), Ttl::Keep);
    call.changed(key, EventClass::String, "incrby");
    call.out.integer(sum);
    Ok(())
}

fn decrby(call: &mut Call<'_>) -> Outcome {
    increment(call, integer(call.args[2])?.checked_neg().ok_or("ERR decrement would overflow")?)
}

fn incrbyfloat(call: &mut Call<'_>) -> Outcome {
    let (key, step) = (call.args[1], call.args[2]);
    let found = call.find_for_write(key);
    let current = string_at(call, found)?.unwrap_or(b"0");
    float(current).and(float(step))?;
    let sum = add_decimal(current, step).ok_or(Error::NOT_FINITE)?;
    call.put_at(found, key, ValueRef::String(&sum), Ttl::Keep);
    call.changed(key, EventClass::String, "incrbyfloat");
    call.replicate(&[b"SET", key, &sum, b"KEEPTTL"]);
    call.out.bulk(sum);
    Ok(())
}
