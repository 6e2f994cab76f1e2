//! The commands that take a `FIELDS` list, most of which set or read when fields expire.
//!
//! Replies, errors and events are Redis 8's; Valkey's further options are accepted too. Replicas are sent only `HSET`,
//! `HDEL`, `HPEXPIREAT` and `HPERSIST`, which both understand alike.

use super::live::{Live, purge};
use crate::commands::batches::{check_repeats, replicate_in_batches};
use crate::commands::elements::at_least;
use crate::commands::expiry::TimeForm;
use crate::commands::prelude::*;
use crate::store::Hash;

/// The latest expiry that a Redis 8 replica would accept.
const TIME_MAX: i64 = (1 << 46) - 1;

// What became of a field, as replies give it.
const NO_SUCH_FIELD: i64 = -2;
const NO_EXPIRY: i64 = -1;
const CONDITION_NOT_MET: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

const BAD_FIELD_COUNT: &str = "ERR Number of fields must be a positive integer";

/// Reads `FIELDS count name...`.
fn field_names<'a>(args: &'a [&'a [u8]], bad_count: &'static str) -> Outcome<&'a [&'a [u8]]> {
    match args {
        [word, count, names @ ..] if is(word, "fields") => match at_least(1, count, bad_count)? == names.len() {
            true => Ok(names),
            false => Err("ERR The `numfields` parameter must match the number of arguments".into()),
        },
        _ => Err("ERR Mandatory argument FIELDS is missing or not at the right position".into()),
    }
}

fn parse_time(call: &Call<'_>, form: TimeForm, arg: &[u8], command: &str) -> Outcome<i64> {
    let amount = integer(arg)?;
    if amount < 0 {
        return Err("ERR invalid expire time, must be >= 0".into());
    }
    let time = form.deadline(amount, call.now(), command)?;
    if time > TIME_MAX && !call.is_replayed() {
        return Err(format!("ERR invalid expire time in '{command}' command").into());
    }
    Ok(time)
}

/// These commands report a key of another type before they look at their arguments.
fn check_type(call: &mut Call<'_>) -> Outcome {
    if call.kind_of(call.args[1]).is_none_or(|kind| kind == Kind::Hash) { Ok(()) } else { Err(Error::WRONG_TYPE) }
}

fn replicate_with_fields(call: &mut Call<'_>, start: &[&[u8]], names: &[&[u8]]) {
    call.replicate(&[start, &[b"FIELDS", itoa::Buffer::new().format(names.len()).as_bytes()], names].concat());
}

pub(super) fn replicate_expiry(call: &mut Call<'_>, key: &[u8], time: i64, names: &[&[u8]]) {
    replicate_with_fields(call, &[b"HPEXPIREAT", key, itoa::Buffer::new().format(time).as_bytes()], names);
}

/// What to do to some fields.
#[derive(Clone, Copy)]
enum Fate {
    Keep,
    Persist,
    ExpireAt(i64),
    Delete,
}

impl Fate {
    fn at(time: i64, call: &Call<'_>) -> Fate {
        if call.is_past(time) { Fate::Delete } else { Fate::ExpireAt(time) }
    }
}

