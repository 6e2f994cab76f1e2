//! A hash table of records that grows and shrinks one bucket at a time (linear hashing).
//!
//! With `n` buckets and `span` the power of two at or above `n`, a hash belongs to bucket `hash % span` if that
//! exists, and otherwise to `hash % (span / 2)`. Adding bucket `n` therefore splits one older bucket and leaves all
//! others alone. A bucket is a [`Block`] tagged with the top byte of each hash. Buckets are grouped in pages, which
//! are what clones share.
//!
//! A scan cursor is a position among the hashes read with their bits reversed. Every bucket is one interval in that
//! order, a split cuts an interval in two and a merge joins two, so a cursor that only moves forward never skips a
//! record, whatever happens between calls.

use std::marker::PhantomData;
use std::sync::Arc;

use super::{Block, Record, estimate_memory};

const PAGE_BUCKETS: usize = 32;
/// Bounds on the mean number of records in a bucket.
const LOAD_MAX: usize = 24;
const LOAD_MIN: usize = 10;

type Page = [Block<true>; PAGE_BUCKETS];

/// Says which part of a record is its key.
pub trait Layout: Clone {
    /// Records longer than this are shared, which bounds the work of changing a bucket.
    const INLINE_MAX: u8;

    fn key(record: &[u8]) -> &[u8];
}

/// Where a key is, or would go. Valid until the container changes.
#[derive(Clone, Copy)]
pub struct Place {
    pub(super) bucket: usize,
    pub(super) tag: u8,
    pub(super) slot: Option<usize>,
}

#[derive(Clone)]
pub struct Table<L> {
    pages: Vec<Arc<Page>>,
    buckets: usize,
    len: usize,
    /// No bucket holds more records than this.
    fullest: usize,
    /// Keyed afresh for each table: copying one table to another in scan order must not pile up in one bucket.
    hasher: ahash::RandomState,
    layout: PhantomData<L>,
}

impl<L> Default for Table<L> {
    fn default() -> Self {
        let hasher = ahash::RandomState::new();
        Self { pages: vec![Arc::default()], buckets: 1, len: 0, fullest: 0, hasher, layout: PhantomData }
    }
}

