//! Sending replies: holding back those that are not yet safe, and bounding those that a client does not read.
//!
//! A *hold* marks a place in a client's replies, with the offsets that must be confirmed by replicas (in Quorum mode)
//! and stored on disk before anything from there on may leave. Commands keep running behind a hold, so a pipeline
//! loses no speed to it.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::time::Instant;

use super::Socket;
use crate::resp::Reply;
use crate::server::clients::{Life, Peer};
use crate::server::{ClientKey, Server};

/// With no limit configured, a client's requests wait while it has this much unread.
const DEFAULT_ROOM: usize = 256 * 1024 * 1024;
const MIN_ROOM: usize = 4 * 1024 * 1024;
const UNAUTHENTICATED_ROOM: usize = 64 * 1024;
/// One client gets this much sent in a turn.
const TURN_BYTES: usize = 2 * 1024 * 1024;
const MAX_SLICES: usize = 256;
const KEPT_CAPACITY: usize = 1024 * 1024;

#[derive(Clone, Copy, Default)]
struct Hold {
    position: usize,
    replicated: u64,
    stored: u64,
}

#[derive(Default)]
pub struct Output {
    /// How much of the reply buffer is out.
    pub sent: usize,
    /// The socket was full, and has not said otherwise since.
    pub is_stalled: bool,
    /// Whether a command since the hold was opened looked at the data.
    pub saw_data: bool,
    /// Whether one was a write. Even one that changed nothing confirms what it found.
    pub saw_write: bool,
    /// The client's protocol while its reply buffer is swapped for a script's.
    pub own_resp3: Option<bool>,
    holds: VecDeque<Hold>,
    /// Where the replies of the running requests begin.
    opened: Option<usize>,
    /// Messages for a client whose own command is running; they must not land inside its reply.
    deferred: Vec<u8>,
    is_throttled: bool,
    over_soft_limit_since: Option<Instant>,
}

impl Output {
    #[inline]
    pub fn unsent(&self, out: &Reply) -> usize {
        // While a script calls a command, `out` is the script's own buffer.
        out.len().saturating_sub(self.sent) + self.deferred.len()
    }

    pub fn is_held(&self) -> bool {
        !self.holds.is_empty()
    }

    /// Whether some reply waits for replicas to confirm more than `confirmed`.
    pub fn is_held_beyond(&self, confirmed: u64) -> bool {
        self.holds.back().is_some_and(|hold| hold.replicated > confirmed)
    }

    #[inline]
    pub fn release_deferred(&mut self, out: &mut Reply) {
        if !self.deferred.is_empty() {
            out.raw(&std::mem::take(&mut self.deferred));
        }
    }
}

fn send_part(socket: &mut Socket, out: &Reply, positions: Range<usize>) -> io::Result<usize> {
    if out.is_contiguous() {
        return socket.send(&[IoSlice::new(&out.bytes()[positions])]);
    }
    socket.send(&out.slices(positions).take(MAX_SLICES).map(IoSlice::new).collect::<Vec<_>>())
}

impl Server {
    /// Comes before running commands for a client.
    pub fn open_hold(&mut self, key: ClientKey) {
        let client = &mut self.clients[key];
        let hard = self.config.client_output_buffer_limit.normal.hard as usize;
        if hard > 0 && client.peer == Peer::Normal && client.subscriptions.is_empty() {
            // One command can ask for gigabytes, so the limit must stop its reply as it grows.
            client.out.set_ceiling(Some(client.output.sent + hard));
        }
        client.output.opened = Some(client.out.len());
        (client.output.saw_data, client.output.saw_write) = (false, false);
    }

    /// Holds the replies written since [`Server::open_hold`], if they are not safe to send yet.
    pub fn close_hold(&mut self, key: ClientKey) {
        if self.clients[key].out.is_overflowing() {
            self.enforce_output_limit(key);
        }
        let (confirmed, stored) = self.safe_offsets();
        let client = &mut self.clients[key];
        client.out.set_ceiling(None);
        let Some(position) = client.output.opened.take() else { return };
        let last = client.output.holds.back().copied().unwrap_or_default();
        let hold = Hold {
            position,
            replicated: if client.output.saw_data { self.replication.last_write } else { last.replicated },
            // Only writers wait for the disk: one that is full must not stop reads.
            stored: if client.output.saw_write { self.replication.last_write } else { last.stored },
        };
        if hold.replicated > confirmed.max(last.replicated) || hold.stored > stored.max(last.stored) {
            client.output.holds.push_back(hold);
        }
    }

    fn safe_offsets(&self) -> (u64, u64) {
        let confirmed = self.managed.as_ref().and_then(|managed| managed.release_limit());
        (confirmed.unwrap_or(u64::MAX), self.disk.safe_offset())
    }

    /// Closes the clients with replies that can no longer be confirmed. An error would claim that nothing happened.
    pub fn close_unconfirmed_clients(&mut self) {
        let (confirmed, _) = self.safe_offsets();
        for key in self.clients.select(|client| client.output.is_held_beyond(confirmed)) {
            self.close_client(key, "its writes could not be confirmed");
        }
    }