/// Subjects to `fate` each of the named fields whose present expiry `admits` accepts, and replicates and announces
/// that. `report` is given each field's value and what became of it.
fn apply(
    call: &mut Call<'_>,
    names: &[&[u8]],
    fate: Fate,
    admits: impl Fn(Option<i64>) -> bool,
    report: impl Fn(&mut Reply, Option<&[u8]>, i64),
) -> Outcome {
    let (key, mut changed) = (call.args[1], Vec::new());
    purge(call, key, names.iter().copied());
    call.edit_or_create(key, |hash: &mut Hash, out| {
        for &name in names {
            let field = hash.get(name);
            let result = match (field, fate) {
                (None, _) => NO_SUCH_FIELD,
                (Some(_), Fate::Keep) => CONDITION_NOT_MET,
                (Some(field), _) if !admits(field.expires_at) => CONDITION_NOT_MET,
                (Some(field), Fate::Persist) if field.expires_at.is_none() => NO_EXPIRY,
                (Some(_), Fate::Persist | Fate::ExpireAt(_)) => CHANGED,
                (Some(_), Fate::Delete) => DELETED,
            };
            report(out, field.map(|field| field.value), result);
            match (result, fate) {
                (CHANGED, Fate::ExpireAt(time)) => hash.set_expiry(name, Some(time)),
                (CHANGED, _) => hash.set_expiry(name, None),
                (DELETED, _) => _ = hash.remove(name),
                _ => continue,
            }
            changed.push(name);
        }
    })?;
    let event = match fate {
        _ if changed.is_empty() => return Ok(()),
        Fate::ExpireAt(time) => {
            replicate_expiry(call, key, time, &changed);
            "hexpire"
        }
        Fate::Delete => {
            replicate_in_batches(call, b"HDEL", key, &changed);
            "hdel"
        }
        Fate::Persist | Fate::Keep => {
            replicate_with_fields(call, &[b"HPERSIST", key], &changed);
            "hpersist"
        }
    };
    call.changed_many(key, EventClass::Hash, event, changed.len());
    Ok(())
}

pub(super) fn expire(call: &mut Call<'_>, form: TimeForm, command: &str) -> Outcome {
    check_type(call)?;
    let time = parse_time(call, form, call.args[2], command)?;
    let (mut rest, mut given) = (&call.args[3..], [false; 4]);
    while let Some(option) =
        rest.first().and_then(|word| ["nx", "xx", "gt", "lt"].iter().position(|name| is(word, name)))
    {
        // The only conditions that go together are XX with GT or LT.
        if (0..4).any(|other| given[other] && !matches!((other, option), (1, 2 | 3) | (2 | 3, 1))) {
            break;
        }
        (given[option], rest) = (true, &rest[1..]);
    }
    let [nx, xx, gt, lt] = given;
    let names = field_names(rest, "ERR Parameter `numFields` should be greater than 0")?;
    let admits = |present: Option<i64>| match present {
        Some(present) => !nx && (!gt || time > present) && (!lt || time < present),
        None => !xx && !gt,
    };
    call.out.array(names.len());
    apply(call, names, Fate::at(time, call), admits, |out, _, result| out.integer(result))
}

pub(super) fn hpersist(call: &mut Call<'_>) -> Outcome {
    check_type(call)?;
    let names = field_names(&call.args[2..], BAD_FIELD_COUNT)?;
    call.out.array(names.len());
    apply(call, names, Fate::Persist, |_| true, |out, _, result| out.integer(result))
}

pub(super) fn ttl(call: &mut Call<'_>, form: TimeForm) -> Outcome {
    let hash = Live::read(call)?;
    let (names, origin) = (field_names(&call.args[2..], BAD_FIELD_COUNT)?, form.origin(call.now()));
    call.out.array(names.len());
    for name in names {
        call.out.integer(match hash.get(name).map(|field| field.expires_at) {
            None => NO_SUCH_FIELD,
            Some(None) => NO_EXPIRY,
            Some(Some(time)) => (time - origin + form.unit_ms() - 1) / form.unit_ms(),
        });
    }
    Ok(())
}

fn get_then(call: &mut Call<'_>, fields: &[&[u8]], fate: Fate) -> Outcome {
    let names = field_names(fields, BAD_FIELD_COUNT)?;
    call.out.array(names.len());
    apply(call, names, fate, |_| true, |out, value, _| out.optional_bulk(value))
}

pub(super) fn hgetdel(call: &mut Call<'_>) -> Outcome {
    check_type(call)?;
    get_then(call, &call.args[2..], Fate::Delete)
}

