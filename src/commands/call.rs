//! One command being run: its arguments, its reply, and its way to the keys.

use std::ops::Deref;
use std::sync::Arc;

use super::context::{Blocked, Change, Context, EventClass, ExpiryMode};
use super::{Error, Outcome};
use crate::resp::Reply;
use crate::store::{Collection, Database, Entry, Found, Keyspace, Kind, Value, ValueRef};

pub struct Call<'a> {
    /// The command's name comes first. The arity has been checked.
    pub args: &'a [&'a [u8]],
    pub out: &'a mut Reply,
    pub keyspace: &'a mut Keyspace,
    pub context: &'a mut Context,
    /// The database that the methods here work on.
    pub db: usize,
    changed: bool,
    rewritten: bool,
}

/// A collection as it was when read. Drop it before editing the same key, or the edit must copy.
pub enum View<T> {
    Unpacked(T),
    Shared(Arc<T>),
}

impl<T: Default> Default for View<T> {
    fn default() -> Self {
        View::Unpacked(T::default())
    }
}

impl<T> Deref for View<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match self {
            View::Unpacked(value) => value,
            View::Shared(value) => value,
        }
    }
}

/// What becomes of the expiry time of a key that is overwritten.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ttl {
    Clear,
    Keep,
    At(i64),
}

