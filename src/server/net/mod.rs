//! Sockets: accepting, reading requests and sending replies.
//!
//! Readiness is edge-triggered, so a client remembers that it may have more to read, and one that had its share of a
//! turn is queued as *ready* instead of starving the others.

mod batch;
mod departure;
mod input;
mod listeners;
mod output;
mod socket;

use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Interest, Poll, Token};

pub use self::batch::Batch;
pub use self::departure::Departure;
use self::listeners::Listener;
pub use self::listeners::{TOO_MANY_CLIENTS, probe_when_idle, raise_file_limit};
pub use self::output::Output;
pub use self::socket::{Received, Socket, Transport};
use super::config::Config;
use super::{ClientKey, Server};

const WAKER: Token = Token(usize::MAX);
/// Listeners have the tokens from here on; clients have their keys.
const FIRST_LISTENER: usize = usize::MAX / 2;

pub struct Network {
    poll: Poll,
    listeners: Vec<Listener>,
    /// Most requests are read here, run, and never copied.
    read_buffer: Vec<u8>,
    batch: Batch<'static>,
    /// Set when accepting failed for want of descriptors: no event will come for the connections still queued.
    accept_again: bool,
    /// The IDs of the clients that came past `maxclients`, and take up no place under it.
    over_limit: Vec<u64>,
    last_check: Instant,
}

impl Network {
    pub fn bind(config: &Config) -> anyhow::Result<Network> {
        let poll = Poll::new()?;
        let mut listeners = listeners::bind_all(config)?;
        for (number, listener) in listeners.iter_mut().enumerate() {
            poll.registry().register(listener.source(), Token(FIRST_LISTENER + number), Interest::READABLE)?;
        }
        let (read_buffer, batch, over_limit) = Default::default();
        Ok(Network { poll, listeners, read_buffer, batch, accept_again: false, over_limit, last_check: Instant::now() })
    }

    pub fn waker(&self) -> io::Result<mio::Waker> {
        mio::Waker::new(self.poll.registry(), WAKER)
    }

    pub fn forget(&self, socket: &mut Socket) {
        // Closing would do this too, but not while another descriptor for the socket is open.
        let _ = self.poll.registry().deregister(socket.source());
    }

    /// True about once a second.
    pub fn is_check_due(&mut self, now: Instant) -> bool {
        let due = now.saturating_duration_since(self.last_check) >= Duration::from_millis(950);
        if due {
            self.last_check = now;
        }
        due
    }
}

impl Server {
    pub fn handle_events(&mut self, events: &mut Events, timeout: Duration) -> io::Result<()> {
        match self.net.poll.poll(events, Some(timeout)) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => self.read_clock(),
        }
        if std::mem::take(&mut self.net.accept_again) {
            (0..self.net.listeners.len()).for_each(|number| self.accept_all(number));
        }
        for event in events.iter().filter(|event| event.token() != WAKER) {
            let key = ClientKey(event.token().0);
            if let Some(number) = key.0.checked_sub(FIRST_LISTENER) {
                self.accept_all(number);
            } else if self.clients.is_connected(key) {
                self.clients.mark_sending(key);
                let client = &mut self.clients[key];
                client.output.is_stalled &= !(event.is_writable() || event.is_error() || event.is_write_closed());
                if let Some(socket) = client.socket.as_mut().filter(|_| event.is_read_closed() || event.is_error()) {
                    socket.expect_end();
                }
                if event.is_readable() || event.is_read_closed() || event.is_error() {
                    client.is_readable = true;
                    self.clients.mark_ready(key);
                }
            }
        }
        // Every event is noted before any command runs: a long script serves the rest of the queue from within.
        for _ in 0..self.clients.ready_count() {
            let Some(key) = self.clients.next_ready() else { break };
            self.serve_client(key);
        }
        Ok(())
    }
}
