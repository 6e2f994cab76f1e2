//! A short sequence of records in one allocation.
//!
//! ```text
//! | record 0 | record 1 | ... | a length byte each | a tag byte each, if tagged | trailer: u16 |
//! ```
//!
//! The trailer is the number of records plus one bit, the *mark*, that belongs to the block's owner. A block with no
//! bytes at all is empty and unmarked. Lengths sit together so that finding a record is a vectorised sum, not a walk
//! through the records, and they sit last so that appending moves little.
//!
//! A length of 0 stands for a *shared* record, kept in its own reference-counted allocation: the nth such length
//! refers to `shared[n]`. So long records are never moved or copied when their neighbours change.

use std::ops::Range;
use std::sync::Arc;

use crate::memory::prefetch;

const TRAILER_BYTES: usize = 2;
const MARK: u16 = 1 << 15;
/// The largest block that the keyspace is asked to store beside its key, and so to copy for each command.
const PACKED_MAX_BYTES: usize = 2048;
/// Room left in an unpacked block, so that the write that follows seldom reallocates.
const UNPACK_SPARE_BYTES: usize = 64;

/// A record on its way into a block.
#[derive(Clone)]
pub enum Record<'a> {
    /// The concatenation of the parts: 1 to 255 bytes.
    Inline([&'a [u8]; 3]),
    Shared(Arc<[u8]>),
}

impl<'a> Record<'a> {
    /// The concatenation of `parts`, shared if it is longer than `inline_max`.
    pub fn new(parts: [&'a [u8]; 3], inline_max: u8) -> Self {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        if (1..=usize::from(inline_max)).contains(&length) {
            Record::Inline(parts)
        } else if length == parts[0].len() {
            Record::Shared(parts[0].into())
        } else {
            Record::Shared(parts.concat().into())
        }
    }

    pub fn whole(bytes: &'a [u8], inline_max: u8) -> Self {
        Self::new([bytes, &[], &[]], inline_max)
    }

    /// The bytes of a record that was read from a block or made by [`Record::whole`].
    pub(super) fn contiguous(&self) -> &[u8] {
        match self {
            Record::Inline([bytes, ..]) => bytes,
            Record::Shared(bytes) => bytes,
        }
    }

    fn inline_len(&self) -> usize {
        match self {
            Record::Inline(parts) => parts.iter().map(|part| part.len()).sum(),
            Record::Shared(_) => 0,
        }
    }
}

#[derive(Clone, Default)]
pub struct Block<const TAGGED: bool = false> {
    bytes: Vec<u8>,
    #[expect(clippy::box_collection, reason = "most blocks have none, and a thin pointer keeps those small")]
    shared: Option<Box<Vec<Arc<[u8]>>>>,
}

impl<const TAGGED: bool> Block<TAGGED> {
    /// Bytes of bookkeeping for each record.
    const LANES: usize = 1 + TAGGED as usize;

    /// A block of exactly these records, each with its tag.
    pub(super) fn build(records: &[(u8, Record)]) -> Self {
        if records.is_empty() {
            return Self::default();
        }
        let data: usize = records.iter().map(|(_, record)| record.inline_len()).sum();
        let capacity = size_class(data + records.len() * Self::LANES + TRAILER_BYTES);
        let mut block = Self { bytes: Vec::with_capacity(capacity), shared: None };
        for (_, record) in records {
            match record {
                Record::Inline(parts) => parts.iter().for_each(|part| block.bytes.extend_from_slice(part)),
                Record::Shared(bytes) => block.shared.get_or_insert_default().push(bytes.clone()),
            }
        }
        block.bytes.extend(records.iter().map(|(_, record)| record.inline_len() as u8));
        if TAGGED {
            block.bytes.extend(records.iter().map(|(tag, _)| *tag));
        }
        block.bytes.extend_from_slice(&(records.len() as u16).to_le_bytes());
        block
    }

    /// Every record with its tag, ready to go into another block.
    pub(super) fn export(&self) -> impl Iterator<Item = (u8, Record<'_>)> {
        let Records { mut data, lengths, shared } = self.iter();
        let mut shared = shared.iter();
        let tags = self.tags();
        lengths.iter().enumerate().map(move |(index, &length)| {
            let record = match length {
                0 => Record::Shared(shared.next().expect("each zero length has a shared record").clone()),
                _ => {
                    let (record, rest) = data.split_at(length.into());
                    data = rest;
                    Record::Inline([record, &[], &[]])
                }
            };
            (if TAGGED { tags[index] } else { 0 }, record)
        })
    }

    pub fn len(&self) -> usize {
        usize::from(self.trailer() & !MARK)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What a write may have to move: everything but the shared records.
    pub fn inline_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn shared_records(&self) -> usize {
        self.shared.as_ref().map_or(0, |shared| shared.len())
    }

    /// Bytes on the heap.
    pub fn memory(&self) -> usize {
        let shared = self.iter().shared.iter();
        let counts_and_pointer = 2 * size_of::<usize>() + size_of::<Arc<[u8]>>();
        self.bytes.capacity() + shared.map(|record| record.len() + counts_and_pointer).sum::<usize>()
    }

    pub fn iter(&self) -> Records<'_> {
        let data_end = self.data_end();
        Records {
            data: &self.bytes[..data_end],
            lengths: &self.bytes[data_end..data_end + self.len()],
            shared: self.shared.as_ref().map_or(&[], |shared| shared.as_slice()),
        }
    }

    pub fn range(&self, range: Range<usize>) -> Records<'_> {
        self.iter().split_at(range.end).0.split_at(range.start).1
    }

    /// Panics if there is no such record.
    pub fn get(&self, index: usize) -> &[u8] {
        self.iter().split_at(index).1.next().expect("the index is inside the block")
    }

    /// Starts loading the end, where a lookup begins, and as much before it as a typical bucket has.
    pub(super) fn prefetch(&self) {
        self.bytes.iter().rev().step_by(64).take(16).for_each(prefetch);
    }

    pub(super) fn tags(&self) -> &[u8] {
        let start = self.data_end() + self.len();
        &self.bytes[start..start + if TAGGED { self.len() } else { 0 }]
    }

    /// The number of leading records for which `before` holds, given that it holds for no later one.
    pub fn partition_point(&self, before: impl Fn(&[u8]) -> bool) -> usize {
        let (mut skipped, mut candidates) = (0, self.iter());
        while !candidates.lengths.is_empty() {
            let middle = candidates.len() / 2;
            let (left, mut right) = candidates.split_at(middle);
            if right.next().is_some_and(&before) {
                skipped += middle + 1;
                candidates = right;
            } else {
                candidates = left;
            }
        }
        skipped
    }

    pub(super) fn insert_tagged(&mut self, index: usize, tag: u8, record: Record) {
        if self.bytes.is_empty() {
            self.resize(TRAILER_BYTES);
        }
        let (trailer, count, data_end) = (self.trailer(), self.len(), self.data_end());
        let (offset, shared_index) = self.locate(index);
        let (added, lanes_end) = (record.inline_len(), self.bytes.len() - TRAILER_BYTES);
        let (length_at, tag_at) = (data_end + index, data_end + count + index);
        self.resize(self.bytes.len() + added + Self::LANES);
        if TAGGED {
            self.bytes.copy_within(tag_at..lanes_end, tag_at + added + 2);
            self.bytes[tag_at + added + 1] = tag;
        }
        self.bytes.copy_within(length_at..if TAGGED { tag_at } else { lanes_end }, length_at + added + 1);
        self.bytes[length_at + added] = added as u8;
        self.bytes.copy_within(offset..length_at, offset + added);
        self.set_trailer(trailer + 1);
        self.fill(offset, shared_index, record);
    }

    pub fn replace(&mut self, index: usize, record: Record) {
        let (data_end, end) = (self.data_end(), self.bytes.len());
        let (offset, shared_index) = self.locate(index);
        let (old, new) = (usize::from(self.bytes[data_end + index]), record.inline_len());
        self.bytes[data_end + index] = new as u8;
        if old == 0 {
            self.drop_shared(shared_index..shared_index + 1);
        }
        if new != old {
            self.resize(end + new.saturating_sub(old));
            self.bytes.copy_within(offset + old..end, offset + new);
            self.truncate(end + new - old);
        }
        self.fill(offset, shared_index, record);
    }

    pub fn remove(&mut self, index: usize) {
        self.remove_range(index..index + 1);
    }

    pub fn remove_range(&mut self, range: Range<usize>) {
        let (trailer, count, data_end) = (self.trailer(), self.len(), self.data_end());
        if range.len() == count {
            *self = Self::default();
            return;
        }
        let ((start, shared_start), (end, shared_end)) = (self.locate(range.start), self.locate(range.end));
        self.drop_shared(shared_start..shared_end);
        // Each stretch that stays runs from the end of one gap to the start of the next.
        let (mut from, mut to) = (end, start);
        for lane in 0..=Self::LANES {
            let lane_start = data_end + lane * count;
            let until = if lane < Self::LANES { lane_start + range.start } else { lane_start };
            self.bytes.copy_within(from..until, to);
            to += until - from;
            from = lane_start + range.end;
        }
        self.truncate(to + TRAILER_BYTES);
        self.set_trailer(trailer - range.len() as u16);
    }

    /// This block's records, then those of `next`.
    pub fn joined(&self, next: &Self) -> Self {
        Self::build(&self.export().chain(next.export()).collect::<Vec<_>>())
    }

    /// Keeps the records before `index` and returns the others.
    pub fn split_off(&mut self, index: usize) -> Self {
        let records: Vec<_> = self.export().collect();
        let (left, right) = (Self::build(&records[..index]), Self::build(&records[index..]));
        *self = left;
        right
    }

    fn trailer(&self) -> u16 {
        self.bytes.last_chunk().map_or(0, |trailer| u16::from_le_bytes(*trailer))
    }

    fn set_trailer(&mut self, value: u16) {
        if let Some(trailer) = self.bytes.last_chunk_mut() {
            *trailer = value.to_le_bytes();
        }
    }

    fn data_end(&self) -> usize {
        self.bytes.len().saturating_sub(TRAILER_BYTES + self.len() * Self::LANES)
    }

    /// How many inline bytes and how many shared records come before the record at `index`.
    fn locate(&self, index: usize) -> (usize, usize) {
        let before = self.iter().split_at(index).0;
        (before.data.len(), before.shared.len())
    }

    fn fill(&mut self, mut offset: usize, shared_index: usize, record: Record) {
        match record {
            Record::Inline(parts) => {
                for part in parts.into_iter().filter(|part| !part.is_empty()) {
                    self.bytes[offset..offset + part.len()].copy_from_slice(part);
                    offset += part.len();
                }
            }
            Record::Shared(bytes) => self.shared.get_or_insert_default().insert(shared_index, bytes),
        }
    }

    fn drop_shared(&mut self, range: Range<usize>) {
        if let Some(shared) = &mut self.shared {
            shared.drain(range);
            if shared.is_empty() {
                self.shared = None;
            }
        }
    }

    fn resize(&mut self, length: usize) {
        if length > self.bytes.capacity() {
            self.bytes.reserve_exact(size_class(length) - self.bytes.len());
        }
        self.bytes.resize(length, 0);
    }

    fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
        if self.bytes.capacity() > length + length / 2 + 2 * UNPACK_SPARE_BYTES {
            self.bytes.shrink_to(size_class(length));
        }
    }
}

