//! One numbered database: keys to values. It stores expiry times but does not act on them; callers decide.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock};

use slab::Slab;

use super::arena::{Arena, Handle};
use super::capture::Capture;
use super::cell::{self, Cell, Entry, Payload};
use super::index::{self, Index, PREFIX_BITS, Place, Slot, TAG_BITS};
use super::sweep::Sweeps;
use super::{Kind, Value, ValueRef};
use crate::memory::prefetch;

/// Values that hold more than this are freed away from the data thread.
const BULKY_BYTES: usize = 256 * 1024;

static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(ahash::RandomState::new);

/// The hash of a key, the same in every database of this process.
#[derive(Clone, Copy, Default)]
pub struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub fn of(key: &[u8]) -> KeyHash {
        use std::hash::{BuildHasher, Hasher};
        let mut hasher = HASHER.build_hasher();
        hasher.write(key);
        KeyHash(hasher.finish())
    }
}

/// A key that was looked up; valid until the database next changes.
#[derive(Clone, Copy)]
pub struct Found {
    pub(super) place: Place,
    pub(super) slot: Slot,
}

/// The keys whose values have elements that expire, by a time before which none does.
#[derive(Default)]
struct ElementExpiries {
    by_time: BTreeSet<(i64, Arc<[u8]>)>,
    by_key: HashMap<Arc<[u8]>, i64>,
}

#[derive(Default)]
pub struct Database {
    pub(super) index: Index,
    pub(super) arena: Arena,
    pub(super) shared: Slab<Value>,
    pub(super) capture: Capture,
    pub(super) sweeps: Sweeps,
    pub(super) bulky_garbage: Vec<Value>,
    element_expiries: ElementExpiries,
    volatile: usize,
    expiry_sum: i128,
    scratch: Vec<u8>,
}

impl Database {
    /// How many keys one [`Database::prefetch`] takes.
    pub const PREFETCH_KEYS: usize = 32;

    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// How many keys have an expiry time.
    pub fn volatile_len(&self) -> usize {
        self.volatile
    }

    pub fn mean_expiry(&self) -> Option<i64> {
        self.expiry_sum.checked_div(self.volatile as i128).map(|mean| mean as i64)
    }

    /// Starts loading the slots and then the cells of some keys, so that looking them up waits for memory once.
    pub fn prefetch(&self, keys: impl Iterator<Item = KeyHash>) {
        // A table this small is in the cache already.
        if self.len() < 4096 {
            return;
        }
        let (mut hashes, mut count) = ([0; Self::PREFETCH_KEYS], 0);
        for (kept, hash) in hashes.iter_mut().zip(keys) {
            self.index.prefetch(hash.0);
            *kept = hash.0;
            count += 1;
        }
        for (_, slot) in hashes[..count].iter().filter_map(|&hash| self.index.find(hash, |_| true)) {
            let bytes = self.arena.get(slot.handle());
            for at in [0, 64, 128] {
                prefetch(&bytes[at.min(bytes.len() - 1)]);
            }
        }
    }

    /// Starts loading an element of a large set or hash.
    pub fn prefetch_element(&self, key: &[u8], element: &[u8]) {
        match self.get(key).map(|entry| entry.value) {
            Some(ValueRef::Shared(Value::Set(set))) => set.prefetch(element),
            Some(ValueRef::Shared(Value::Hash(hash))) => hash.prefetch(element),
            _ => {}
        }
    }

    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Found> {
        let found = self.index.find(KeyHash::of(key).0, |handle| self.cell(handle).key == key);
        found.map(|(place, slot)| Found { place, slot })
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.find(key).map(|found| self.entry(found))
    }

