//! The record of refused commands and logins that `ACL LOG` shows.

use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime};

use super::{Denial, User};
use crate::commands::Command;
use crate::resp::Reply;

/// A repeat within this time and among this many of the newest entries is counted instead of added.
const REPEAT_WINDOW: Duration = Duration::from_secs(60);
const REPEAT_LOOKBACK: usize = 10;
/// Names come from clients, even from ones that have not logged in.
const MAX_NAME_LENGTH: usize = 1024;

/// Where a refused command came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Transaction,
    Script,
}

#[derive(PartialEq, Eq)]
pub struct Event {
    reason: &'static str,
    context: Context,
    object: Vec<u8>,
    user: Vec<u8>,
}

impl Event {
    pub fn denied(denial: Denial, user: &User, command: &Command, arguments: &[&[u8]], context: Context) -> Event {
        let (reason, object) = denial.object(command, arguments);
        Event { reason, context, object: shortened(object), user: shortened(user.name()) }
    }

    pub fn failed_login(user: &[u8], context: Context) -> Event {
        Event { reason: "auth", context, object: b"AUTH".into(), user: shortened(user) }
    }
}

fn shortened(name: &[u8]) -> Vec<u8> {
    name[..name.len().min(MAX_NAME_LENGTH)].into()
}

struct Entry {
    event: Event,
    id: u64,
    count: u64,
    last_seen: Instant,
    /// When it was first and last seen, in Unix milliseconds.
    times: [u64; 2],
    client_info: String,
}

#[derive(Default)]
pub struct Log {
    /// Newest first.
    entries: VecDeque<Entry>,
    next_id: u64,
}

impl Log {
    /// `client_info` is the client's line in `CLIENT LIST`; `max_length` is `acllog-max-len`.
    pub fn record(&mut self, event: Event, client_info: String, max_length: usize) {
        let is_repeat = |entry: &Entry| entry.event == event && entry.last_seen.elapsed() <= REPEAT_WINDOW;
        let index = self.entries.iter().take(REPEAT_LOOKBACK).position(is_repeat);
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let (id, count, times) = match index.and_then(|index| self.entries.remove(index)) {
            Some(earlier) => (earlier.id, earlier.count + 1, [earlier.times[0], now]),
            None => (self.next_id, 1, [now; 2]),
        };
        self.next_id = self.next_id.max(id + 1);
        self.entries.push_front(Entry { event, id, count, last_seen: Instant::now(), times, client_info });
        self.entries.truncate(max_length);
    }

    /// IDs go on, so that a reader can tell new entries from those it has seen.
    pub(super) fn clear(&mut self) {
        self.entries.clear();
    }

    pub(super) fn write(&self, count: usize, reply: &mut Reply) {
        reply.array(self.entries.len().min(count));
        for Entry { event, id, count, last_seen, times, client_info } in self.entries.iter().take(count) {
            let context = match event.context {
                Context::TopLevel => "toplevel",
                Context::Transaction => "multi",
                Context::Script => "lua",
            };
            reply.map(10);
            reply.bulk("count");
            reply.integer(*count);
            let texts = [event.reason.as_bytes(), context.as_bytes(), &event.object, &event.user];
            for (field, text) in ["reason", "context", "object", "username"].into_iter().zip(texts) {
                reply.bulk(field);
                reply.bulk(text);
            }
            reply.bulk("age-seconds");
            reply.double(last_seen.elapsed().as_millis() as f64 / 1000.0);
            reply.bulk("client-info");
            reply.bulk(client_info);
            for (field, number) in
                [("entry-id", *id), ("timestamp-created", times[0]), ("timestamp-last-updated", times[1])]
            {
                reply.bulk(field);
                reply.integer(number);
            }
        }
    }
}
