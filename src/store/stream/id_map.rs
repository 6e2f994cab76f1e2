//! An ordered map keyed by stream ID, in chunks that a snapshot can share.

use std::collections::VecDeque;
use std::sync::Arc;

use super::StreamId;

const CHUNK_LEN: usize = 128;

/// Chunks are sorted, never empty, and follow each other in ID order.
#[derive(Clone, Debug)]
pub struct IdMap<V> {
    chunks: VecDeque<Arc<Vec<(StreamId, V)>>>,
    len: usize,
}

impl<V> Default for IdMap<V> {
    fn default() -> Self {
        Self { chunks: VecDeque::new(), len: 0 }
    }
}

impl<V: Clone> IdMap<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, id: StreamId) -> Option<&V> {
        let (chunk, slot) = self.locate(id);
        Some(&self.chunks.get(chunk)?[slot.ok()?].1)
    }

    /// Returns the value that was replaced.
    pub fn insert(&mut self, id: StreamId, value: V) -> Option<V> {
        let (index, slot) = match self.locate(id) {
            (index, Ok(slot)) => {
                return Some(std::mem::replace(&mut Arc::make_mut(&mut self.chunks[index])[slot].1, value));
            }
            (index, Err(slot)) => (index, slot),
        };
        self.len += 1;
        // IDs mostly arrive in order: starting a new chunk at the end keeps the earlier ones full.
        if self.chunks.is_empty() || slot == CHUNK_LEN {
            self.chunks.push_back(Arc::new(vec![(id, value)]));
            return None;
        }
        let chunk = Arc::make_mut(&mut self.chunks[index]);
        chunk.insert(slot, (id, value));
        if chunk.len() > CHUNK_LEN {
            let upper = chunk.split_off(CHUNK_LEN / 2);
            chunk.shrink_to_fit();
            self.chunks.insert(index + 1, Arc::new(upper));
        }
        None
    }

    pub fn remove(&mut self, id: StreamId) -> Option<V> {
        let (index, Ok(slot)) = self.locate(id) else { return None };
        let chunk = Arc::make_mut(&mut self.chunks[index]);
        let (_, value) = chunk.remove(slot);
        if chunk.is_empty() {
            self.chunks.remove(index);
        } else if chunk.len() * 8 < chunk.capacity() {
            chunk.shrink_to_fit();
        }
        self.len -= 1;
        Some(value)
    }

    pub fn last_id(&self) -> Option<StreamId> {
        Some(self.chunks.back()?.last()?.0)
    }

    /// The items from `first` on, in order.
    pub fn iter_from(&self, first: StreamId) -> impl Iterator<Item = (StreamId, &V)> {
        let (index, Ok(slot) | Err(slot)) = self.locate(first);
        self.chunks.range(index..).flat_map(|chunk| chunk.iter()).skip(slot).map(|(id, value)| (*id, value))
    }

    /// The chunk where `id` is or belongs, and its slot there.
    fn locate(&self, id: StreamId) -> (usize, Result<usize, usize>) {
        let index = self.chunks.partition_point(|chunk| chunk[chunk.len() - 1].0 < id);
        let index = index.min(self.chunks.len().saturating_sub(1));
        (index, self.chunks.get(index).map_or(Err(0), |chunk| chunk.binary_search_by_key(&id, |item| item.0)))
    }
}
