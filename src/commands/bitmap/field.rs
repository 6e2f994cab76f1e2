//! `BITFIELD`: integers of any width at any bit offset.

use super::{bit, bit_offset, grow_to, set_bit};
use crate::commands::prelude::*;
use crate::resp::number::parse_integer;

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: u32,
    offset: u64,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Increment(i64, Overflow),
}

impl Field {
    fn parse(call: &Call<'_>, kind: &[u8], offset: &[u8]) -> Outcome<Field> {
        let (is_signed, width) = match kind.split_first().map(|(sign, width)| (sign, parse_integer(width))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as u32),
            Some((b'u', Some(width @ 1..=63))) => (false, width as u32),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let offset = match offset {
            [b'#', index @ ..] => bit_offset(call, index, width)?,
            _ => bit_offset(call, offset, 1)?,
        };
        Ok(Field { is_signed, width, offset })
    }

    fn last_bit(self) -> u64 {
        self.offset + u64::from(self.width) - 1
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.wrap((self.offset..=self.last_bit()).fold(0, |bits, offset| bits << 1 | i128::from(bit(bytes, offset))))
    }

    fn write(self, bytes: &mut [u8], value: i64) {
        for shift in 0..self.width {
            set_bit(bytes, self.last_bit() - u64::from(shift), value >> shift & 1 == 1);
        }
    }

    fn min(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }

    fn wrap(self, value: i128) -> i64 {
        ((value - self.min()).rem_euclid(1 << self.width) + self.min()) as i64
    }

    /// What the field holds in place of `value`, unless overflow is to fail.
    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let clamped = value.clamp(self.min(), self.min() + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(clamped as i64),
            Overflow::Fail => (clamped == value).then_some(clamped as i64),
        }
    }

    /// The reply to an action, and whether it changed anything.
    fn apply(self, bytes: &mut [u8], action: Action) -> (Option<i64>, bool) {
        let old = self.read(bytes);
        let new = match action {
            Action::Get => return (Some(old), false),
            // As in Redis, a negative number for an unsigned field is a very large one.
            Action::Set(value, overflow) if !self.is_signed => self.fit((value as u64).into(), overflow),
            Action::Set(value, overflow) => self.fit(value.into(), overflow),
            Action::Increment(step, overflow) => self.fit(i128::from(old) + i128::from(step), overflow),
        };
        let Some(new) = new else { return (None, false) };
        self.write(bytes, new);
        (Some(if let Action::Set(..) = action { old } else { new }), new != old)
    }
}

fn parse(call: &Call<'_>) -> Outcome<Vec<(Field, Action)>> {
    let (mut args, mut actions, mut overflow) = (&call.args[2..], Vec::new(), Overflow::Wrap);
    loop {
        args = match args {
            [] => return Ok(actions),
            [word, kind, offset, rest @ ..] if is(word, "get") => {
                actions.push((Field::parse(call, kind, offset)?, Action::Get));
                rest
            }
            [word, kind, offset, value, rest @ ..] if is(word, "set") || is(word, "incrby") => {
                let action = if is(word, "set") { Action::Set } else { Action::Increment };
                actions.push((Field::parse(call, kind, offset)?, action(integer(value)?, overflow)));
                rest
            }
            [word, mode, rest @ ..] if is(word, "overflow") => {
                let modes = [("wrap", Overflow::Wrap), ("sat", Overflow::Saturate), ("fail", Overflow::Fail)];
                let named = modes.into_iter().find(|(name, _)| is(mode, name));
                overflow = named.ok_or("ERR Invalid OVERFLOW type specified")?.1;
                rest
            }
            _ => return Err(Error::SYNTAX),
        }
    }
}

pub(super) fn key_of_bitfield(args: &[&[u8]], found: &mut Vec<(usize, KeyUse)>) {
    let writes = args[2..].iter().any(|arg| is(arg, "set") || is(arg, "incrby"));
    found.push((1, if writes { RW | ACCESS | UPDATE } else { RO | ACCESS }));
}

pub(super) fn bitfield(call: &mut Call<'_>, may_write: bool) -> Outcome {
    let (key, actions) = (call.args[1], parse(call)?);
    let written = actions.iter().filter(|(_, action)| !matches!(action, Action::Get));
    let Some(last_bit) = written.map(|(field, _)| field.last_bit()).max() else {
        return call.read_string(key, |bytes, out| {
            out.array(actions.len());
            actions.iter().for_each(|(field, _)| out.integer(field.read(bytes.unwrap_or_default())));
        });
    };
    if !may_write {
        return Err("ERR BITFIELD_RO only supports the GET subcommand".into());
    }
    let (grew, results) = call.edit_string(key, |bytes| {
        let grew = grow_to(bytes, last_bit);
        Ok((grew, actions.iter().map(|&(field, action)| field.apply(bytes, action)).collect::<Vec<_>>()))
    })?;
    let mut writes = actions.iter().zip(&results).filter(|((_, action), _)| !matches!(action, Action::Get));
    if writes.any(|(_, &(reply, changed))| changed || (grew && reply.is_some())) {
        call.changed(key, EventClass::String, "setbit");
    } else if grew {
        // Every write overflowed. Redis publishes nothing then, but replicas must still grow the string.
        call.changed(key, EventClass::String, "");
    }
    call.out.array(results.len());
    for (reply, _) in results {
        match reply {
            Some(value) => call.out.integer(value),
            None => call.out.null(),
        }
    }
    Ok(())
}
