//! The hash index of a database: a directory of small segments that grow and split one at a time.
//!
//! A key's hash has two parts. Its *prefix*, the top 30 bits, picks a segment through the directory. Its *tag*, the
//! low 22, is kept in the slot beside the cell's handle:
//!
//! ```text
//! slot: | tag: 22 | volatile: 1 | mark: 1 | handle: 40 |
//! ```
//! A segment is an array sorted by tag, with gaps. A tag's *home* is its proportional position, and a slot is at its
//! home or pushed right of it, with no gap between. So a lookup reads a cache line or two and compares a key only when
//! the tags match, and a segment can be resized in small steps without reading any key. Only a split hashes keys again.
//!
//! Invariants: a segment ends with an empty slot. Segments never merge, so a position in (prefix, tag) order stays
//! meaningful while the table changes; `SCAN`, snapshots and the sweeps rely on that. One table that rehashes in the
//! background was rejected: it needs half as much memory again while it does.

use super::arena::{HANDLE_BITS, Handle};
use crate::memory::{block_size, prefetch};

pub const PREFIX_BITS: u32 = 30;
pub const TAG_BITS: u32 = 22;
const SPLIT_AT: usize = 2048;
const MIN_HOMES: usize = 16;
/// Room for slots that are pushed past the last home.
const OVERFLOW: usize = 16;
/// The slots that a lookup reads at once: a cache line's worth.
const WINDOW: usize = 8;
const NEIGHBOURS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot(u64);

impl Slot {
    const EMPTY: Slot = Slot(u64::MAX);
    const MARK: u64 = 1 << HANDLE_BITS;
    const VOLATILE: u64 = 2 << HANDLE_BITS;

    pub fn new(tag: u32, handle: Handle, volatile: bool, mark: bool) -> Slot {
        let flags = (u64::from(volatile) * Self::VOLATILE) | (u64::from(mark) * Self::MARK);
        Slot(u64::from(tag) << (64 - TAG_BITS) | flags | handle.0)
    }

    pub fn is_empty(self) -> bool {
        self == Self::EMPTY
    }

    pub fn tag(self) -> u32 {
        (self.0 >> (64 - TAG_BITS)) as u32
    }

    pub fn handle(self) -> Handle {
        Handle(self.0 & (Self::MARK - 1))
    }

    /// Whether the key has an expiry time.
    pub fn is_volatile(self) -> bool {
        self.0 & Self::VOLATILE != 0
    }

    fn qualifies(self, must_be_volatile: bool) -> bool {
        !self.is_empty() && (!must_be_volatile || self.is_volatile())
    }

    /// See [`super::capture`].
    pub fn mark(self) -> bool {
        self.0 & Self::MARK != 0
    }

    pub fn with_mark(self, mark: bool) -> Slot {
        Slot::new(self.tag(), self.handle(), self.is_volatile(), mark)
    }
}

pub fn prefix_of(hash: u64) -> u32 {
    (hash >> (64 - PREFIX_BITS)) as u32
}

pub fn tag_of(hash: u64) -> u32 {
    hash as u32 & ((1 << TAG_BITS) - 1)
}

pub struct Segment {
    pub slots: Vec<Slot>,
    /// No key here expires before this time.
    pub earliest_expiry: i64,
    homes: u32,
    len: u32,
    volatile_len: u32,
    first_prefix: u32,
    depth: u32,
}

impl Segment {
    /// Lays out `sorted` at no more than 80 % load, using all of the block that it gets.
    fn new(sorted: &[Slot], first_prefix: u32, depth: u32, earliest_expiry: i64) -> Segment {
        let wanted = (sorted.len() * 5 / 4).max(MIN_HOMES);
        let capacity = block_size((wanted + OVERFLOW) * size_of::<Slot>()) / size_of::<Slot>();
        let (homes, slots) = (capacity - OVERFLOW, Vec::with_capacity(capacity));
        let (len, volatile_len) = (sorted.len() as u32, sorted.iter().filter(|slot| slot.is_volatile()).count() as u32);
        let mut segment =
            Segment { slots, earliest_expiry, homes: homes as u32, len, volatile_len, first_prefix, depth };
        for &slot in sorted {
            let position = segment.home(slot.tag()).max(segment.slots.len());
            segment.slots.resize(position, Slot::EMPTY);
            segment.push(slot);
        }
        segment.slots.resize(segment.slots.len().max(homes), Slot::EMPTY);
        segment.push(Slot::EMPTY);
        segment
    }

