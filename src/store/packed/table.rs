//! A hash table of records that grows and shrinks one bucket at a time (spiral storage).
//!
//! A key's hash gives it a 32-bit *position*. Buckets are the nodes of a binary tree over the positions: node 1 covers
//! all of them, and nodes `2i` and `2i + 1` the halves of node `i`. A table of `n` buckets has nodes `n..2n`, and grows
//! by splitting node `n`. A bucket is a [`Block`] tagged with the top byte of each hash. Buckets are grouped in pages,
//! which are what clones share.
//!
//! Low positions are twice as likely as high ones, so node `n` is always the fullest and the mix of bucket sizes never
//! changes. With even positions (linear hashing) all buckets pass through the allocator's sizes together, and the
//! half-empty slabs that they leave behind cost a third more memory.
//!
//! A scan cursor is a position, with its bits reversed to keep the number small. A split cuts an interval of positions
//! in two and a merge joins two, so a cursor that only moves forward never skips a record, whatever happens between
//! calls.

use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::Arc;

use super::{Block, Record, estimate_memory};

/// More would make the first write after a clone copy more, and fewer would make the clone slower.
const PAGE_BUCKETS: usize = 16;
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
    /// From the page of node `buckets` on.
    pages: VecDeque<Arc<Page>>,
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
        Self { pages: [Arc::default()].into(), buckets: 1, len: 0, fullest: 0, hasher, layout: PhantomData }
    }
}

impl<L: Layout> Table<L> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn find(&self, key: &[u8]) -> (Place, Option<&[u8]>) {
        let hash = self.hasher.hash_one(key);
        let mut place = Place { bucket: self.node_at(position(hash)), tag: (hash >> 56) as u8, slot: None };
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

    /// Starts loading what [`Table::find`] will read.
    pub fn prefetch(&self, key: &[u8]) {
        self.bucket(self.node_at(position(self.hasher.hash_one(key)))).prefetch();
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
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(&'a [u8])) -> u64 {
        let (mut position, mut seen) = ((cursor as u32).reverse_bits(), 0);
        loop {
            let node = self.node_at(position);
            let bucket = self.bucket(node);
            bucket.iter().for_each(&mut visit);
            seen += bucket.len();
            position = ((node as u64 + 1) << (u32::BITS - node.ilog2())) as u32;
            if position == 0 || seen >= count {
                return position.reverse_bits().into();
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
            let bucket = self.bucket(self.buckets + fastrand::usize(..self.buckets));
            let slot = fastrand::usize(..self.fullest);
            if slot < bucket.len() {
                return Some(bucket.get(slot));
            }
        }
    }

    /// An estimate of the bytes on the heap.
    pub fn memory(&self) -> usize {
        estimate_memory(self.len, self.buckets, |index| self.bucket(self.buckets + index))
    }

    fn node_at(&self, position: u32) -> usize {
        let child = ((1 << u32::BITS | u64::from(position)) >> (u32::BITS - 1 - self.buckets.ilog2())) as usize;
        if child < 2 * self.buckets { child } else { child / 2 }
    }

    fn bucket(&self, node: usize) -> &Block<true> {
        &self.pages[node / PAGE_BUCKETS - self.buckets / PAGE_BUCKETS][node % PAGE_BUCKETS]
    }

    fn bucket_mut(&mut self, node: usize) -> &mut Block<true> {
        &mut Arc::make_mut(&mut self.pages[node / PAGE_BUCKETS - self.buckets / PAGE_BUCKETS])[node % PAGE_BUCKETS]
    }

    fn add_bucket(&mut self) {
        let parent = self.buckets;
        let old = std::mem::take(self.bucket_mut(parent));
        self.buckets += 1;
        if self.buckets.is_multiple_of(PAGE_BUCKETS) {
            self.pages.pop_front();
        }
        if (2 * parent).is_multiple_of(PAGE_BUCKETS) {
            self.pages.push_back(Arc::default());
        }
        let mut halves = [Vec::with_capacity(old.len()), Vec::with_capacity(old.len())];
        for (tag, record) in old.export() {
            let node = self.node_at(position(self.hasher.hash_one(L::key(record.contiguous()))));
            halves[node % 2].push((tag, record));
        }
        *self.bucket_mut(2 * parent) = Block::build(&halves[0]);
        *self.bucket_mut(2 * parent + 1) = Block::build(&halves[1]);
    }

    fn remove_bucket(&mut self) {
        let parent = self.buckets - 1;
        let [left, right] = [0, 1].map(|half| std::mem::take(self.bucket_mut(2 * parent + half)));
        if (2 * parent).is_multiple_of(PAGE_BUCKETS) {
            self.pages.pop_back();
        }
        if self.buckets.is_multiple_of(PAGE_BUCKETS) {
            self.pages.push_front(Arc::default());
        }
        self.buckets = parent;
        let joined = left.joined(&right);
        self.fullest = if parent == 1 { joined.len() } else { self.fullest.max(joined.len()) };
        *self.bucket_mut(parent) = joined;
    }
}

/// Bends the low half of a hash along a parabola that is close to `2^x - 1`.
fn position(hash: u64) -> u32 {
    let even = u64::from(hash as u32);
    ((2 * even + ((even * even) >> u32::BITS)) / 3) as u32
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
    fn the_mix_of_bucket_sizes_stays_the_same_as_the_table_grows() {
        let mut table = Table::default();
        for size in 1..=48_000 {
            add(&mut table, size);
            if size >= 24_000 && size.is_multiple_of(3000) {
                let nodes = table.buckets..2 * table.buckets;
                let large = nodes.filter(|&node| table.bucket(node).len() > LOAD_MAX * 4 / 3).count();
                assert!((6..16).contains(&(large * 100 / table.buckets)), "{large} of {}", table.buckets);
            }
        }
    }

    #[test]
    fn random_picks_favour_no_record() {
        let mut table = Table::default();
        // Five buckets, of which the first is almost twice as full as the last.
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
