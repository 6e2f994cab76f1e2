//! Setting and reading the expiry time of a key.

use super::prelude::*;
use crate::store::Found;

const READ: Flags = READONLY | FAST | KEYSPACE;
const CHANGE: Flags = WRITE | FAST | KEYSPACE;
const READ_KEY: &[Keys] = &[key(1, RO | ACCESS)];
const CHANGE_KEY: &[Keys] = &[key(1, RW | UPDATE)];

pub(super) const ROWS: &[Row] = &[
    row("expire", -3, CHANGE, CHANGE_KEY, |call| expire(call, TimeForm::Seconds, "expire")),
    row("pexpire", -3, CHANGE, CHANGE_KEY, |call| expire(call, TimeForm::Millis, "pexpire")),
    row("expireat", -3, CHANGE, CHANGE_KEY, |call| expire(call, TimeForm::UnixSeconds, "expireat")),
    row("pexpireat", -3, CHANGE, CHANGE_KEY, |call| expire(call, TimeForm::UnixMillis, "pexpireat")),
    row("persist", 2, CHANGE, CHANGE_KEY, persist),
    row("ttl", 2, READ, READ_KEY, |call| ttl(call, TimeForm::Seconds)),
    row("pttl", 2, READ, READ_KEY, |call| ttl(call, TimeForm::Millis)),
    row("expiretime", 2, READ, READ_KEY, |call| ttl(call, TimeForm::UnixSeconds)),
    row("pexpiretime", 2, READ, READ_KEY, |call| ttl(call, TimeForm::UnixMillis)),
];

/// The ways a command gives a time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum TimeForm {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeForm {
    /// The form for `EX`, `PX`, `EXAT` or `PXAT`.
    pub fn named(word: &[u8]) -> Option<TimeForm> {
        let forms =
            [("ex", Self::Seconds), ("px", Self::Millis), ("exat", Self::UnixSeconds), ("pxat", Self::UnixMillis)];
        forms.into_iter().find(|(name, _)| is(word, name)).map(|(_, form)| form)
    }

    pub fn unit_ms(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    pub fn origin(self, now: i64) -> i64 {
        if matches!(self, Self::Seconds | Self::Millis) { now } else { 0 }
    }

    /// The Unix milliseconds that `amount` stands for.
    pub fn deadline(self, amount: i64, now: i64, command: &str) -> Outcome<i64> {
        let time = amount.checked_mul(self.unit_ms()).and_then(|millis| millis.checked_add(self.origin(now)));
        time.ok_or_else(|| invalid_time(command))
    }

    pub fn positive_deadline(self, arg: &[u8], now: i64, command: &str) -> Outcome<i64> {
        match integer(arg)? {
            ..=0 => Err(invalid_time(command)),
            amount => self.deadline(amount, now, command),
        }
    }
}

fn invalid_time(command: &str) -> Error {
    format!("ERR invalid expire time in '{command}' command").into()
}

/// Gives a key its expiry time, or deletes it if that is past.
pub(super) fn expire_at(call: &mut Call<'_>, key: &[u8], found: Found, time: i64) {
    if call.is_past(time) {
        call.keyspace[call.db].remove(found);
        call.changed(key, EventClass::Generic, "del");
        call.replicate(&[b"DEL", key]);
    } else {
        call.keyspace[call.db].set_expiry(found, Some(time));
        call.changed(key, EventClass::Generic, "expire");
        call.replicate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(time).as_bytes()]);
    }
}

fn expire(call: &mut Call<'_>, form: TimeForm, command: &str) -> Outcome {
    let mut given = [false; 4];
    for option in &call.args[3..] {
        let known = ["nx", "xx", "gt", "lt"].iter().position(|name| is(option, name));
        given[known.ok_or_else(|| format!("ERR Unsupported option {}", lossy(option)))?] = true;
    }
    let [nx, xx, gt, lt] = given;
    if nx && (xx || gt || lt) {
        return Err("ERR NX and XX, GT or LT options at the same time are not compatible".into());
    }
    if gt && lt {
        return Err("ERR GT and LT options at the same time are not compatible".into());
    }
    let (key, time) = (call.args[1], form.deadline(integer(call.args[2])?, call.now(), command)?);
    let found = call.find_for_write(key).filter(|&found| match call.database().expiry(found) {
        Some(current) => !nx && (!gt || time > current) && (!lt || time < current),
        None => !xx && !gt,
    });
    if let Some(found) = found {
        expire_at(call, key, found, time);
    }
    call.out.flag(found.is_some());
    Ok(())
}

fn persist(call: &mut Call<'_>) -> Outcome {
    let key = call.args[1];
    let found = call.find_for_write(key).filter(|&found| call.database().expiry(found).is_some());
    if let Some(found) = found {
        call.keyspace[call.db].set_expiry(found, None);
        call.changed(key, EventClass::Generic, "persist");
    }
    call.out.flag(found.is_some());
    Ok(())
}

fn ttl(call: &mut Call<'_>, form: TimeForm) -> Outcome {
    let answer = match call.inspect(call.args[1]).map(|found| call.database().expiry(found)) {
        None => -2,
        Some(None) => -1,
        Some(Some(time)) => {
            let millis = time.saturating_sub(form.origin(call.now())).max(0);
            millis.saturating_add(form.unit_ms() / 2) / form.unit_ms()
        }
    };
    call.out.integer(answer);
    Ok(())
}