impl<L: Layout> Table<L> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn find(&self, key: &[u8]) -> (Place, Option<&[u8]>) {
        let hash = self.hasher.hash_one(key);
        let mut place = Place { bucket: (hash & self.mask(hash)) as usize, tag: (hash >> 56) as u8, slot: None };
        let bucket = self.bucket(place.bucket);
        for slot in memchr::memchr_iter(place.tag, bucket.tags()) {
            let record = bucket.get(slot);
            if L::key(record) == key {
                place.slot = Some(slot);
                return (place, Some(record));
            }
        }
        (place, None)
    }

    /// Adds or replaces the record whose key was looked up to get `place`.
    pub fn put(&mut self, place: Place, record: Record) {
        let bucket = self.bucket_mut(place.bucket);
        if let Some(slot) = place.slot {
            return bucket.replace(slot, record);
        }
        let count = bucket.len();
        bucket.insert_tagged(count, place.tag, record);
        self.fullest = self.fullest.max(count + 1);
        self.len += 1;
        if self.len > self.buckets * LOAD_MAX {
            self.add_bucket();
        }
    }

    pub fn remove(&mut self, place: Place) {
        let Some(slot) = place.slot else { return };
        self.bucket_mut(place.bucket).remove(slot);
        self.len -= 1;
        if self.buckets > 1 && self.len < self.buckets * LOAD_MIN {
            self.remove_bucket();
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.pages.iter().flat_map(|page| page.iter()).flat_map(Block::iter)
    }

    /// Visits whole buckets until `count` records have been seen. Returns the next cursor, or 0 at the end.
    pub fn scan<'a>(&'a self, mut cursor: u64, count: usize, mut visit: impl FnMut(&'a [u8])) -> u64 {
        let mut seen = 0;
        loop {
            let mask = self.mask(cursor);
            let bucket = self.bucket((cursor & mask) as usize);
            bucket.iter().for_each(&mut visit);
            seen += bucket.len();
            cursor = (cursor | !mask).reverse_bits().wrapping_add(1).reverse_bits();
            if cursor == 0 || seen >= count {
                return cursor;
            }
        }
    }

    /// Any record, each with the same probability.
    pub fn random(&self) -> Option<&[u8]> {
        if self.len == 0 {
            return None;
        }
        // Drawing a slot as if all buckets were the fullest, and again if it is empty, favours no bucket.
        loop {
            let (bucket, slot) = (self.bucket(fastrand::usize(..self.buckets)), fastrand::usize(..self.fullest));
            if slot < bucket.len() {
                return Some(bucket.get(slot));
            }
        }
    }

    /// An estimate of the bytes on the heap.
    pub fn memory(&self) -> usize {
        estimate_memory(self.len, self.buckets, |index| self.bucket(index))
    }

    /// The bits of `hash` that choose its bucket.
    fn mask(&self, hash: u64) -> u64 {
        let (buckets, span) = (self.buckets as u64, self.buckets.next_power_of_two() as u64);
        let upper_half = hash & (span - 1) | (span / 2);
        if upper_half < buckets { span - 1 } else { span / 2 - 1 }
    }

    fn bucket(&self, index: usize) -> &Block<true> {
        &self.pages[index / PAGE_BUCKETS][index % PAGE_BUCKETS]
    }

    fn bucket_mut(&mut self, index: usize) -> &mut Block<true> {
        &mut Arc::make_mut(&mut self.pages[index / PAGE_BUCKETS])[index % PAGE_BUCKETS]
    }

    fn add_bucket(&mut self) {
        let (new, bit) = (self.buckets, 1 << self.buckets.ilog2());
        if new.is_multiple_of(PAGE_BUCKETS) {
            self.pages.push(Arc::default());
        }
        let old = std::mem::take(self.bucket_mut(new - bit));
        let (mut staying, mut moving) = (Vec::with_capacity(old.len()), Vec::with_capacity(old.len()));
        for (tag, record) in old.export() {
            let moves = self.hasher.hash_one(L::key(record.contiguous())) & bit as u64 != 0;
            if moves { &mut moving } else { &mut staying }.push((tag, record));
        }
        *self.bucket_mut(new - bit) = Block::build(&staying);
        *self.bucket_mut(new) = Block::build(&moving);
        self.buckets += 1;
    }

    fn remove_bucket(&mut self) {
        self.buckets -= 1;
        let last = self.buckets;
        let moving = std::mem::take(self.bucket_mut(last));
        let bucket = self.bucket_mut(last - (1 << last.ilog2()));
        *bucket = bucket.joined(&moving);
        let count = bucket.len();
        self.fullest = if last == 1 { count } else { self.fullest.max(count) };
        if last.is_multiple_of(PAGE_BUCKETS) {
            self.pages.pop();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[derive(Clone)]
    struct Whole;

    impl Layout for Whole {
        const INLINE_MAX: u8 = 64;

        fn key(record: &[u8]) -> &[u8] {
            record
        }
    }

    fn add(table: &mut Table<Whole>, number: u32) {
        let key = number.to_be_bytes();
        table.put(table.find(&key).0, Record::whole(&key, Whole::INLINE_MAX));
    }

    fn number(record: &[u8]) -> u32 {
        u32::from_be_bytes(record.try_into().unwrap())
    }

    #[test]
    fn a_scan_sees_every_lasting_record_while_the_table_grows_and_shrinks() {
        let mut table = Table::default();
        (0..1000).for_each(|key| add(&mut table, key));
        let (mut seen, mut cursor, mut calls) = (BTreeSet::new(), 0, 0);
        loop {
            cursor = table.scan(cursor, 60, |record| _ = seen.insert(number(record)));
            if cursor == 0 {
                break;
            }
            calls += 1;
            for key in 1000..3500u32 {
                if calls % 2 == 1 { add(&mut table, key) } else { table.remove(table.find(&key.to_be_bytes()).0) }
            }
        }
        assert!(calls > 5);
        assert!((0..1000).all(|key| seen.contains(&key)));
    }

    #[test]
    fn a_scan_of_a_still_table_sees_each_record_once() {
        let mut table = Table::default();
        for size in 1..400 {
            add(&mut table, size);
            let mut seen = Vec::new();
            assert_eq!(table.scan(0, usize::MAX, |record| seen.push(number(record))), 0);
            seen.sort_unstable();
            assert!(seen.into_iter().eq(1..=size));
        }
    }

    #[test]
    fn random_picks_favour_no_record() {
        let mut table = Table::default();
        // Five buckets: two of them are half as full as the others.
        (0..110).for_each(|key| add(&mut table, key));
        let mut picks = [0f64; 110];
        (0..55_000).for_each(|_| picks[number(table.random().unwrap()) as usize] += 1.0);
        let chi_square: f64 = picks.iter().map(|count| (count - 500.0).powi(2) / 500.0).sum();
        assert!(chi_square < 250.0, "{chi_square} with 109 degrees of freedom");
    }

    #[test]
    fn a_write_after_a_clone_copies_one_page() {
        let mut table = Table::default();
        (0..10_000).for_each(|key| add(&mut table, key));
        let clone = table.clone();
        add(&mut table, 10_000);
        assert_eq!(table.pages.iter().zip(&clone.pages).filter(|(ours, theirs)| !Arc::ptr_eq(ours, theirs)).count(), 1);
        assert!(clone.find(&10_000u32.to_be_bytes()).1.is_none());
    }
}