    #[inline]
    pub fn entry(&self, found: Found) -> Entry<'_> {
        self.entry_of(found.slot)
    }

    #[inline]
    pub fn expiry(&self, found: Found) -> Option<i64> {
        if found.slot.is_volatile() { self.cell(found.slot.handle()).expires_at } else { None }
    }

    #[inline]
    pub fn access(&self, found: Found) -> u32 {
        cell::access(self.arena.get(found.slot.handle()))
    }

    #[inline]
    pub fn set_access(&mut self, found: Found, access: u32) {
        cell::set_access(self.arena.get_mut(found.slot.handle()), access);
    }

    /// The bytes that this key takes, roughly.
    pub fn memory(&self, found: Found) -> usize {
        let outside = if let ValueRef::Shared(value) = self.entry(found).value { value.memory() + 64 } else { 0 };
        size_of::<Slot>() + self.arena.get(found.slot.handle()).len() + outside
    }

    /// Stores `entry` in place of `old`, which must be the result of looking its key up.
    pub fn put(&mut self, old: Option<Found>, entry: Entry<'_>, access: u32) {
        let Entry { key, value, expires_at } = entry;
        if let Some(old) = old {
            self.preserve(old);
            self.release_value(old);
        }
        let bytes = match value {
            ValueRef::String(bytes) | ValueRef::Packed(_, bytes) => Some(bytes),
            ValueRef::Shared(value) => value.packed(),
        };
        let payload = match bytes.filter(|bytes| cell::fits_inline(key.len(), bytes.len())) {
            Some(bytes) => Payload::Inline(bytes),
            None => {
                let value = value.to_value();
                self.schedule_elements(key, value.next_expiry());
                Payload::Shared(self.shared.insert(value) as u32)
            }
        };
        self.write(old, Cell { kind: value.kind(), expires_at, key, payload }, access);
    }

    pub fn set_expiry(&mut self, found: Found, expires_at: Option<i64>) {
        self.preserve(found);
        let mut copy = std::mem::take(&mut self.scratch);
        self.arena.get(found.slot.handle()).clone_into(&mut copy);
        self.write(Some(found), Cell { expires_at, ..Cell::read(&copy) }, cell::access(&copy));
        if copy.capacity() <= 2 * super::arena::MAX_CELL {
            self.scratch = copy;
        }
    }

    /// Changes a value that is not inline, keeping its type; returns `None` for one that is.
    pub fn edit_shared<R>(&mut self, found: Found, edit: impl FnOnce(&mut Value) -> R) -> Option<R> {
        let Payload::Shared(index) = self.cell(found.slot.handle()).payload else { return None };
        self.preserve(found);
        let value = &mut self.shared[index as usize];
        let before = value.next_expiry();
        let result = edit(value);
        let after = value.next_expiry();
        if before != after {
            let key = self.cell(found.slot.handle()).key.to_vec();
            self.schedule_elements(&key, after);
        }
        Some(result)
    }

    pub fn remove(&mut self, found: Found) {
        self.preserve(found);
        self.release_value(found);
        self.count_expiry(self.expiry(found), None);
        self.arena.free(found.slot.handle());
        self.index.remove(found.place);
    }

    /// The keys, up to `limit`, whose values may have elements that expired before `now`.
    pub fn keys_with_due_elements(&self, now: i64, limit: usize) -> Vec<Arc<[u8]>> {
        let due = self.element_expiries.by_time.iter().take_while(|(time, _)| *time < now);
        due.take(limit).map(|(_, key)| key.clone()).collect()
    }

    /// How many keys hold values with elements that expire.
    pub fn element_expiry_len(&self) -> usize {
        self.element_expiries.by_key.len()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.index.segments.iter().flat_map(|segment| segment.occupied()).map(|slot| self.entry_of(slot))
    }

    /// Visits about `count` keys from `cursor` and returns the next cursor, zero at the end. A key that is present
    /// for a whole iteration is visited at least once.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Entry<'a>)) -> u64 {
        let mut prefix = (cursor >> TAG_BITS) as u32 & ((1 << PREFIX_BITS) - 1);
        let mut tag = index::tag_of(cursor);
        let mut visited = 0;
        loop {
            let segment = &self.index.segments[self.index.segment_of(prefix)];
            for &slot in segment.slots[segment.seek(tag)..].iter().filter(|slot| !slot.is_empty()) {
                // Equal tags cannot be told apart by a cursor, so they go out together.
                if visited >= count && slot.tag() != tag {
                    return u64::from(prefix) << TAG_BITS | u64::from(slot.tag());
                }
                tag = slot.tag();
                visited += 1;
                visit(self.entry_of(slot));
            }
            let Some(next) = segment.next_prefix() else { return 0 };
            (prefix, tag) = (next, 0);
        }
    }

    /// A random key, or a random one with an expiry time.
    pub fn sample(&self, volatile: bool, random: &mut fastrand::Rng) -> Option<Found> {
        if volatile && self.volatile == 0 {
            return None;
        }
        self.index.sample(volatile, random).map(|(place, slot)| Found { place, slot })
    }

    /// An endless supply of such keys, unless there are none. Neighbours in the index are as random as any others and
    /// share its cache lines, so each probe gives several.
    pub fn samples(&self, volatile: bool, random: &mut fastrand::Rng) -> impl Iterator<Item = Found> {
        let probes = std::iter::from_fn(move || self.sample(volatile, random));
        let slots = probes.flat_map(move |found| self.index.neighbours(found.place, volatile));
        slots.map(|(place, slot)| Found { place, slot })
    }

    // Returned through memory, a cell is stored in words and loaded in pairs, which stalls every lookup.
    #[inline(always)]
    pub(super) fn cell(&self, handle: Handle) -> Cell<'_> {
        Cell::read(self.arena.get(handle))
    }

    #[inline]
    fn entry_of(&self, slot: Slot) -> Entry<'_> {
        self.cell(slot.handle()).entry(|index| &self.shared[index as usize])
    }

    fn write(&mut self, old: Option<Found>, cell: Cell<'_>, access: u32) {
        self.count_expiry(old.and_then(|old| self.expiry(old)), cell.expires_at);
        let handle = match old.map(|old| old.slot.handle()) {
            Some(handle) if self.arena.suits(handle, cell.size()) => handle,
            unsuitable => {
                unsuitable.inspect(|&handle| self.arena.free(handle));
                self.arena.allocate(cell.size())
            }
        };
        cell.write(access, self.arena.get_mut(handle));
        let slot = |tag| Slot::new(tag, handle, cell.expires_at.is_some(), self.capture.saved_mark());
        if let Some(old) = old {
            return self.index.replace(old.place, slot(old.slot.tag()), cell.expires_at);
        }
        let (hash, arena) = (KeyHash::of(cell.key).0, &self.arena);
        self.index.insert(hash, slot(index::tag_of(hash)), cell.expires_at, |slots| {
            slots.iter().for_each(|slot| prefetch(&arena.get(slot.handle())[0]));
            let keys = slots.iter().map(|slot| Cell::read(arena.get(slot.handle())).key);
            keys.map(|key| index::prefix_of(KeyHash::of(key).0)).collect()
        });
    }

    #[inline]
    fn count_expiry(&mut self, before: Option<i64>, after: Option<i64>) {
        if before != after {
            self.volatile = self.volatile + usize::from(after.is_some()) - usize::from(before.is_some());
            self.expiry_sum += i128::from(after.unwrap_or(0)) - i128::from(before.unwrap_or(0));
        }
    }

    #[inline]
    fn release_value(&mut self, found: Found) {
        let Cell { payload: Payload::Shared(index), key, kind, .. } = self.cell(found.slot.handle()) else { return };
        if kind != Kind::String && self.element_expiries.by_key.contains_key(key) {
            let key = key.to_vec();
            self.schedule_elements(&key, None);
        }
        let value = self.shared.remove(index as usize);
        if value.memory() > BULKY_BYTES {
            self.bulky_garbage.push(value);
        }
    }

    fn schedule_elements(&mut self, key: &[u8], time: Option<i64>) {
        let ElementExpiries { by_time, by_key } = &mut self.element_expiries;
        if let Some((key, time)) = by_key.remove_entry(key) {
            by_time.remove(&(time, key));
        }
        if let Some(time) = time {
            let key: Arc<[u8]> = key.into();
            by_key.insert(key.clone(), time);
            by_time.insert((time, key));
        }
    }
}
