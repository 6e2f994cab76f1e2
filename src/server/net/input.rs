//! Reading from a client and running what it sent.

use super::Batch;
use super::socket::Received;
use crate::resp::{Limits, Parsed, encode_command};
use crate::server::clients::{Life, Peer};
use crate::server::run::Flow;
use crate::server::{ClientKey, Server};
use crate::store::Database;

const READ_BYTES: usize = 256 * 1024;
/// Leftover input up to this size moves in front of the next read, so that the read need not be copied behind it.
const CARRIED_BYTES: usize = 32 * 1024;
/// A client with a backlog of requests gets this much of it run in one turn.
const TURN_BYTES: usize = 2 * READ_BYTES;
/// The input that a client may pile up before it has logged in.
const UNAUTHENTICATED_INPUT: usize = 1024 * 1024;

impl Server {
    /// Reads once if there may be something to read, and runs what can be run.
    pub fn serve_client(&mut self, key: ClientKey) {
        if !self.clients.is_connected(key) {
            return;
        }
        // While the server is busy, this client's own command is what keeps it so, or the stream must wait.
        if self.busy.is_some() && (self.current == Some(key) || self.clients[key].peer == Peer::Primary) {
            return self.clients.mark_ready(key);
        }
        let mut buffer = std::mem::take(&mut self.net.read_buffer);
        buffer.resize(READ_BYTES, 0);
        let may_read = self.clients[key].peer != Peer::Primary || self.link_takes_input();
        let client = &mut self.clients[key];
        let (mut input, mut start) = (std::mem::take(&mut client.input), std::mem::take(&mut client.input_start));
        let mut carried = 0;
        if input.len() - start <= CARRIED_BYTES {
            carried = input.len() - start;
            buffer[..carried].copy_from_slice(&input[std::mem::take(&mut start)..]);
            input.clear();
        }
        let (received, ended) = if may_read { self.receive(key, &mut buffer[carried..]) } else { (0, None) };
        let count = carried + received;
        if input.is_empty() {
            let used = self.consume(key, &buffer[..count]);
            input.extend_from_slice(&buffer[used..count]);
        } else {
            input.extend_from_slice(&buffer[..count]);
            start += self.consume(key, &input[start..]);
        }
        self.net.read_buffer = buffer;
        if start == input.len() {
            (input, start) = (Vec::new(), 0);
        } else if start > input.len() / 2 {
            (input, start) = (input[start..].to_vec(), 0);
        }

        let client = &mut self.clients[key];
        if client.life == Life::Open {
            (client.input, client.input_start) = (input, start);
        }
        let limit = match client.must_log_in(&self.acl) {
            true => UNAUTHENTICATED_INPUT,
            false => self.config.client_query_buffer_limit as usize,
        };
        if client.peer != Peer::Primary && client.pending_input() > limit {
            tracing::warn!("closing {}: its requests exceed client-query-buffer-limit", client.address);
            self.stats.total.input_limit_disconnections += 1;
            self.close_client(key, "too much input");
        } else if let Some(reason) = ended {
            self.handle_end(key, &reason);
        } else if client.is_readable && may_read {
            self.clients.mark_ready(key);
        }
    }

    /// How many bytes came, and why no more will, if so.
    fn receive(&mut self, key: ClientKey, buffer: &mut [u8]) -> (usize, Option<String>) {
        let client = &mut self.clients[key];
        let Some(socket) = client.socket.as_mut().filter(|_| client.is_readable) else { return (0, None) };
        match socket.receive(buffer) {
            Ok(Received::Bytes(count, more)) => {
                client.is_readable = more;
                if count > 0 {
                    client.last_heard = self.now;
                }
                self.stats.total.input_bytes += count as u64;
                (count, None)
            }
            Ok(Received::End) => (0, Some("the other side closed the connection".into())),
            Err(error) => (0, Some(error.to_string())),
        }
    }

    fn handle_end(&mut self, key: ClientKey, reason: &str) {
        let client = &self.clients[key];
        if client.peer != Peer::Normal {
            self.close_client(key, reason);
        } else if client.wait.is_some() || !self.clients.is_ready(key) {
            // A client may shut down its own half and still wait for the replies.
            self.clients[key].is_readable = false;
            self.close_after_replies(key);
        }
    }

    /// Returns how many bytes are done with.
    fn consume(&mut self, key: ClientKey, input: &[u8]) -> usize {
        if self.clients[key].peer == Peer::Primary {
            return self.read_from_primary(key, input);
        }
        if input.is_empty() {
            return 0;
        }
        self.read_clock();
        let outer = self.current.replace(key);
        self.open_hold(key);
        let mut batch = std::mem::take(&mut self.net.batch).recycle();
        let used = self.run_requests(key, input, &mut batch);
        self.net.batch = batch.recycle();
        self.close_hold(key);
        self.current = outer;
        self.clients.mark_sending(key);
        used
    }

    fn run_requests<'a>(&mut self, key: ClientKey, input: &'a [u8], batch: &mut Batch<'a>) -> usize {
        let mut used = 0;
        while used < input.len() && self.may_run_more(key) {
            if used >= TURN_BYTES {
                self.clients.mark_ready(key);
                break;
            }
            let client = &mut self.clients[key];
            // Logging in lifts the limits, so until then requests are read one by one.
            let (limits, most) = match client.must_log_in(&self.acl) {
                true => (Limits::UNAUTHENTICATED, 1),
                false => (Limits::new(self.config.proto_max_bulk_len as usize), Database::PREFETCH_KEYS),
            };
            match batch.fill(&mut client.parser, &input[used..], limits, most) {
                Ok(None) => batch.prefetch(&self.keyspace[client.db]),
                Ok(Some(Parsed::Inline(length, words))) => {
                    if self.run_inline(key, &words) == Flow::Postponed {
                        break;
                    }
                    used += length;
                }
                Ok(Some(_)) => break,
                Err(error) => {
                    client.out.error(format!("ERR Protocol error: {error}"));
                    self.stats.count_error("ERR");
                    self.close_after_replies(key);
                }
            }
            for (args, bytes) in batch.iter() {
                if !self.may_run_more(key) || (!args.is_empty() && self.execute(key, args, bytes) == Flow::Postponed) {
                    return used;
                }
                used += bytes.len();
            }
        }
        used
    }

    fn run_inline(&mut self, key: ClientKey, words: &[Vec<u8>]) -> Flow {
        let args: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        let Some(name) = args.first() else { return Flow::Done };
        // A web page can make a browser post commands to this port; these lines give that away.
        if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
            tracing::warn!("closing {}: it sent an HTTP request", self.clients[key].address);
            self.close_client(key, "it speaks HTTP");
            return Flow::Done;
        }
        let mut bytes = Vec::new();
        encode_command(&mut bytes, &args);
        self.execute(key, &args, &bytes)
    }

    #[inline]
    fn may_run_more(&mut self, key: ClientKey) -> bool {
        let client = &self.clients[key];
        client.life == Life::Open && client.wait.is_none() && (client.unsent() < 64 * 1024 || self.has_output_room(key))
    }
}
