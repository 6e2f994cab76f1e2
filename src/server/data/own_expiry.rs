//! Expiry on a writable replica. Its primary deletes the primary's keys, but knows nothing of those written here.

use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;

use crate::store::{Collection, Keyspace, Value, ValueRef};

/// A database's number and a key in it.
type Place = (usize, Rc<[u8]>);

/// The keys that the replica's own clients have changed, with when each next has something to expire.
#[derive(Default)]
pub struct OwnExpiry {
    times: HashMap<Place, i64>,
    by_time: BTreeSet<(i64, Place)>,
}

impl OwnExpiry {
    /// Takes note of what the key holds now, which may be nothing.
    pub fn note(&mut self, keyspace: &Keyspace, db: usize, key: &[u8]) {
        let place = (db, Rc::from(key));
        if let Some(time) = self.times.remove(&place) {
            self.by_time.remove(&(time, place.clone()));
        }
        let Some(entry) = keyspace[db].find(key).map(|found| keyspace[db].entry(found)) else { return };
        let of_a_field = if let ValueRef::Shared(Value::Hash(hash)) = entry.value { hash.next_expiry() } else { None };
        if let Some(time) = entry.expires_at.into_iter().chain(of_a_field).min() {
            self.times.insert(place.clone(), time);
            self.by_time.insert((time, place));
        }
    }

    /// Follows the keys of a database that was emptied, or swapped with `other`.
    pub fn note_database(&mut self, keyspace: &Keyspace, db: usize, other: Option<usize>) {
        let moved: Vec<_> = self.times.extract_if(|(at, _), _| *at == db || Some(*at) == other).collect();
        for (place, time) in &moved {
            self.by_time.remove(&(*time, place.clone()));
        }
        let Some(other) = other else { return };
        for ((at, key), _) in moved {
            self.note(keyspace, if at == db { other } else { db }, &key);
        }
    }

    /// A key with something that expired before `now`.
    pub fn next_due(&self, now: i64) -> Option<Place> {
        self.by_time.first().filter(|(time, _)| *time < now).map(|(_, place)| place.clone())
    }
}