impl Block {
    /// Takes back what [`Block::packed`] gave.
    pub fn from_packed(packed: &[u8]) -> Self {
        let mut bytes = Vec::with_capacity(size_class(packed.len() + UNPACK_SPARE_BYTES));
        bytes.extend_from_slice(packed);
        Self { bytes, shared: None }
    }

    /// The whole block as one byte string, if it is that and is small.
    pub fn packed(&self) -> Option<&[u8]> {
        (self.shared.is_none() && self.bytes.len() <= PACKED_MAX_BYTES).then_some(&self.bytes)
    }

    pub fn insert(&mut self, index: usize, record: Record) {
        self.insert_tagged(index, 0, record);
    }

    /// Keeps the records at the indexes that `keep` accepts. Clears the mark.
    pub fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        let kept = self.export().enumerate().filter(|(index, _)| keep(*index)).map(|(_, record)| record);
        *self = Self::build(&kept.collect::<Vec<_>>());
    }

    pub fn is_marked(&self) -> bool {
        self.trailer() & MARK != 0
    }

    /// Sets the mark. An empty block has none.
    pub fn mark(&mut self) {
        self.set_trailer(self.trailer() | MARK);
    }
}

/// The allocator rounds sizes up to four steps per doubling. Asking for the rounded size makes the slack usable.
fn size_class(bytes: usize) -> usize {
    bytes.next_multiple_of((bytes.next_power_of_two() / 8).max(16))
}

