//! The record of refused commands and logins that `ACL LOG` shows.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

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
    count: u64,
    last_seen: Instant,
    client_info: String,
}

/// Newest first.
#[derive(Default)]
pub struct Log(VecDeque<Entry>);

impl Log {
    /// `client_info` is the client's line in `CLIENT LIST`; `max_length` is `acllog-max-len`.
    pub fn record(&mut self, event: Event, client_info: String, max_length: usize) {
        let is_repeat = |entry: &Entry| entry.event == event && entry.last_seen.elapsed() <= REPEAT_WINDOW;
        let earlier = self.0.iter().take(REPEAT_LOOKBACK).position(is_repeat).and_then(|index| self.0.remove(index));
        let count = earlier.map_or(0, |entry| entry.count) + 1;
        self.0.push_front(Entry { event, count, last_seen: Instant::now(), client_info });
        self.0.truncate(max_length);
    }

    pub(super) fn write(&self, count: usize, reply: &mut Reply) {
        reply.array(self.0.len().min(count));
        for Entry { event, count, last_seen, client_info } in self.0.iter().take(count) {
            let context = match event.context {
                Context::TopLevel => "toplevel",
                Context::Transaction => "multi",
                Context::Script => "lua",
            };
            reply.map(7);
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
        }
    }
}
