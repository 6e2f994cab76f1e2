//! What the commands on lists, sets, hashes and sorted sets have in common.

use std::ops::Range;
use std::rc::Rc;

use ahash::AHashMap;

use super::prelude::*;
use super::scan::{ScanOptions, parse_cursor};

/// The elements from `start` to `stop` inclusive, where negative indexes count from the end.
pub(super) fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let absolute = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = absolute(stop).saturating_add(1).clamp(0, len as i64);
    absolute(start).clamp(0, end) as usize..end as usize
}

/// An integer of at least `min`; anything else is answered with `complaint`.
pub(super) fn at_least(min: usize, arg: &[u8], complaint: &'static str) -> Outcome<usize> {
    count(arg).ok().filter(|&count| count >= min).ok_or(Error::fixed(complaint))
}

/// The optional count after the key of `SPOP` and `ZPOPMIN`.
pub(super) fn optional_count(args: &[&[u8]]) -> Outcome<Option<usize>> {
    match args[2..] {
        [] => Ok(None),
        [arg] => count(arg).map(Some),
        _ => Err(Error::SYNTAX),
    }
}

/// The arguments of `LMPOP` and `ZMPOP`: `numkeys key... end [COUNT count]`.
pub(super) struct MultiPop<'a, E> {
    pub keys: &'a [&'a [u8]],
    pub end: E,
    pub count: usize,
}

impl<'a, E> MultiPop<'a, E> {
    pub fn parse(args: &'a [&'a [u8]], parse_end: fn(&[u8]) -> Outcome<E>) -> Outcome<Self> {
        let key_count = at_least(1, args[0], "ERR numkeys should be greater than 0")?;
        let Some((keys, [end, options @ ..])) = args[1..].split_at_checked(key_count) else {
            return Err(Error::SYNTAX);
        };
        let end = parse_end(end)?;
        let (count, rest) = match options {
            [word, count, rest @ ..] if is(word, "count") => {
                (at_least(1, count, "ERR count should be greater than 0")?, rest)
            }
            rest => (1, rest),
        };
        if rest.is_empty() { Ok(MultiPop { keys, end, count }) } else { Err(Error::SYNTAX) }
    }
}

/// Reads each key. One that a long list repeats is read once, so that a short request cannot claim much memory.
pub(super) fn read_each<T>(
    call: &mut Call<'_>,
    keys: &[&[u8]],
    read: impl Fn(&mut Call<'_>, &[u8]) -> Outcome<T>,
) -> Outcome<Vec<Rc<T>>> {
    if keys.len() <= 16 {
        return keys.iter().map(|key| read(call, key).map(Rc::new)).collect();
    }
    let mut known: AHashMap<&[u8], Rc<T>> = AHashMap::new();
    for key in keys {
        if !known.contains_key(key) {
            known.insert(key, Rc::new(read(call, key)?));
        }
    }
    Ok(keys.iter().map(|key| known[key].clone()).collect())
}

/// `SSCAN`, `HSCAN` and `ZSCAN`. `page` writes the matching elements from a cursor on, and returns the next cursor and
/// how many strings it wrote.
pub(super) fn scan<T: Collection>(
    call: &mut Call<'_>,
    flag: Option<&str>,
    page: impl FnOnce(&T, u64, &ScanOptions, &mut Reply) -> (u64, usize),
) -> Outcome {
    let cursor = parse_cursor(call.args[2])?;
    let start = call.out.defer();
    let (next, written) = match call.read::<T>(call.args[1])? {
        Some(value) => page(&value, cursor, &ScanOptions::parse(&call.args[3..], flag)?, call.out),
        None => (0, 0),
    };
    call.out.finish(start, |out| {
        out.array(2);
        out.bulk_integer(next);
        out.array(written);
    });
    Ok(())
}