/// A run of a block's records.
#[derive(Clone, Default)]
pub struct Records<'a> {
    data: &'a [u8],
    lengths: &'a [u8],
    shared: &'a [Arc<[u8]>],
}

impl Records<'_> {
    fn split_at(&self, index: usize) -> (Self, Self) {
        let sum = |lengths: &[u8]| lengths.iter().map(|&length| u32::from(length)).sum::<u32>() as usize;
        let (left, right) = self.lengths.split_at(index);
        let offset = if left.len() <= right.len() { sum(left) } else { self.data.len() - sum(right) };
        let zeros = if self.shared.is_empty() { 0 } else { left.iter().filter(|&&length| length == 0).count() };
        let (data, shared) = (self.data.split_at(offset), self.shared.split_at(zeros));
        (
            Self { data: data.0, lengths: left, shared: shared.0 },
            Self { data: data.1, lengths: right, shared: shared.1 },
        )
    }
}

impl<'a> Iterator for Records<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        match usize::from(*self.lengths.split_off_first()?) {
            0 => self.shared.split_off_first().map(|record| &**record),
            length => self.data.split_off(..length),
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.lengths.len(), Some(self.lengths.len()))
    }
}

impl<'a> DoubleEndedIterator for Records<'a> {
    fn next_back(&mut self) -> Option<&'a [u8]> {
        match usize::from(*self.lengths.split_off_last()?) {
            0 => self.shared.split_off_last().map(|record| &**record),
            length => self.data.split_off(self.data.len() - length..),
        }
    }
}