pub(super) fn hgetex(call: &mut Call<'_>) -> Outcome {
    check_type(call)?;
    let args = call.args;
    match TimeForm::named(args[2]) {
        Some(_) if args.len() < 6 => Err(Error::arity("hgetex")),
        Some(form) => {
            field_names(&args[4..], BAD_FIELD_COUNT)?;
            get_then(call, &args[4..], Fate::at(parse_time(call, form, args[3], "hgetex")?, call))
        }
        None if is(args[2], "persist") => get_then(call, &args[3..], Fate::Persist),
        None => get_then(call, &args[2..], Fate::Keep),
    }
}

/// The arguments of `HSETEX`.
#[derive(Default)]
struct Assignment<'a> {
    key_must_exist: Option<bool>,
    fields_must_exist: Option<bool>,
    /// Without one, the fields lose their expiry.
    fate: Option<Fate>,
    pairs: &'a [[&'a [u8]; 2]],
}

impl<'a> Assignment<'a> {
    fn parse(call: &Call<'a>) -> Outcome<Self> {
        let (mut assignment, mut args) = (Assignment::default(), &call.args[2..]);
        loop {
            let &word = args.split_off_first().ok_or(Error::SYNTAX)?;
            let form = TimeForm::named(word);
            if is(word, "fields") {
                let count = at_least(1, args.split_off_first().ok_or(Error::SYNTAX)?, "ERR invalid number of fields")?;
                assignment.pairs = args.as_chunks().0;
                return if args.len() == 2 * count { Ok(assignment) } else { Err(Error::arity("hsetex")) };
            } else if form.is_some() || is(word, "keepttl") {
                if assignment.fate.is_some() {
                    return Err("ERR Only one of EX, PX, EXAT, PXAT or KEEPTTL arguments can be specified".into());
                }
                let mut time = |form| parse_time(call, form, args.split_off_first().ok_or(Error::SYNTAX)?, "hsetex");
                assignment.fate =
                    Some(form.map(&mut time).transpose()?.map_or(Fate::Keep, |time| Fate::at(time, call)));
            } else if is(word, "fnx") || is(word, "fxx") {
                if assignment.fields_must_exist.replace(is(word, "fxx")).is_some() {
                    return Err("ERR Only one of FXX or FNX arguments can be specified".into());
                }
            } else if is(word, "nx") || is(word, "xx") {
                if assignment.key_must_exist.replace(is(word, "xx")).is_some() {
                    return Err(Error::SYNTAX);
                }
            } else {
                return Err(format!("ERR unknown argument: {}", lossy(word)).into());
            }
        }
    }
}

pub(super) fn hsetex(call: &mut Call<'_>) -> Outcome {
    let Assignment { key_must_exist, fields_must_exist, fate, pairs } = Assignment::parse(call)?;
    let (key, names) = (call.args[1], pairs.iter().map(|[name, _]| *name).collect::<Vec<_>>());
    if let Some(Fate::Keep) = fate {
        check_repeats(call, &[key], names.len())?;
    }
    purge(call, key, names.iter().copied());
    let mut kept = Vec::new();
    let allowed = call.edit_or_create(key, |hash: &mut Hash, _| {
        let allowed = key_must_exist.is_none_or(|must| must != hash.is_vacant())
            && fields_must_exist.is_none_or(|must| names.iter().all(|name| hash.get(name).is_some() == must));
        for [name, value] in if allowed { pairs } else { &[] } {
            let expires_at =
                if let Some(Fate::Keep) = fate { hash.get(name).and_then(|old| old.expires_at) } else { None };
            hash.insert(name, value, expires_at);
            kept.extend(expires_at.map(|time| (*name, time)));
        }
        allowed
    })?;
    call.out.flag(allowed);
    if !allowed {
        return Ok(());
    }
    call.changed_many(key, EventClass::Hash, "hset", pairs.len());
    replicate_in_batches(call, b"HSET", key, pairs.as_flattened());
    kept.into_iter().for_each(|(name, time)| replicate_expiry(call, key, time, &[name]));
    match fate {
        None | Some(Fate::Keep) => Ok(()),
        Some(fate) => apply(call, &names, fate, |_| true, |_, _, _| {}),
    }
}