impl<'a> Call<'a> {
    #[inline]
    pub fn new(
        args: &'a [&'a [u8]],
        out: &'a mut Reply,
        keyspace: &'a mut Keyspace,
        context: &'a mut Context,
        db: usize,
    ) -> Call<'a> {
        Call { args, out, keyspace, context, db, changed: false, rewritten: false }
    }

    /// Whether replicas need the command just as it was sent.
    #[inline]
    pub fn replicates_verbatim(&self) -> bool {
        self.changed && !self.rewritten
    }

    /// Unix milliseconds.
    #[inline]
    pub fn now(&self) -> i64 {
        self.context.now
    }

    /// Whether the command comes from a primary or from the disk log, and so must be applied without question.
    pub fn is_replayed(&self) -> bool {
        self.context.expiry == ExpiryMode::Ignore
    }

    /// Whether a time that this command sets means "delete now". A replica stores the time and waits for its primary.
    pub fn is_past(&self, time: i64) -> bool {
        time <= self.now() && !self.is_replayed()
    }

    #[inline]
    pub fn database(&self) -> &Database {
        &self.keyspace[self.db]
    }

    // Finding keys

    /// Finds a live key without counting that as a use of it.
    #[inline]
    pub fn peek(&mut self, key: &[u8]) -> Option<Found> {
        self.find_live(key, self.context.expiry == ExpiryMode::Delete)
    }

    /// Finds a live key in order to read it.
    #[inline]
    pub fn find(&mut self, key: &[u8]) -> Option<Found> {
        self.inspect(key).inspect(|&found| self.touch(found))
    }

    /// Finds a live key in order to read about it: a hit or a miss, but not a use.
    #[inline]
    pub fn inspect(&mut self, key: &[u8]) -> Option<Found> {
        let Some(found) = self.peek(key) else {
            self.context.stats.misses += 1;
            self.notify(key, EventClass::KeyMiss, "keymiss");
            return None;
        };
        self.context.stats.hits += 1;
        Some(found)
    }

    /// Finds a live key in order to change or replace it.
    #[inline]
    pub fn find_for_write(&mut self, key: &[u8]) -> Option<Found> {
        self.find_live(key, true).inspect(|&found| self.touch(found))
    }

    #[inline]
    pub fn has_expired(&self, expires_at: Option<i64>) -> bool {
        expires_at.is_some_and(|time| time < self.now() && !self.is_replayed())
    }

    #[inline]
    fn find_live(&mut self, key: &[u8], delete_expired: bool) -> Option<Found> {
        let found = self.database().find(key)?;
        if !self.has_expired(self.database().expiry(found)) {
            return Some(found);
        }
        if delete_expired {
            self.context.stats.expired_keys += 1;
            self.discard(key, found, EventClass::Expired, "expired");
        }
        None
    }

    #[inline]
    fn touch(&mut self, found: Found) {
        if !self.context.no_touch {
            let db = &mut self.keyspace[self.db];
            db.set_access(found, self.context.clock.touched(db.access(found), &mut self.context.random));
        }
    }

    /// The type of a live key, for a command that is about to write.
    pub fn kind_of(&mut self, key: &[u8]) -> Option<Kind> {
        self.peek(key).map(|found| self.database().entry(found).value.kind())
    }

    // Strings

    /// Runs `read` on the string at `key`, with the reply at hand.
    #[inline]
    pub fn read_string<R>(&mut self, key: &[u8], read: impl FnOnce(Option<&[u8]>, &mut Reply) -> R) -> Outcome<R> {
        let Some(found) = self.find(key) else { return Ok(read(None, self.out)) };
        let bytes = self.keyspace[self.db].entry(found).value.as_string().ok_or(Error::WRONG_TYPE)?;
        Ok(read(Some(bytes), self.out))
    }

    /// Replies with the string at `key`, or with null.
    #[inline]
    pub fn reply_with_string(&mut self, key: &[u8]) -> Outcome {
        match self.find(key).map(|found| self.keyspace[self.db].entry(found).value) {
            None => self.out.null(),
            Some(ValueRef::String(bytes)) => self.out.bulk(bytes),
            Some(ValueRef::Shared(Value::String(bytes))) => self.out.shared_bulk(bytes),
            Some(_) => return Err(Error::WRONG_TYPE),
        }
        Ok(())
    }

    /// Changes the string at `key`, keeping its expiry time. A missing key starts empty, and is created unless `edit`
    /// fails. An `edit` that fails must leave the bytes as they were.
    pub fn edit_string<R>(&mut self, key: &[u8], edit: impl FnOnce(&mut Vec<u8>) -> Outcome<R>) -> Outcome<R> {
        let found = self.find_for_write(key);
        let inline = match found.map(|found| (found, self.keyspace[self.db].entry(found).value)) {
            None => &[],
            Some((_, ValueRef::String(bytes))) => bytes,
            Some((found, _)) => {
                let edited = self.keyspace[self.db].edit_shared(found, |value| match value {
                    Value::String(bytes) => edit(Arc::make_mut(bytes)),
                    _ => Err(Error::WRONG_TYPE),
                });
                return edited.unwrap_or(Err(Error::WRONG_TYPE));
            }
        };
        let mut bytes = std::mem::take(&mut self.context.scratch);
        inline.clone_into(&mut bytes);
        let result = edit(&mut bytes)?;
        if bytes.len() > 16 * 1024 {
            self.put_at(found, key, ValueRef::Shared(&Value::String(Arc::new(bytes))), Ttl::Keep);
        } else {
            self.put_at(found, key, ValueRef::String(&bytes), Ttl::Keep);
            self.context.scratch = bytes;
        }
        Ok(result)
    }

    // Collections

    #[inline]
    pub fn read<T: Collection>(&mut self, key: &[u8]) -> Outcome<Option<View<T>>> {
        self.find(key).map(|found| self.view(found)).transpose()
    }

    /// Like [`Call::read`], where a missing key is as good as an empty collection.
    #[inline]
    pub fn read_or_empty<T: Collection>(&mut self, key: &[u8]) -> Outcome<View<T>> {
        self.read(key).map(Option::unwrap_or_default)
    }

    /// Like [`Call::read`], for a write command: it counts as neither a hit nor a miss.
    pub fn read_for_write<T: Collection>(&mut self, key: &[u8]) -> Outcome<Option<View<T>>> {
        self.find_for_write(key).map(|found| self.view(found)).transpose()
    }

    #[inline]
    pub fn view<T: Collection>(&self, found: Found) -> Outcome<View<T>> {
        match self.database().entry(found).value {
            ValueRef::Packed(kind, bytes) if kind == T::KIND => Ok(View::Unpacked(T::from_packed(bytes))),
            ValueRef::Shared(value) => T::of(value).cloned().map(View::Shared).ok_or(Error::WRONG_TYPE),
            _ => Err(Error::WRONG_TYPE),
        }
    }

    /// Changes the collection at `key`, if there is one. The key is deleted if that leaves it vacant, and the `del`
    /// event then follows the next [`Call::changed`] for it.
    #[inline]
    pub fn edit<T: Collection, R>(
        &mut self,
        key: &[u8],
        edit: impl FnOnce(&mut T, &mut Reply) -> R,
    ) -> Outcome<Option<R>> {
        self.find_for_write(key).map(|found| self.edit_at(Some(found), key, edit)).transpose()
    }

    /// Like [`Call::edit`], but a missing key starts as `T::default()`, and is created unless it stays vacant.
    #[inline]
    pub fn edit_or_create<T: Collection, R>(
        &mut self,
        key: &[u8],
        edit: impl FnOnce(&mut T, &mut Reply) -> R,
    ) -> Outcome<R> {
        let found = self.find_for_write(key);
        self.edit_at(found, key, edit)
    }

    fn edit_at<T: Collection, R>(
        &mut self,
        found: Option<Found>,
        key: &[u8],
        edit: impl FnOnce(&mut T, &mut Reply) -> R,
    ) -> Outcome<R> {
        let db = &mut self.keyspace[self.db];
        let mut small = match found.map(|found| (found, db.entry(found).value)) {
            None => T::default(),
            Some((_, ValueRef::Packed(kind, bytes))) if kind == T::KIND => T::from_packed(bytes),
            Some((found, _)) => {
                let edited = db.edit_shared(found, |value| {
                    let value = Arc::make_mut(T::of_mut(value)?);
                    Some((edit(value, self.out), value.is_vacant()))
                });
                let (result, vacant) = edited.flatten().ok_or(Error::WRONG_TYPE)?;
                if vacant {
                    self.remove_emptied(key, found);
                }
                return Ok(result);
            }
        };
        let result = edit(&mut small, self.out);
        match (small.is_vacant(), found, small.packed()) {
            (true, Some(found), _) => self.remove_emptied(key, found),
            (true, None, _) => {}
            (false, _, Some(bytes)) => self.put_at(found, key, ValueRef::Packed(T::KIND, bytes), Ttl::Keep),
            (false, _, None) => self.put_at(found, key, ValueRef::Shared(&small.into_value()), Ttl::Keep),
        }
        Ok(result)
    }

    fn remove_emptied(&mut self, key: &[u8], found: Found) {
        self.keyspace[self.db].remove(found);
        if self.context.is_observed {
            self.context.emptied.push(key.to_vec());
        }
    }

    // Whole keys

    /// Makes `key` hold `value`, whatever it held. A collection must not be vacant.
    #[inline]
    pub fn put(&mut self, key: &[u8], value: ValueRef<'_>, ttl: Ttl) {
        let found = self.find_for_write(key);
        self.put_at(found, key, value, ttl);
    }

    /// Like [`Call::put`], given the result of [`Call::find_for_write`].
    #[inline]
    pub fn put_at(&mut self, found: Option<Found>, key: &[u8], value: ValueRef<'_>, ttl: Ttl) {
        let db = &mut self.keyspace[self.db];
        let expires_at = match ttl {
            Ttl::Clear => None,
            Ttl::Keep => found.and_then(|found| db.expiry(found)),
            Ttl::At(time) => Some(time),
        };
        let access = found.map_or_else(|| self.context.clock.fresh(), |found| db.access(found));
        db.put(found, Entry { key, value, expires_at }, access);
        if found.is_none() {
            self.notify(key, EventClass::New, "new");
        }
    }

    /// Stores the result of a `...STORE` command and reports the change; a vacant result deletes the key.
    pub fn store<T: Collection>(&mut self, key: &[u8], value: T, class: EventClass, event: &'static str) {
        if !value.is_vacant() {
            self.put(key, ValueRef::Shared(&value.into_value()), Ttl::Clear);
            self.changed(key, class, event);
        } else if self.remove(key) {
            self.changed(key, EventClass::Generic, "del");
        }
    }

    /// Returns whether the key was there.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.find_live(key, true).map(|found| self.keyspace[self.db].remove(found)).is_some()
    }

    /// Deletes a key on the server's own account, whatever the command goes on to do.
    pub fn discard(&mut self, key: &[u8], found: Found, class: EventClass, event: &'static str) {
        self.keyspace[self.db].remove(found);
        self.replicate_besides(&[b"DEL", key]);
        self.changed_besides(key, class, event);
    }

    // Telling the rest of the server

    /// Reports that the command changed `key`: it will be replicated, and watchers, blocked clients and subscribers
    /// to `event` hear of it. An empty `event` is not published.
    #[inline]
    pub fn changed(&mut self, key: &[u8], class: EventClass, event: &'static str) {
        self.changed_quietly();
        self.changed_besides(key, class, event);
    }

    /// Like [`Call::changed`] for a number of elements, each of which counts towards `save`. None is no change.
    #[inline]
    pub fn changed_many(&mut self, key: &[u8], class: EventClass, event: &'static str, elements: usize) {
        if elements > 0 {
            self.changed(key, class, event);
            self.context.dirty += elements as u64 - 1;
        }
    }

    /// Reports a change that must be saved and replicated but that no other client hears of.
    #[inline]
    pub fn changed_quietly(&mut self) {
        self.changed = true;
        self.context.dirty += 1;
    }

    /// Like [`Call::changed`] for a change that is not the command's doing, such as expiry: it does not make the
    /// command itself replicate.
    #[inline]
    pub fn changed_besides(&mut self, key: &[u8], class: EventClass, event: &'static str) {
        if self.context.is_observed {
            self.record(key, class, event, true);
            if let Some(at) = self.context.emptied.iter().position(|emptied| emptied == key) {
                self.context.emptied.swap_remove(at);
                self.record(key, EventClass::Generic, "del", false);
            }
        }
    }

    /// Publishes a keyspace event and nothing more.
    #[inline]
    pub fn notify(&mut self, key: &[u8], class: EventClass, event: &'static str) {
        if self.context.is_observed {
            self.record(key, class, event, false);
        }
    }

    fn record(&mut self, key: &[u8], class: EventClass, event: &'static str, modified: bool) {
        self.context.changes.push(Change::Key { db: self.db, key: key.to_vec(), class, event, modified });
    }

    /// Sends this to replicas in place of the command. Several calls add up, and go out as one transaction.
    pub fn replicate(&mut self, args: &[&[u8]]) {
        self.rewritten = true;
        self.replicate_besides(args);
    }

    /// Sends this to replicas ahead of the command, which still replicates if it changes something.
    pub fn replicate_besides(&mut self, args: &[&[u8]]) {
        if !self.is_replayed() {
            self.context.effects.push(self.db, args);
        }
    }

    // Blocking

    /// Waits until one of `keys` holds a `kind`, then runs the command again; on timeout the reply is a null array.
    /// Where blocking is not allowed, that reply is given at once. The returned request can be adjusted.
    pub fn block(&mut self, keys: &[&[u8]], kind: Kind, timeout_ms: u64) -> Option<&mut Blocked> {
        if !self.context.may_block {
            self.out.null_array();
            return None;
        }
        let keys = keys.iter().map(|key| key.to_vec()).collect();
        Some(self.context.blocked.insert(Blocked { keys, kind, wake_on_any_change: false, timeout_ms, retry_as: None }))
    }
}
