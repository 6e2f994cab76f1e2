//! Removing a stream's oldest entries.

use std::sync::Arc;

use super::{Block, Stream, StreamId};

/// What a trimmed stream keeps.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(usize),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub threshold: Threshold,
    /// Remove whole blocks only.
    pub approximate: bool,
    /// Stop before a block that would take the number of removed entries above this.
    pub limit: usize,
}

impl Trim {
    fn covers(&self, block: &Block, stream_len: usize) -> bool {
        match self.threshold {
            Threshold::MaxLen(max) => stream_len - block.len() >= max,
            Threshold::MinId(min) => block.top() < min,
        }
    }
}

impl Stream {
    /// Removes the oldest entries and returns their number.
    pub fn trim(&mut self, trim: Trim) -> usize {
        let before = self.len;
        while let Some(block) = self.blocks.front_mut() {
            if before - self.len + block.len() > trim.limit {
                break;
            }
            let count = match trim.threshold {
                _ if trim.covers(block, self.len) => block.len(),
                _ if trim.approximate => 0,
                Threshold::MaxLen(max) => self.len.saturating_sub(max),
                Threshold::MinId(min) => block.count_while(|id| id < min),
            };
            self.len -= count;
            if count < block.len() {
                if count > 0 {
                    Arc::make_mut(block).remove(0..count);
                }
                break;
            }
            self.blocks.pop_front();
        }
        before - self.len
    }

    /// The IDs that a trim would remove if it went entry by entry and passed over those that `spare` picks.
    ///
    /// Like Redis, it looks no further than the first block that the threshold does not cover whole.
    pub fn trim_candidates(&self, trim: Trim, spare: impl Fn(StreamId) -> bool) -> Vec<StreamId> {
        let mut ids = Vec::new();
        for block in &self.blocks {
            if ids.len() + block.len() > trim.limit {
                break;
            }
            let covered = trim.covers(block, self.len - ids.len());
            for entry in block.entries() {
                match trim.threshold {
                    Threshold::MaxLen(max) if self.len - ids.len() <= max => return ids,
                    Threshold::MinId(min) if entry.id >= min => return ids,
                    _ if spare(entry.id) => {}
                    _ => ids.push(entry.id),
                }
            }
            if !covered {
                break;
            }
        }
        ids
    }
}
