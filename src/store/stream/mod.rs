//! A stream: entries in ID order, and the consumer groups that read them.
//!
//! Entries live in reference-counted [`Block`]s and each group is reference-counted too, so a clone shares everything
//! and a later write copies one block or one chunk of a pending list.
//!
//! Invariants: no block is empty; each block's base is above the live entries before it; `len` is the sum of the blocks'
//! lengths; no live entry is above `last_id`.

mod block;
mod group;
mod id;
mod id_map;
#[cfg(test)]
mod tests;
mod trim;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::Collection;
pub use block::{Block, BlockLimits, Entry, MAX_BLOCK_BYTES};
pub use group::{Consumer, Delivery, Group, Pending};
pub use id::StreamId;
pub use trim::{Threshold, Trim};

#[derive(Clone, Debug, Default)]
pub struct Stream {
    blocks: VecDeque<Arc<Block>>,
    len: usize,
    groups: BTreeMap<Box<[u8]>, Arc<Group>>,
    /// New entries must be above this, even when it has been deleted.
    pub last_id: StreamId,
    /// The highest ID that was deleted other than by trimming.
    pub max_deleted_id: StreamId,
    /// Entries ever added.
    pub entries_added: u64,
}

impl Stream {
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Adds an entry given as name, value, name, value. `id` must be above `last_id`.
    pub fn append<S: AsRef<[u8]>>(&mut self, id: StreamId, fields: &[S], limits: BlockLimits) {
        let payload = fields.iter().map(|string| string.as_ref().len()).sum();
        match self.blocks.back_mut() {
            Some(block) if block.has_room(payload, limits) => Arc::make_mut(block).push(id, fields),
            full => {
                if let Some(block) = full.and_then(Arc::get_mut) {
                    block.shrink_to_fit();
                }
                let mut block = Block::new(id, fields.iter().step_by(2));
                block.push(id, fields);
                self.blocks.push_back(Arc::new(block));
            }
        }
        self.len += 1;
        self.last_id = id;
        self.entries_added = self.entries_added.wrapping_add(1);
    }

    /// Adds a block whose base is above every entry so far.
    pub fn append_block(&mut self, mut block: Block) {
        if !block.is_empty() {
            block.shrink_to_fit();
            self.len += block.len();
            self.last_id = block.top();
            self.blocks.push_back(Arc::new(block));
        }
    }

    pub fn blocks(&self) -> impl ExactSizeIterator<Item = &Block> {
        self.blocks.iter().map(Arc::as_ref)
    }

    /// The entries from `first` to `last`, both included.
    pub fn range(&self, first: StreamId, last: StreamId) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        let to = self.blocks.partition_point(|block| block.base() <= last);
        let from = self.block_of(first).min(to);
        self.blocks.range(from..to).flat_map(move |block| block.range(first, last))
    }

    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.blocks.get(self.block_of(id))?.range(id, id).next()
    }

    pub fn first(&self) -> Option<Entry<'_>> {
        self.blocks.front()?.entries().next()
    }

    pub fn last(&self) -> Option<Entry<'_>> {
        self.blocks.back()?.entries().next_back()
    }

    /// The ID of the first entry, or 0-0 when there is none.
    pub fn first_id(&self) -> StreamId {
        self.first().map_or(StreamId::MIN, |entry| entry.id)
    }

    /// Returns whether the entry existed. Groups go on listing it as pending.
    pub fn delete(&mut self, id: StreamId) -> bool {
        let index = self.block_of(id);
        let Some(position) = self.blocks.get(index).and_then(|block| block.position(id)) else { return false };
        if self.blocks[index].len() == 1 {
            self.blocks.remove(index);
        } else {
            Arc::make_mut(&mut self.blocks[index]).remove(position..position + 1);
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// The only block that can hold `id`.
    fn block_of(&self, id: StreamId) -> usize {
        self.blocks.partition_point(|block| block.base() <= id).saturating_sub(1)
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups.get(name).map(Arc::as_ref)
    }

    pub fn group_mut(&mut self, name: &[u8]) -> Option<&mut Group> {
        self.groups.get_mut(name).map(Arc::make_mut)
    }

    /// In the order of their names.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.groups.iter().map(|(name, group)| (&**name, &**group))
    }

    /// Returns false, and changes nothing, when the name is taken.
    pub fn add_group(&mut self, name: &[u8], group: Group) -> bool {
        !self.groups.contains_key(name) && self.groups.insert(name.into(), Arc::new(group)).is_none()
    }

    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.groups.remove(name).is_some()
    }

    /// Whether some group has yet to read or to acknowledge the entry.
    pub fn is_awaited(&self, id: StreamId) -> bool {
        self.groups.values().any(|group| group.last_delivered < id || group.pending(id).is_some())
    }

    /// Whether an entry at or after `id` may have been deleted from among the live ones.
    pub fn has_gaps_from(&self, id: StreamId) -> bool {
        self.max_deleted_id != StreamId::MIN && !self.is_empty() && self.max_deleted_id >= id.max(self.first_id())
    }

    /// How many entries were added up to and including `id`, where deletions have not made that unknowable.
    pub fn added_up_to(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || (self.is_empty() && id < self.last_id) {
            return Some(self.entries_added);
        }
        let first = self.first_id();
        if id > self.last_id || id > first || self.has_gaps_from(first) {
            return None;
        }
        Some(self.entries_added.saturating_sub(self.len as u64) + u64::from(id == first))
    }

    /// How many entries the group has yet to read, where that is known.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        let read = match group.entries_read {
            Some(read) if self.entries_added != 0 && !self.has_gaps_from(group.last_delivered) => read,
            _ => self.added_up_to(group.last_delivered)?,
        };
        Some(self.entries_added.wrapping_sub(read) as i64)
    }
}

impl Collection for Stream {
    fn len(&self) -> usize {
        self.len
    }

    /// An empty stream still has its last ID and its groups.
    fn is_vacant(&self) -> bool {
        false
    }

    fn packed(&self) -> Option<&[u8]> {
        None
    }

    fn from_packed(_: &[u8]) -> Self {
        unreachable!("a stream is never packed")
    }

    fn memory(&self) -> usize {
        size_of::<Self>()
            + extrapolate(self.blocks().map(Block::memory))
            + extrapolate(self.groups.values().map(|g| g.memory()))
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }
}

/// Estimates a sum from its first few terms.
fn extrapolate(sizes: impl ExactSizeIterator<Item = usize>) -> usize {
    let (count, samples) = (sizes.len(), sizes.len().clamp(1, 16));
    sizes.take(samples).sum::<usize>() / samples * count
}
