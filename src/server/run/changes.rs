//! Passing on what commands changed to watchers, blocked clients, client caches and keyspace subscribers.

use crate::commands::{Change, EventClass};
use crate::server::{ClientKey, Server};

impl Server {
    /// Commands record their changes only while someone could care.
    #[inline]
    pub fn refresh_observers(&mut self) {
        self.context.is_observed = !self.watchers.is_empty()
            || self.blocking.has_keys()
            || self.tracking.is_active()
            || self.takes_own_writes()
            || (self.config.notify_keyspace_events.is_on() && !self.channels.is_empty());
    }

    /// Whether this is a writable replica, and not applying its primary's stream just now.
    #[inline]
    fn takes_own_writes(&self) -> bool {
        !self.config.replica_read_only && !self.replication.is_primary() && self.current != Some(ClientKey::REPLAY)
    }

    #[inline]
    pub fn deliver_changes(&mut self) {
        if !self.context.changes.is_empty() {
            let mut changes = std::mem::take(&mut self.context.changes);
            // One message says it all, however many databases were replaced.
            if changes.iter().any(|change| matches!(change, Change::Database { .. })) {
                self.tracking.everything_changed();
            }
            changes.drain(..).for_each(|change| self.deliver(change));
            changes.shrink_to(1024);
            self.context.changes = changes;
        }
    }

    fn deliver(&mut self, change: Change) {
        match change {
            Change::Key { db, key, class, event, modified } => {
                if modified {
                    self.touch_watchers(db, &key, class == EventClass::Expired);
                    self.blocking.signal(db, &key);
                    // A client that asked not to hear of its own changes did not cause these.
                    let is_own = !matches!(class, EventClass::Expired | EventClass::Evicted);
                    let by = self.current.filter(|_| is_own).map(|client| self.clients[client].id);
                    self.tracking.key_changed(&key, by);
                    if self.takes_own_writes() {
                        self.upkeep.own_expiry.note(&self.keyspace, db, &key);
                    }
                }
                if !event.is_empty() && self.config.notify_keyspace_events.publishes(class) {
                    self.publish_event(db, &key, event);
                }
            }
            Change::Database { db, swapped_with } => {
                for db in [db].into_iter().chain(swapped_with) {
                    self.touch_all_watchers(db);
                    self.blocking.signal_all(db);
                }
                self.upkeep.own_expiry.note_database(&self.keyspace, db, swapped_with);
            }
        }
    }

    fn publish_event(&mut self, db: usize, key: &[u8], event: &str) {
        if self.config.notify_keyspace_events.by_key() {
            self.publish(&[format!("__keyspace@{db}__:").as_bytes(), key].concat(), event.as_bytes());
        }
        if self.config.notify_keyspace_events.by_event() {
            self.publish(format!("__keyevent@{db}__:{event}").as_bytes(), key);
        }
    }

    pub fn send_invalidations(&mut self) {
        for message in self.tracking.take_messages(self.config.tracking_table_max_keys) {
            let Some(owner) = self.clients.by_id(message.client) else { continue };
            let Some(tracker) = self.tracking.tracker(message.client) else { continue };
            let redirect = tracker.redirect;
            let Some(target) = redirect.map_or(Some(owner), |id| self.clients.by_id(id)) else {
                tracker.redirect_is_broken = true;
                if self.clients[owner].out.is_resp3() {
                    self.push_to(owner, |out| {
                        out.push(2);
                        out.bulk("tracking-redir-broken");
                        out.integer(redirect.unwrap_or(0));
                    });
                }
                continue;
            };
            let client = &self.clients[target];
            // RESP2 has no pushes, so there the message can only go to another connection that is subscribed.
            let heading: &[&str] = match client.out.is_resp3() {
                true => &["invalidate"],
                false if redirect.is_some() && !client.subscriptions.is_empty() => &["message", "__redis__:invalidate"],
                false => continue,
            };
            self.push_to(target, |out| {
                out.push(heading.len() + 1);
                heading.iter().for_each(|word| out.bulk(word));
                match &message.keys {
                    Some(keys) => out.bulks(keys),
                    None => out.null(),
                }
            });
        }
    }
}