    fn push(&mut self, slot: Slot) {
        if self.slots.len() == self.slots.capacity() {
            self.slots.reserve_exact(OVERFLOW);
        }
        self.slots.push(slot);
    }

    #[inline]
    fn home(&self, tag: u32) -> usize {
        ((u64::from(tag) * u64::from(self.homes)) >> TAG_BITS) as usize
    }

    /// The position from which all slots have at least this tag.
    #[inline]
    pub fn seek(&self, tag: u32) -> usize {
        let mut position = self.home(tag);
        // How far a slot was pushed is unpredictable, so counting beats branching. Any beyond a gap have higher tags.
        if let Some(window) = self.slots[position..].first_chunk::<WINDOW>() {
            let lowest = u64::from(tag) << (64 - TAG_BITS);
            position += window.iter().filter(|slot| slot.0 < lowest).count();
        }
        while self.slots[position].tag() < tag {
            position += 1;
        }
        position
    }

    pub fn occupied(&self) -> impl Iterator<Item = Slot> + '_ {
        self.slots.iter().copied().filter(|slot| !slot.is_empty())
    }

    /// The first prefix of the next segment; `None` after the last.
    pub fn next_prefix(&self) -> Option<u32> {
        Some(self.first_prefix + (1 << (PREFIX_BITS - self.depth))).filter(|&next| next < 1 << PREFIX_BITS)
    }

    fn resize(&mut self) {
        let slots: Vec<Slot> = self.occupied().collect();
        *self = Segment::new(&slots, self.first_prefix, self.depth, self.earliest_expiry);
    }
}

/// Where a slot is; valid until the next insertion or removal.
#[derive(Clone, Copy)]
pub struct Place {
    pub segment: u32,
    pub position: u32,
}

pub struct Index {
    directory: Vec<u32>,
    depth: u32,
    pub segments: Vec<Segment>,
    len: usize,
}

impl Default for Index {
    fn default() -> Self {
        Index { directory: vec![0], depth: 0, segments: vec![Segment::new(&[], 0, 0, i64::MAX)], len: 0 }
    }
}

impl Index {
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn segment_of(&self, prefix: u32) -> usize {
        self.directory[(prefix >> (PREFIX_BITS - self.depth)) as usize] as usize
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let segment = &self.segments[self.segment_of(prefix_of(hash))];
        let home = segment.home(tag_of(hash));
        prefetch(&segment.slots[home]);
        prefetch(&segment.slots[(home + WINDOW - 1).min(segment.slots.len() - 1)]);
    }

    #[inline]
    pub fn find(&self, hash: u64, mut matches: impl FnMut(Handle) -> bool) -> Option<(Place, Slot)> {
        let number = self.segment_of(prefix_of(hash));
        let (segment, tag) = (&self.segments[number], tag_of(hash));
        let mut position = segment.seek(tag);
        loop {
            let slot = segment.slots[position];
            if slot.tag() != tag || slot.is_empty() {
                return None;
            }
            if matches(slot.handle()) {
                return Some((Place { segment: number as u32, position: position as u32 }, slot));
            }
            position += 1;
        }
    }

    pub fn slot(&self, place: Place) -> Slot {
        self.segments[place.segment as usize].slots[place.position as usize]
    }

    #[inline]
    pub fn replace(&mut self, place: Place, slot: Slot, expires_at: Option<i64>) {
        let segment = &mut self.segments[place.segment as usize];
        let old = std::mem::replace(&mut segment.slots[place.position as usize], slot);
        segment.volatile_len = segment.volatile_len + u32::from(slot.is_volatile()) - u32::from(old.is_volatile());
        segment.earliest_expiry = segment.earliest_expiry.min(expires_at.unwrap_or(i64::MAX));
    }

