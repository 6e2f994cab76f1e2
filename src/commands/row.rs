//! One row of the command table. It drives dispatch, arity errors, ACLs, the write gate and `COMMAND`.

use super::{Area, Call, Outcome};
use crate::resp::number::parse_integer;

/// Command flags and ACL categories, joined with `|`.
pub type Flags = u64;

pub const WRITE: Flags = 1 << 0;
pub const READONLY: Flags = 1 << 1;
/// May grow the data, so it is refused past `maxmemory`.
pub const DENY_OOM: Flags = 1 << 2;
pub const ADMIN: Flags = 1 << 3;
pub const PUBSUB: Flags = 1 << 4;
pub const NO_SCRIPT: Flags = 1 << 5;
pub const BLOCKING: Flags = 1 << 6;
/// Allowed while data is being loaded.
pub const LOADING: Flags = 1 << 7;
/// Allowed on a replica that refuses to serve stale data.
pub const STALE: Flags = 1 << 8;
pub const SKIP_MONITOR: Flags = 1 << 9;
pub const SKIP_SLOWLOG: Flags = 1 << 10;
pub const FAST: Flags = 1 << 11;
pub const NO_AUTH: Flags = 1 << 12;
/// Not a write, yet it may add to the replication stream.
pub const MAY_REPLICATE: Flags = 1 << 13;
pub const NO_MULTI: Flags = 1 << 14;
/// Allowed while a script is past `busy-reply-threshold`.
pub const ALLOW_BUSY: Flags = 1 << 15;

// The categories that do not follow from the flags above.
pub const KEYSPACE: Flags = 1 << 32;
pub const SET: Flags = 1 << 33;
pub const SORTED_SET: Flags = 1 << 34;
pub const LIST: Flags = 1 << 35;
pub const HASH: Flags = 1 << 36;
pub const STRING: Flags = 1 << 37;
pub const BITMAP: Flags = 1 << 38;
pub const HYPERLOGLOG: Flags = 1 << 39;
pub const GEO: Flags = 1 << 40;
pub const STREAM: Flags = 1 << 41;
pub const DANGEROUS: Flags = 1 << 42;
pub const CONNECTION: Flags = 1 << 43;
pub const TRANSACTION: Flags = 1 << 44;
pub const SCRIPTING: Flags = 1 << 45;

/// What a command does with a key, in the terms of Redis's key specifications.
pub type KeyUse = u8;

pub const RO: KeyUse = 1 << 0;
pub const RW: KeyUse = 1 << 1;
/// Overwritten without being read.
pub const OW: KeyUse = 1 << 2;
/// Removed.
pub const RM: KeyUse = 1 << 3;
/// The value reaches the client; an ACL needs read permission.
pub const ACCESS: KeyUse = 1 << 4;
// An ACL needs write permission for each of these three.
pub const UPDATE: KeyUse = 1 << 5;
pub const INSERT: KeyUse = 1 << 6;
pub const DELETE: KeyUse = 1 << 7;

/// Where some of a command's keys are. Positions count the command's name as 0.
#[derive(Clone, Copy)]
pub enum Keys {
    /// Every `step`th argument from `first` to `last`; a negative `last` counts from the end.
    Range { first: usize, last: isize, step: usize, usage: KeyUse },
    /// The argument at `count_at` says how many keys follow it.
    Counted { count_at: usize, usage: KeyUse },
    /// Appends each key's position and use. The arity is right, but the arguments may be malformed.
    Search(KeySearch),
}

type KeySearch = fn(&[&[u8]], &mut Vec<(usize, KeyUse)>);

pub const fn key(at: usize, usage: KeyUse) -> Keys {
    keys(at, at as isize, usage)
}

pub const fn keys(first: usize, last: isize, usage: KeyUse) -> Keys {
    Keys::Range { first, last, step: 1, usage }
}

pub const fn counted_keys(count_at: usize, usage: KeyUse) -> Keys {
    Keys::Counted { count_at, usage }
}

impl Keys {
    pub(super) fn locate(self, args: &[&[u8]], found: &mut Vec<(usize, KeyUse)>) {
        match self {
            Keys::Range { first, last, step, usage } => {
                let last = if last < 0 { args.len().saturating_add_signed(last) } else { last as usize };
                found.extend((first..args.len().min(last + 1)).step_by(step).map(|at| (at, usage)));
            }
            Keys::Counted { count_at, usage } => {
                let count = args.get(count_at).and_then(|arg| usize::try_from(parse_integer(arg)?).ok());
                let count = count.filter(|&count| count < args.len() - count_at).unwrap_or(0);
                found.extend((count_at + 1..=count_at + count).map(|at| (at, usage)));
            }
            Keys::Search(search) => search(args, found),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Run {
    /// Needs only the keyspace.
    Data(fn(&mut Call<'_>) -> Outcome),
    /// Needs connections, settings or replication, so the server runs it.
    Server(Area),
    /// Answers with these lines.
    Help(&'static [&'static str]),
    /// Has a subcommand as its first argument.
    Container,
}

pub struct Row {
    /// In lower case; for a subcommand, without the parent's.
    pub name: &'static str,
    /// The number of arguments, the name included; `-n` means at least `n`.
    pub arity: i32,
    pub flags: Flags,
    pub keys: &'static [Keys],
    pub run: Run,
    pub subcommands: &'static [Row],
}

pub const fn row(
    name: &'static str,
    arity: i32,
    flags: Flags,
    keys: &'static [Keys],
    handler: fn(&mut Call<'_>) -> Outcome,
) -> Row {
    Row { name, arity, flags, keys, run: Run::Data(handler), subcommands: &[] }
}

pub const fn container(name: &'static str, subcommands: &'static [Row]) -> Row {
    Row { name, arity: -2, flags: 0, keys: &[], run: Run::Container, subcommands }
}

/// The `HELP` subcommand of a container.
pub const fn help(category: Flags, lines: &'static [&'static str]) -> Row {
    Row {
        name: "help",
        arity: 2,
        flags: LOADING | STALE | category,
        keys: &[],
        run: Run::Help(lines),
        subcommands: &[],
    }
}
