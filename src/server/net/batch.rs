//! Requests parsed in place, a batch at a time.
//!
//! Before a batch runs, the memory of all its keys is requested at once, so that a pipeline waits for one cache miss
//! where it would have waited for one or two per command. Requesting each key a few commands early measures no faster.

use std::ops::Range;

use crate::commands::is;
use crate::resp::{Limits, Parsed, Parser, ProtocolError};
use crate::store::{Database, KeyHash};

/// Hashing a longer name twice would cost more than the cache miss.
const PREFETCHED_BYTES: usize = 256;

/// Whole requests at the start of some input.
#[derive(Default)]
pub struct Batch<'a> {
    args: Vec<&'a [u8]>,
    /// Each request's arguments and bytes.
    requests: Vec<(Range<usize>, &'a [u8])>,
}

impl<'a> Batch<'a> {
    /// Replaces the batch with up to `most` requests. If the very first is not a whole array, says what it is.
    pub fn fill(
        &mut self,
        parser: &mut Parser,
        mut input: &'a [u8],
        limits: Limits,
        most: usize,
    ) -> Result<Option<Parsed>, ProtocolError> {
        self.args.clear();
        self.requests.clear();
        // Only the first request can be one that the caller's parser has begun, or should remember.
        let mut ahead = Parser::default();
        while self.requests.len() < most {
            let first = self.args.len();
            let parser = if self.requests.is_empty() { &mut *parser } else { &mut ahead };
            match parser.parse(input, limits, &mut self.args) {
                Ok(Parsed::Array(length)) => {
                    self.requests.push((first..self.args.len(), &input[..length]));
                    input = &input[length..];
                }
                other if self.requests.is_empty() => return other.map(Some),
                _ => break,
            }
        }
        Ok(None)
    }

    /// Each request's arguments, of which there may be none, and its bytes.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&[&'a [u8]], &'a [u8])> {
        self.requests.iter().map(|(args, bytes)| (&self.args[args.clone()], *bytes))
    }

    pub fn prefetch(&self, db: &Database) {
        if self.requests.len() > 1 {
            let keys = self.iter().filter_map(|(args, _)| first_key(args));
            db.prefetch(keys.filter(|key| key.len() <= PREFETCHED_BYTES).map(KeyHash::of));
            for (key, element) in self.iter().filter_map(|(args, _)| first_element(args)) {
                if key.len().max(element.len()) <= PREFETCHED_BYTES {
                    db.prefetch_element(key, element);
                }
            }
        }
    }

    /// Keeps the allocations for input of another lifetime.
    pub(super) fn recycle<'b>(mut self) -> Batch<'b> {
        self.args.clear();
        self.args.shrink_to(4096);
        self.requests.clear();
        Batch {
            args: self.args.into_iter().map(|_| &[][..]).collect(),
            requests: self.requests.into_iter().map(|(args, _)| (args, &[][..])).collect(),
        }
    }
}

/// A guess: most commands have a key as their first argument, and scripts as their third. A wrong one is harmless.
#[inline]
fn first_key<'a>(args: &[&'a [u8]]) -> Option<&'a [u8]> {
    match *args {
        [name, _, _, key, ..] if is(name, "evalsha") || is(name, "fcall") || is(name, "eval") => Some(key),
        _ => args.get(1).copied(),
    }
}

/// The key and the element that an everyday command for sets or hashes looks up.
#[inline]
fn first_element<'a>(args: &[&'a [u8]]) -> Option<(&'a [u8], &'a [u8])> {
    const COMMANDS: [&str; 8] = ["sadd", "srem", "sismember", "hset", "hget", "hdel", "hexists", "hincrby"];
    let [name, key, element, ..] = *args else { return None };
    COMMANDS.iter().any(|command| is(name, command)).then_some((key, element))
}
