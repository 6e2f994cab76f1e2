//! A point-in-time view of a database, without a fork.
//!
//! Every slot has a mark. Outside a capture all marks equal `saved_mark`. Beginning a capture flips `saved_mark`, which
//! makes every key *unsaved* at once. A key is then copied out, and its mark flipped, by whichever comes first: the
//! walk over the segments, or a write that is about to change it. New keys start as saved. So each key of that moment
//! comes out exactly once, as it was, and no write waits for whoever consumes the copies. A large value is not copied
//! but shared.
//!
//! A cancelled capture still walks to the end, copying nothing, to bring the marks back in line.

use super::cell::{Cell, Entry, Payload};
use super::index::Slot;
use super::{Database, Found, Value};
use crate::memory::prefetch;

/// Keys copied out of one database.
#[derive(Default)]
pub struct Batch {
    /// The number that the database had when the capture began.
    pub db: usize,
    cells: Vec<u8>,
    shared: Vec<Value>,
    shared_bytes: usize,
}

impl Batch {
    /// About how many bytes it keeps in memory.
    pub fn weight(&self) -> usize {
        self.cells.capacity() + self.shared_bytes
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let (mut rest, mut shared) = (&self.cells[..], 0);
        std::iter::from_fn(move || {
            let cell = (!rest.is_empty()).then(|| Cell::read(rest))?;
            rest = &rest[cell.size()..];
            Some(cell.entry(|_| {
                shared += 1;
                &self.shared[shared - 1]
            }))
        })
    }

    fn add(&mut self, bytes: &[u8], values: &slab::Slab<Value>) {
        let cell = Cell::read(bytes);
        self.cells.extend_from_slice(&bytes[..cell.size()]);
        if let Payload::Shared(index) = cell.payload {
            let value = values[index as usize].clone();
            self.shared_bytes += value.memory();
            self.shared.push(value);
        }
    }
}

#[derive(Default)]
pub(super) struct Capture {
    saved_mark: bool,
    /// The prefix at which the walk goes on; `None` when it is over.
    next_prefix: Option<u32>,
    /// `None` outside a capture and after cancelling.
    copies: Option<Batch>,
}

impl Capture {
    #[inline]
    pub fn saved_mark(&self) -> bool {
        self.saved_mark
    }
}

impl Database {
    pub(super) fn begin_capture(&mut self, db: usize) {
        assert!(!self.is_walking(), "one capture at a time");
        let copies = Some(Batch { db, ..Batch::default() });
        self.capture = Capture { saved_mark: !self.capture.saved_mark, next_prefix: Some(0), copies };
    }

    pub(super) fn cancel_capture(&mut self) {
        self.capture.copies = None;
    }

    pub(super) fn is_walking(&self) -> bool {
        self.capture.next_prefix.is_some()
    }

    /// Whether a capture still needs something from this database.
    pub(super) fn is_captured(&self) -> bool {
        self.capture.copies.is_some()
    }

    /// Must precede every change to an existing key.
    #[inline]
    pub(super) fn preserve(&mut self, found: Found) {
        // `found` may be from before an edit in place, which has preserved the key already.
        let is_unsaved = |slot: Slot| slot.mark() != self.capture.saved_mark;
        if is_unsaved(found.slot) && is_unsaved(self.index.slot(found.place)) {
            self.index.replace(found.place, found.slot.with_mark(self.capture.saved_mark), None);
            if let Some(copies) = &mut self.capture.copies {
                copies.add(self.arena.get(found.slot.handle()), &self.shared);
            }
        }
    }

    /// Copies out the unsaved keys of the next segment.
    pub(super) fn walk_segment(&mut self) {
        let Capture { saved_mark, next_prefix, copies } = &mut self.capture;
        let Some(prefix) = *next_prefix else { return };
        let number = self.index.segment_of(prefix);
        let segment = &mut self.index.segments[number];
        *next_prefix = segment.next_prefix();
        if let Some(copies) = copies {
            let unsaved = segment.occupied().filter(|slot| slot.mark() != *saved_mark);
            let cells: Vec<&[u8]> = unsaved.map(|slot| self.arena.get(slot.handle())).collect();
            copies.cells.reserve(cells.iter().map(|bytes| bytes.len()).sum());
            for (position, bytes) in cells.iter().enumerate() {
                if let Some(ahead) = cells.get(position + 16) {
                    prefetch(&ahead[0]);
                    prefetch(&ahead[ahead.len() - 1]);
                }
                copies.add(bytes, &self.shared);
            }
        }
        for slot in segment.slots.iter_mut().filter(|slot| !slot.is_empty()) {
            *slot = slot.with_mark(*saved_mark);
        }
    }

    /// Hands over the copies made so far, if they weigh at least `weight` or are the last.
    pub(super) fn take_copies(&mut self, weight: usize) -> Option<Batch> {
        if !self.is_walking() {
            return self.capture.copies.take().filter(|copies| copies.weight() > 0);
        }
        let copies = self.capture.copies.as_mut().filter(|copies| copies.weight() >= weight.max(1))?;
        let empty = Batch { db: copies.db, ..Batch::default() };
        Some(std::mem::replace(copies, empty))
    }
}
