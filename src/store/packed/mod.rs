//! The containers that lists, sets, hashes and sorted sets are made of.
//!
//! All of them hold *records*: byte strings whose meaning is up to the value type.
//!
//! | Container | Holds | Used as |
//! |---|---|---|
//! | [`Block`] | a short sequence in one allocation | a small value; a list chunk, a bucket, a leaf |
//! | [`Table`] | records by key | a large set or hash; a sorted set's members |
//! | [`Keyed`] | records by key, in a block until they need a table | a set or hash of any size |
//! | [`Tree`] | (score, member) pairs in order, with ranks | a sorted set; a hash's field expiries |
//!
//! Tables and trees keep their blocks behind reference counts. A clone shares them all, and the first write to a
//! shared part copies that part alone. They grow and shrink one block at a time, so no write ever stalls.

mod block;
mod keyed;
mod table;
mod tree;

pub use block::{Block, Record, Records};
pub use keyed::Keyed;
pub use table::{Layout, Table};
pub use tree::{Scored, Tree};

/// Estimates the heap bytes of `len` records from a few of the `places` that hold them.
pub fn estimate_memory<'a, const TAGGED: bool>(
    len: usize,
    places: usize,
    block_at: impl Fn(usize) -> &'a Block<TAGGED>,
) -> usize {
    const SAMPLES: usize = 32;
    let (mut bytes, mut records) = (0, 0);
    for sample in 0..places.min(SAMPLES) {
        let block = block_at(sample * places / places.min(SAMPLES));
        bytes += size_of::<Block>() + block.memory();
        records += block.len();
    }
    (bytes as f64 / records.max(1) as f64 * len as f64) as usize
}

/// One of two iterators over the same kind of item, for values that have a small and a large form.
pub enum Either<S, L> {
    Small(S),
    Large(L),
}

impl<S: Iterator, L: Iterator<Item = S::Item>> Iterator for Either<S, L> {
    type Item = S::Item;

    fn next(&mut self) -> Option<S::Item> {
        match self {
            Either::Small(items) => items.next(),
            Either::Large(items) => items.next(),
        }
    }
}

impl<S: DoubleEndedIterator, L: DoubleEndedIterator<Item = S::Item>> DoubleEndedIterator for Either<S, L> {
    fn next_back(&mut self) -> Option<S::Item> {
        match self {
            Either::Small(items) => items.next_back(),
            Either::Large(items) => items.next_back(),
        }
    }
}

#[cfg(test)]
pub mod testing {
    use proptest::test_runner::{Config, RngSeed};

    use crate::store::Collection;

    /// Passes a small value through its packed form, as the keyspace does between commands.
    pub fn repack<C: Collection>(value: &mut C) {
        if let Some(packed) = value.packed() {
            *value = C::from_packed(packed);
        }
    }

    /// A fixed seed and few cases: each case is a long run of operations.
    pub fn config(cases: u32) -> Config {
        Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
    }

    /// One of `variety` distinct strings, of which one is empty and a few are too long to be stored inline.
    pub fn text(rng: &mut fastrand::Rng, variety: usize) -> Vec<u8> {
        let number = rng.usize(..variety);
        match number % 41 {
            _ if number == 0 => Vec::new(),
            7 => format!("{number:->100}").into_bytes(),
            11 => format!("{number:->300}").into_bytes(),
            _ => format!("m{number}").into_bytes(),
        }
    }
}