    /// Sends a client something that it did not just ask for.
    pub fn push_to(&mut self, key: ClientKey, write: impl FnOnce(&mut Reply)) {
        let client = &mut self.clients[key];
        // It may have been a monitor or a subscriber before, but now it gets the stream and nothing else.
        if client.peer == Peer::Replica {
            return;
        }
        if self.current == Some(key) {
            let mut message = Reply::new(client.output.own_resp3.unwrap_or(client.out.is_resp3()));
            write(&mut message);
            client.output.deferred.extend_from_slice(message.bytes());
        } else {
            write(&mut client.out);
        }
        self.clients.mark_sending(key);
        if self.clients[key].unsent() > 0 {
            self.enforce_output_limit(key);
        }
    }

    fn output_room(&self, key: ClientKey) -> usize {
        match self.config.maxmemory {
            _ if self.clients[key].must_log_in(&self.acl) => UNAUTHENTICATED_ROOM,
            0 => DEFAULT_ROOM,
            limit => (limit as usize / 8).clamp(MIN_ROOM, DEFAULT_ROOM),
        }
    }

    /// Whether the client may run another command; if not, it goes on once it has read enough.
    pub(super) fn has_output_room(&mut self, key: ClientKey) -> bool {
        self.enforce_output_limit(key);
        let is_full = self.config.client_output_buffer_limit.normal.hard == 0
            && self.clients[key].unsent() > self.output_room(key)
            && self.clients[key].peer == Peer::Normal;
        self.clients[key].output.is_throttled = is_full;
        !is_full && self.clients.is_connected(key)
    }

    pub fn enforce_output_limit(&mut self, key: ClientKey) {
        let (room, limits, client) =
            (self.output_room(key), &self.config.client_output_buffer_limit, &mut self.clients[key]);
        if client.peer != Peer::Normal || client.socket.is_none() {
            return;
        }
        let limit = if client.subscriptions.is_empty() { &limits.normal } else { &limits.pubsub };
        // A monitor cannot be slowed down by holding back its requests.
        let hard = if limit.hard == 0 && client.is_monitor { room as u64 } else { limit.hard };
        let unsent = client.unsent() as u64;
        let since = &mut client.output.over_soft_limit_since;
        *since = (limit.soft > 0 && unsent >= limit.soft).then(|| since.unwrap_or(self.now));
        let too_long = since.is_some_and(|since| self.now.saturating_duration_since(since) > limit.soft_time);
        if too_long || (hard > 0 && unsent >= hard) || client.out.is_overflowing() {
            tracing::warn!("closing {}: its {unsent} unread bytes exceed client-output-buffer-limit", client.address);
            self.stats.total.output_limit_disconnections += 1;
            self.close_client(key, "too much output");
        }
    }

    pub fn send_replies(&mut self) {
        let (confirmed, stored) = self.safe_offsets();
        for key in self.clients.take_sending() {
            let output = &mut self.clients[key].output;
            while output.holds.pop_front_if(|hold| hold.replicated <= confirmed && hold.stored <= stored).is_some() {}
            // The client whose script is running has half-written replies.
            let is_running = output.opened.is_some();
            if is_running || !output.holds.is_empty() {
                self.clients.mark_sending(key);
            }
            if !is_running {
                self.send_to(key);
            }
        }
    }

    /// Sends what is not held; returns whether the buffer is now empty.
    pub fn send_to(&mut self, key: ClientKey) -> bool {
        if self.clients[key].departure.is_some() {
            self.depart_if_done(key);
        }
        let room = self.output_room(key);
        let client = &mut self.clients[key];
        let Some(socket) = &mut client.socket else { return false };
        let (out, output) = (&mut client.out, &mut client.output);
        let sendable = output.holds.front().map_or(out.len(), |hold| hold.position);
        let (before, end) = (output.sent, sendable.min(output.sent + TURN_BYTES));
        let mut result = socket.flush();
        while output.sent < end && !output.is_stalled && result.is_ok() {
            result = send_part(socket, out, output.sent..end).and_then(|count| {
                output.sent += count;
                output.is_stalled = count == 0;
                socket.flush()
            });
        }
        self.stats.total.output_bytes += (output.sent - before) as u64;
        let has_more = output.sent < sendable && !output.is_stalled;
        if output.sent > 0 && output.sent >= out.len() / 2 {
            let discarded = out.discard(output.sent);
            output.holds.iter_mut().for_each(|hold| hold.position -= discarded);
            output.sent -= discarded;
            if out.len() == 0 {
                out.shrink_to(KEPT_CAPACITY);
            }
        }
        let is_done = out.len() == 0 && matches!(result, Ok(true));
        let may_resume = output.is_throttled && out.len() - output.sent <= room / 2;
        output.is_throttled &= !may_resume;
        match result {
            Err(error) => self.close_client(key, &error.to_string()),
            Ok(_) if is_done && client.life == Life::Closing => self.close_client(key, "it is done"),
            Ok(_) if has_more || may_resume => {
                self.clients.mark_sending(key);
                self.clients.mark_ready(key);
            }
            Ok(_) if !is_done => self.enforce_output_limit(key),
            Ok(_) => {}
        }
        is_done
    }
}
