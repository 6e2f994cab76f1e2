//! Background passes over a database, one segment a step: finding expired keys, and moving cells out of sparse pages.
//!
//! There is no index of expiry times, which would cost more per key than the time itself. Each segment knows a time
//! before which none of its keys expires, so a pass skips the segments that have nothing due.

use super::Database;
use super::index::Slot;
use crate::memory::prefetch;

/// Less slack than this is not worth moving cells for.
const MIN_SLACK: usize = 8 * 1024 * 1024;

#[derive(Default)]
pub(super) struct Sweeps {
    next_expiry_segment: usize,
    /// The prefix at which compaction goes on.
    compacting: Option<u32>,
}

impl Database {
    /// Adds to `expired` the expired keys of the next segment that may have some, which the caller must remove.
    /// Returns how many keys it examined, or `None` if nothing is due anywhere.
    pub fn find_expired(&mut self, now: i64, expired: &mut Vec<Vec<u8>>) -> Option<usize> {
        if self.volatile_len() == 0 {
            return None;
        }
        let segments = &self.index.segments;
        let start = self.sweeps.next_expiry_segment % segments.len();
        let number = (start..segments.len()).chain(0..start).find(|&at| segments[at].earliest_expiry < now)?;
        let volatile: Vec<Slot> = segments[number].occupied().filter(|slot| slot.is_volatile()).collect();
        volatile.iter().for_each(|slot| prefetch(&self.arena.get(slot.handle())[0]));
        let mut earliest = i64::MAX;
        for cell in volatile.iter().map(|slot| self.cell(slot.handle())) {
            match cell.expires_at {
                Some(time) if time < now => expired.push(cell.key.to_vec()),
                Some(time) => earliest = earliest.min(time),
                None => {}
            }
        }
        self.index.segments[number].earliest_expiry = earliest;
        self.sweeps.next_expiry_segment = number + 1;
        Some(volatile.len())
    }

    /// Does one step of giving back pages that deletions left mostly empty; returns whether there is more to do.
    pub fn compact(&mut self) -> bool {
        let wasteful = self.arena.slack() > MIN_SLACK.max(self.arena.used() / 2);
        if self.sweeps.compacting.is_none() && wasteful && self.arena.begin_draining() {
            self.sweeps.compacting = Some(0);
        }
        let Some(prefix) = self.sweeps.compacting else { return false };
        let number = self.index.segment_of(prefix);
        let segment = &mut self.index.segments[number];
        let mut copy = Vec::new();
        for slot in segment.slots.iter_mut().filter(|slot| !slot.is_empty()) {
            if self.arena.is_draining(slot.handle()) {
                self.arena.get(slot.handle()).clone_into(&mut copy);
                self.arena.free(slot.handle());
                let handle = self.arena.allocate(copy.len());
                self.arena.get_mut(handle).copy_from_slice(&copy);
                *slot = Slot::new(slot.tag(), handle, slot.is_volatile(), slot.mark());
            }
        }
        self.sweeps.compacting = segment.next_prefix();
        self.sweeps.compacting.is_some()
    }
}