impl ExactSizeIterator for Records<'_> {}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::packed::testing::{config, text};
    use proptest::prelude::*;

    fn follows_a_vector<const TAGGED: bool>(seed: u64) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut block, mut model) = (Block::<TAGGED>::default(), Vec::<(u8, Vec<u8>)>::new());
        for _ in 0..300 {
            let (bytes, index) = (text(&mut rng, 15), rng.usize(..=model.len()));
            match rng.u8(..10) {
                0 => {
                    let range = index..rng.usize(index..=model.len());
                    block.remove_range(range.clone());
                    model.drain(range);
                }
                1 => {
                    let right = block.split_off(index);
                    assert_eq!(block.len(), index);
                    block = block.joined(&right);
                }
                2..5 if index < model.len() => {
                    block.replace(index, Record::whole(&bytes, u8::MAX));
                    model[index].1 = bytes;
                }
                _ => {
                    let (tag, (head, tail)) = (rng.u8(..), bytes.split_at(bytes.len() / 2));
                    block.insert_tagged(index, tag, Record::new([head, &[], tail], u8::MAX));
                    assert_eq!(block.get(index), bytes);
                    model.insert(index, (tag, bytes));
                }
            }
            assert!(block.iter().eq(model.iter().map(|(_, bytes)| bytes.as_slice())));
            assert!(block.iter().rev().eq(model.iter().rev().map(|(_, bytes)| bytes.as_slice())));
            assert!(!TAGGED || block.tags().iter().eq(model.iter().map(|(tag, _)| tag)));
        }
    }

    proptest! {
        #![proptest_config(config(16))]

        #[test]
        fn behaves_like_a_vector(seed: u64) {
            follows_a_vector::<false>(seed);
            follows_a_vector::<true>(seed);
        }
    }
}
