//! A consumer group: how far it has read, and which consumer holds each entry that is not yet acknowledged.
//!
//! Invariant: an ID is in the group's pending list exactly when it is in the list of the consumer named there.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::StreamId;
use super::id_map::IdMap;

#[derive(Clone, Debug)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries were added to the stream up to `last_delivered`, when that is known.
    pub entries_read: Option<u64>,
    pending: IdMap<Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

/// An entry that was delivered and not yet acknowledged.
#[derive(Clone, Debug)]
pub struct Pending {
    pub consumer: Arc<[u8]>,
    pub delivery: Delivery,
}

/// When an entry was last handed out, and how often in all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub at_ms: i64,
    pub count: u64,
}

impl Delivery {
    /// The delivery after this one. Counts stop where replies and commands can no longer carry them.
    pub fn repeated(self, at_ms: i64) -> Self {
        Self { at_ms, count: self.count.saturating_add(1).min(i64::MAX as u64) }
    }
}

#[derive(Clone, Debug)]
pub struct Consumer {
    pub seen_at_ms: i64,
    name: Arc<[u8]>,
    pending: IdMap<()>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_from(&self, first: StreamId) -> impl Iterator<Item = StreamId> {
        self.pending.iter_from(first).map(|(id, ())| id)
    }
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, pending: IdMap::default(), consumers: BTreeMap::new() }
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> {
        self.consumers.values()
    }

    /// Notes that a consumer was seen. Returns whether it is new.
    pub fn touch_consumer(&mut self, name: &[u8], now_ms: i64) -> bool {
        if let Some(consumer) = self.consumers.get_mut(name) {
            consumer.seen_at_ms = now_ms;
            return false;
        }
        let name: Arc<[u8]> = name.into();
        self.consumers.insert(name.clone(), Consumer { seen_at_ms: now_ms, name, pending: IdMap::default() });
        true
    }

    /// Removes a consumer with all that it holds, and returns how many entries those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for id in consumer.pending_from(StreamId::MIN) {
            self.pending.remove(id);
        }
        Some(consumer.pending_len())
    }

    pub fn pending(&self, id: StreamId) -> Option<&Pending> {
        self.pending.get(id)
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_from(&self, first: StreamId) -> impl Iterator<Item = (StreamId, &Pending)> {
        self.pending.iter_from(first)
    }

    /// The pending entries of one of this group's consumers, from `first` on.
    pub fn held_by(&self, consumer: &Consumer, first: StreamId) -> impl Iterator<Item = (StreamId, &Pending)> {
        consumer.pending_from(first).filter_map(|id| Some((id, self.pending(id)?)))
    }

    pub fn last_pending_id(&self) -> Option<StreamId> {
        self.pending.last_id()
    }

    /// Makes `id` pending for a consumer, taking it from any other. The consumer must have been touched before.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivery: Delivery) {
        let owner = self.consumers.get_mut(consumer).expect("the consumer was touched");
        owner.pending.insert(id, ());
        let replaced = self.pending.insert(id, Pending { consumer: owner.name.clone(), delivery });
        if let Some(previous) = replaced.filter(|previous| *previous.consumer != *consumer) {
            self.release(&previous.consumer, id);
        }
    }

    /// Returns whether the entry was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.pending.remove(id) else { return false };
        self.release(&pending.consumer, id);
        true
    }

    fn release(&mut self, consumer: &[u8], id: StreamId) {
        if let Some(consumer) = self.consumers.get_mut(consumer) {
            consumer.pending.remove(id);
        }
    }

    pub(super) fn memory(&self) -> usize {
        let per_entry = size_of::<(StreamId, Pending)>() + size_of::<StreamId>();
        size_of::<Self>() + self.pending.len() * per_entry + self.consumers.len() * 2 * size_of::<Consumer>()
    }
}
