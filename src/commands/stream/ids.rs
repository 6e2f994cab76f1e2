//! Stream IDs as arguments.

use crate::commands::prelude::*;
use crate::store::stream::StreamId;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_TEXT_LEN: usize = 127;

/// Leading spaces, a plus sign and leading zeros are allowed, as in Redis.
fn number(text: &[u8]) -> Outcome<u64> {
    str::from_utf8(text.trim_ascii_start()).ok().and_then(|text| text.parse().ok()).ok_or(INVALID)
}

fn split(arg: &[u8]) -> Outcome<(u64, Option<&[u8]>)> {
    match arg.iter().position(|&byte| byte == b'-') {
        _ if arg.len() > MAX_TEXT_LEN => Err(INVALID),
        Some(dash) => Ok((number(&arg[..dash])?, Some(&arg[dash + 1..]))),
        None => Ok((number(arg)?, None)),
    }
}

fn with_default_seq(arg: &[u8], default: u64) -> Outcome<StreamId> {
    let (ms, seq) = split(arg)?;
    Ok(StreamId { ms, seq: seq.map_or(Ok(default), number)? })
}

/// `ms-seq`, or `ms` for `ms-0`.
pub fn exact(arg: &[u8]) -> Outcome<StreamId> {
    with_default_seq(arg, 0)
}

pub fn all_exact(args: &[&[u8]]) -> Outcome<Vec<StreamId>> {
    args.iter().map(|arg| exact(arg)).collect()
}

/// Like [`exact`], and `-` or `+` for the lowest or highest ID.
pub fn position(arg: &[u8], default_seq: u64) -> Outcome<StreamId> {
    match arg {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => with_default_seq(arg, default_seq),
    }
}

/// The first ID of an interval; `(` leaves the ID itself out.
pub fn first(arg: &[u8]) -> Outcome<StreamId> {
    match arg {
        [b'(', id @ ..] => exact(id)?.successor().ok_or("ERR invalid start ID for the interval".into()),
        _ => position(arg, 0),
    }
}

/// The last ID of an interval; `(` leaves the ID itself out.
pub fn last(arg: &[u8]) -> Outcome<StreamId> {
    match arg {
        [b'(', id @ ..] => {
            with_default_seq(id, u64::MAX)?.predecessor().ok_or("ERR invalid end ID for the interval".into())
        }
        _ => position(arg, u64::MAX),
    }
}

/// What `XADD` is told about the new entry's ID.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Requested {
    Any,
    Within { ms: u64 },
    Exactly(StreamId),
}

impl Requested {
    pub fn parse(arg: &[u8]) -> Outcome<Requested> {
        if arg == b"*" {
            return Ok(Requested::Any);
        }
        match split(arg)? {
            (ms, Some(b"*")) => Ok(Requested::Within { ms }),
            (ms, seq) => Ok(Requested::Exactly(StreamId { ms, seq: seq.map_or(Ok(0), number)? })),
        }
    }

    /// The ID for an entry that is to follow `last`.
    pub fn resolve(self, last: StreamId, now: i64) -> Outcome<StreamId> {
        let next =
            last.successor().ok_or("ERR The stream has exhausted the last possible ID, unable to add more items")?;
        let id = match self {
            Requested::Any => next.max(StreamId { ms: now as u64, seq: 0 }),
            Requested::Within { ms } if ms == next.ms => next,
            Requested::Within { ms } => StreamId { ms, seq: 0 },
            Requested::Exactly(id) => id,
        };
        if id < next {
            return Err("ERR The ID specified in XADD is equal or smaller than the target stream top item".into());
        }
        Ok(id)
    }
}