    /// Adds the slot of a key that is absent. `prefixes` gives the prefix of each slot's key, in case of a split.
    pub fn insert(&mut self, hash: u64, slot: Slot, expires_at: Option<i64>, prefixes: impl Fn(&[Slot]) -> Vec<u32>) {
        let number = self.segment_of(prefix_of(hash));
        let segment = &mut self.segments[number];
        let mut position = segment.seek(slot.tag());
        let mut carried = slot;
        while !carried.is_empty() {
            std::mem::swap(&mut carried, &mut segment.slots[position]);
            position += 1;
        }
        if position == segment.slots.len() {
            segment.push(Slot::EMPTY);
        }
        segment.earliest_expiry = segment.earliest_expiry.min(expires_at.unwrap_or(i64::MAX));
        segment.len += 1;
        segment.volatile_len += u32::from(slot.is_volatile());
        self.len += 1;
        if segment.len as usize >= SPLIT_AT && segment.depth < PREFIX_BITS {
            self.split(number, prefixes);
        } else if segment.len * 8 > segment.homes * 7 {
            segment.resize();
        }
    }

    pub fn remove(&mut self, place: Place) {
        let segment = &mut self.segments[place.segment as usize];
        let mut position = place.position as usize;
        segment.volatile_len -= u32::from(segment.slots[position].is_volatile());
        loop {
            let next = segment.slots[position + 1];
            if next.is_empty() || segment.home(next.tag()) > position {
                break;
            }
            segment.slots[position] = next;
            position += 1;
        }
        segment.slots[position] = Slot::EMPTY;
        segment.len -= 1;
        self.len -= 1;
        if self.len == 0 && self.depth > 0 {
            *self = Index::default();
        } else if segment.len * 4 < segment.homes && segment.homes as usize > MIN_HOMES {
            segment.resize();
        }
    }

    fn split(&mut self, number: usize, prefixes: impl Fn(&[Slot]) -> Vec<u32>) {
        let Segment { first_prefix, depth, earliest_expiry, .. } = self.segments[number];
        if depth == self.depth {
            self.directory = self.directory.iter().flat_map(|&segment| [segment; 2]).collect();
            self.depth += 1;
        }
        let middle = first_prefix + (1 << (PREFIX_BITS - depth - 1));
        let slots: Vec<Slot> = self.segments[number].occupied().collect();
        let mut halves = [Vec::with_capacity(slots.len()), Vec::with_capacity(slots.len())];
        for (&slot, prefix) in slots.iter().zip(prefixes(&slots)) {
            halves[usize::from(prefix >= middle)].push(slot);
        }
        let first_entry = (middle >> (PREFIX_BITS - self.depth)) as usize;
        self.directory[first_entry..][..1 << (self.depth - depth - 1)].fill(self.segments.len() as u32);
        self.segments[number] = Segment::new(&halves[0], first_prefix, depth + 1, earliest_expiry);
        self.segments.push(Segment::new(&halves[1], middle, depth + 1, earliest_expiry));
    }

    /// A random slot, volatile if asked.
    pub fn sample(&self, volatile: bool, random: &mut fastrand::Rng) -> Option<(Place, Slot)> {
        let first = self.segment_of(random.u32(..1 << PREFIX_BITS));
        let count = |segment: &Segment| if volatile { segment.volatile_len } else { segment.len };
        let number = (first..self.segments.len()).chain(0..first).find(|&number| count(&self.segments[number]) > 0)?;
        let slots = &self.segments[number].slots;
        let start = random.usize(..slots.len());
        // Independent probes are fair; the scan only makes sure that a lone slot is found.
        let probes = std::iter::repeat_with(|| random.usize(..slots.len())).take(16);
        let position = probes.chain(start..slots.len()).chain(0..start).find(|&at| slots[at].qualifies(volatile))?;
        Some((Place { segment: number as u32, position: position as u32 }, slots[position]))
    }

    /// The slot at `place` and some that follow it, volatile if asked.
    pub fn neighbours(&self, place: Place, volatile: bool) -> impl Iterator<Item = (Place, Slot)> {
        let slots = &self.segments[place.segment as usize].slots;
        let positions = (place.position..slots.len() as u32).chain(0..place.position).take(NEIGHBOURS);
        let found = positions.map(move |position| (Place { position, ..place }, slots[position as usize]));
        found.filter(move |(_, slot)| slot.qualifies(volatile))
    }
}
