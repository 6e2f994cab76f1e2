//! All databases of a server, and a capture across them.

use std::ops::{Index, IndexMut};

use super::{Batch, Database, Value};

/// Copies are handed over in batches of about this many bytes.
const BATCH_WEIGHT: usize = 64 * 1024;

/// What the keyspace no longer needs and is slow to free. Drop it on another thread.
#[derive(Default)]
pub struct Garbage {
    values: Vec<Value>,
    databases: Vec<Database>,
}

impl Garbage {
    /// About how many bytes dropping it will free.
    pub fn weight(&self) -> usize {
        let cells: usize = self.databases.iter().map(|db| db.arena.used() + db.arena.slack()).sum();
        cells + self.values.iter().map(Value::memory).sum::<usize>()
    }
}

pub struct Keyspace {
    databases: Vec<Database>,
    /// Flushed databases: a capture may still be reading them.
    retired: Vec<Database>,
    capturing: bool,
}

impl Keyspace {
    pub fn new(databases: usize) -> Keyspace {
        let databases = std::iter::repeat_with(Database::default).take(databases).collect();
        Keyspace { databases, retired: Vec::new(), capturing: false }
    }

    pub fn databases(&self) -> &[Database] {
        &self.databases
    }

    pub fn key_count(&self) -> usize {
        self.databases.iter().map(Database::len).sum()
    }

    /// Allocated bytes that are free for new keys.
    pub fn slack(&self) -> usize {
        self.databases.iter().map(|db| db.arena.slack()).sum()
    }

    pub fn flush(&mut self, db: usize) {
        if self.databases[db].len() > 0 {
            self.retired.push(std::mem::take(&mut self.databases[db]));
        }
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        self.databases.swap(first, second);
    }

    /// Takes over the keys of `other`. A running capture goes on with the old ones.
    pub fn replace_with(&mut self, other: Keyspace) {
        self.retired.extend(std::mem::replace(&mut self.databases, other.databases));
    }

    pub fn take_garbage(&mut self) -> Option<Garbage> {
        let mut garbage = Garbage::default();
        for db in self.databases.iter_mut().filter(|db| !db.bulky_garbage.is_empty()) {
            garbage.values.append(&mut db.bulky_garbage);
        }
        garbage.databases.extend(self.retired.extract_if(.., |db| !db.is_captured()));
        (!garbage.values.is_empty() || !garbage.databases.is_empty()).then_some(garbage)
    }

    /// Whether a capture has begun and [`Keyspace::advance_capture`] has not yet finished it, even if cancelled.
    pub fn is_capturing(&self) -> bool {
        self.capturing
    }

    /// Fixes the present contents as those that [`Keyspace::advance_capture`] will hand out.
    pub fn begin_capture(&mut self) {
        self.capturing = true;
        for (number, db) in self.databases.iter_mut().enumerate() {
            db.begin_capture(number);
        }
    }

    /// Drops what was copied. The capture must still be advanced to its end, which is now quick.
    pub fn cancel_capture(&mut self) {
        self.databases.iter_mut().chain(&mut self.retired).for_each(Database::cancel_capture);
    }

    /// Walks up to `segments` segments, and hands out what they and any writes have copied.
    pub fn advance_capture(&mut self, mut segments: usize, mut emit: impl FnMut(Batch)) {
        self.capturing = false;
        for db in self.retired.iter_mut().filter(|db| db.is_captured()).chain(&mut self.databases) {
            while segments > 0 && db.is_walking() {
                segments -= usize::from(db.len() > 0);
                db.walk_segment();
            }
            db.take_copies(BATCH_WEIGHT).map(&mut emit);
            self.capturing |= db.is_walking();
        }
    }
}

impl Index<usize> for Keyspace {
    type Output = Database;

    #[inline]
    fn index(&self, db: usize) -> &Database {
        &self.databases[db]
    }
}

impl IndexMut<usize> for Keyspace {
    #[inline]
    fn index_mut(&mut self, db: usize) -> &mut Database {
        &mut self.databases[db]
    }
}
