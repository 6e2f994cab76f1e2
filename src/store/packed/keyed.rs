//! Records by key: one block, in the order given, until a linear search would cost more than hashing.

use super::table::Place;
use super::{Block, Either, Layout, Record, Table};

/// A block with more inline bytes or shared records than this becomes a table, however few records it has.
const FLAT_MAX_BYTES: usize = 16 * 1024;
const FLAT_MAX_SHARED: usize = 32;

#[derive(Clone)]
pub enum Keyed<L> {
    Flat(Block),
    Table(Box<Table<L>>),
}

impl<L> Default for Keyed<L> {
    fn default() -> Self {
        Keyed::Flat(Block::default())
    }
}

impl<L: Layout> Keyed<L> {
    pub fn len(&self) -> usize {
        match self {
            Keyed::Flat(block) => block.len(),
            Keyed::Table(table) => table.len(),
        }
    }

    pub fn find(&self, key: &[u8]) -> (Place, Option<&[u8]>) {
        match self {
            Keyed::Flat(block) => {
                // Keys often share a length and a prefix; the last byte tells most apart without a call to memcmp.
                let matches = |other: &[u8]| other.last() == key.last() && other == key;
                let (slot, record) = block.iter().enumerate().find(|(_, record)| matches(L::key(record))).unzip();
                (Place { bucket: 0, tag: 0, slot }, record)
            }
            Keyed::Table(table) => table.find(key),
        }
    }

    pub fn prefetch(&self, key: &[u8]) {
        if let Keyed::Table(table) = self {
            table.prefetch(key);
        }
    }

    /// Adds or replaces the record whose key was looked up to get `place`.
    pub fn put(&mut self, place: Place, parts: [&[u8]; 3]) {
        match (self, place.slot) {
            (Keyed::Flat(block), Some(slot)) => block.replace(slot, Record::new(parts, u8::MAX)),
            (Keyed::Flat(block), None) => block.insert(block.len(), Record::new(parts, u8::MAX)),
            (Keyed::Table(table), _) => table.put(place, Record::new(parts, L::INLINE_MAX)),
        }
    }

    pub fn remove(&mut self, place: Place) {
        match (self, place.slot) {
            (Keyed::Flat(block), Some(slot)) => block.remove(slot),
            (Keyed::Flat(_), None) => {}
            (Keyed::Table(table), _) => table.remove(place),
        }
    }

    /// Turns a block that has grown too large, or past `max_records`, into a table. Says whether it did.
    pub fn outgrow(&mut self, max_records: usize) -> bool {
        let Keyed::Flat(block) = self else { return false };
        if block.len() <= max_records
            && block.inline_bytes() <= FLAT_MAX_BYTES
            && block.shared_records() <= FLAT_MAX_SHARED
        {
            return false;
        }
        let mut table = Table::default();
        for (_, record) in block.export() {
            let place = table.find(L::key(record.contiguous())).0;
            match record {
                Record::Inline(parts) => table.put(place, Record::new(parts, L::INLINE_MAX)),
                shared => table.put(place, shared),
            }
        }
        *self = Keyed::Table(Box::new(table));
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        match self {
            Keyed::Flat(block) => Either::Small(block.iter()),
            Keyed::Table(table) => Either::Large(table.iter()),
        }
    }

    /// As [`Table::scan`]. A block is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(&'a [u8])) -> u64 {
        match self {
            Keyed::Flat(block) => {
                block.iter().for_each(visit);
                0
            }
            Keyed::Table(table) => table.scan(cursor, count, visit),
        }
    }

    /// Any record, each with the same probability.
    pub fn random(&self) -> Option<&[u8]> {
        match self {
            Keyed::Flat(block) => (!block.is_empty()).then(|| block.get(fastrand::usize(..block.len()))),
            Keyed::Table(table) => table.random(),
        }
    }

    pub fn packed(&self) -> Option<&[u8]> {
        match self {
            Keyed::Flat(block) => block.packed(),
            Keyed::Table(_) => None,
        }
    }

    /// An estimate of the bytes on the heap.
    pub fn memory(&self) -> usize {
        match self {
            Keyed::Flat(block) => block.memory(),
            Keyed::Table(table) => size_of::<Table<L>>() + table.memory(),
        }
    }
}
