//! The connections, and what the server remembers about each.

use std::collections::{HashMap, VecDeque};
use std::ops::{Index, IndexMut};
use std::rc::Rc;
use std::time::Instant;

use slab::Slab;

use super::Server;
use super::acl::{Acl, User};
use super::net::{Departure, Output, Socket, TOO_MANY_CLIENTS};
use super::run::{Subscriptions, Transaction, Wait, Watch};
use crate::commands::Command;
use crate::replication::Introduction;
use crate::resp::{Parser, Reply};

/// A client's place in [`Clients`]. It is reused, but not before the end of the turn in which the client closes; what
/// outlives a turn either is cleaned up in [`Server::close_client`] or goes by the client's ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientKey(pub usize);

impl ClientKey {
    /// Runs the commands of the replication stream and of the disk log. It has no socket and is never listed.
    pub const REPLAY: ClientKey = ClientKey(0);
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    Normal,
    Replica,
    Primary,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Life {
    Open,
    /// Runs nothing more, and closes once its replies are sent.
    Closing,
    Closed,
}

/// `CLIENT REPLY`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplyMode {
    On,
    Off,
    /// For this many commands, the running one included.
    Skip(u8),
}

pub struct Client {
    pub id: u64,
    pub peer: Peer,
    pub life: Life,
    pub socket: Option<Socket>,
    pub address: String,
    pub local_address: String,
    /// On loopback or the Unix socket.
    pub is_local: bool,
    /// It came through the port that leads to the primary, not to this very server.
    pub seeks_primary: bool,
    /// It came past `maxclients`, and may stay only if it logs in as the operator or a member.
    pub is_over_limit: bool,
    pub departure: Option<Departure>,
    pub connected_at: Instant,
    pub last_heard: Instant,

    /// Received, and not yet run from `input_start` on.
    pub input: Vec<u8>,
    pub input_start: usize,
    pub parser: Parser,
    /// Whether the socket may have more to read.
    pub is_readable: bool,
    pub out: Reply,
    pub output: Output,
    pub reply_mode: ReplyMode,

    pub user: Rc<User>,
    pub is_authenticated: bool,
    /// Logged in as the operator or as a fellow member.
    pub is_internal: bool,
    pub db: usize,
    pub name: Vec<u8>,
    pub library: [Vec<u8>; 2],
    pub no_touch: bool,
    pub no_evict: bool,
    pub is_monitor: bool,
    pub last_command: Option<&'static Command>,
    /// The stream's offset after this client's last write.
    pub write_offset: u64,
    pub transaction: Option<Transaction>,
    pub watch: Watch,
    pub subscriptions: Subscriptions,
    pub wait: Option<Wait>,
    pub introduction: Option<Box<Introduction>>,

    is_ready: bool,
    is_sending: bool,
}

impl Client {
    pub fn new(user: Rc<User>, is_authenticated: bool, now: Instant) -> Client {
        Client {
            id: 0,
            peer: Peer::Normal,
            life: Life::Open,
            socket: None,
            address: String::new(),
            local_address: String::new(),
            is_local: false,
            seeks_primary: false,
            is_over_limit: false,
            departure: None,
            connected_at: now,
            last_heard: now,
            input: Vec::new(),
            input_start: 0,
            parser: Parser::default(),
            is_readable: false,
            out: Reply::default(),
            output: Output::default(),
            reply_mode: ReplyMode::On,
            user,
            is_authenticated,
            is_internal: false,
            db: 0,
            name: Vec::new(),
            library: Default::default(),
            no_touch: false,
            no_evict: false,
            is_monitor: false,
            last_command: None,
            write_offset: 0,
            transaction: None,
            watch: Watch::default(),
            subscriptions: Subscriptions::default(),
            wait: None,
            introduction: None,
            is_ready: false,
            is_sending: false,
        }
    }

    /// Neither a replica nor a primary, and not logged in as the operator or a member.
    pub fn is_application(&self) -> bool {
        self.peer == Peer::Normal && !self.is_internal
    }

    #[inline]
    pub fn must_log_in(&self, acl: &Acl) -> bool {
        !self.is_authenticated && acl.default_needs_login()
    }

    /// Bytes received and not yet run, queued commands included.
    pub fn pending_input(&self) -> usize {
        self.input.len() - self.input_start + self.transaction.as_ref().map_or(0, Transaction::bytes)
    }

    pub fn unsent(&self) -> usize {
        self.output.unsent(&self.out)
    }
}

pub struct Clients {
    all: Slab<Client>,
    by_id: HashMap<u64, ClientKey>,
    next_id: u64,
    /// May have input to read or run although no event will say so.
    ready: VecDeque<ClientKey>,
    /// May have something to send.
    sending: Vec<ClientKey>,
    closed: Vec<ClientKey>,
}

impl Clients {
    pub fn new() -> Clients {
        let mut all = Slab::new();
        all.insert(Client { peer: Peer::Primary, ..Client::new(User::internal("(superuser)"), true, Instant::now()) });
        Clients {
            all,
            by_id: HashMap::new(),
            next_id: 1,
            ready: VecDeque::new(),
            sending: Vec::new(),
            closed: Vec::new(),
        }
    }

    pub fn add(&mut self, client: Client) -> ClientKey {
        let key = ClientKey(self.all.insert(Client { id: self.next_id, ..client }));
        self.by_id.insert(self.next_id, key);
        self.next_id += 1;
        key
    }

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn by_id(&self, id: u64) -> Option<ClientKey> {
        self.by_id.get(&id).copied()
    }

    pub fn is_connected(&self, key: ClientKey) -> bool {
        self.all.get(key.0).is_some_and(|client| client.socket.is_some())
    }

    pub fn iter(&self) -> impl Iterator<Item = (ClientKey, &Client)> {
        self.all.iter().filter(|(_, client)| client.socket.is_some()).map(|(key, client)| (ClientKey(key), client))
    }

    pub fn select(&self, wanted: impl Fn(&Client) -> bool) -> Vec<ClientKey> {
        self.iter().filter(|(_, client)| wanted(client)).map(|(key, _)| key).collect()
    }

    pub fn mark_ready(&mut self, key: ClientKey) {
        if !std::mem::replace(&mut self[key].is_ready, true) {
            self.ready.push_back(key);
        }
    }

    pub fn is_ready(&self, key: ClientKey) -> bool {
        self[key].is_ready
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    pub fn ready_count(&self) -> usize {
        self.ready.len()
    }

    pub fn next_ready(&mut self) -> Option<ClientKey> {
        self.ready.pop_front().inspect(|&key| self[key].is_ready = false)
    }

    #[inline]
    pub fn mark_sending(&mut self, key: ClientKey) {
        if !std::mem::replace(&mut self[key].is_sending, true) {
            self.sending.push(key);
        }
    }

    pub fn take_sending(&mut self) -> Vec<ClientKey> {
        self.sending.iter().for_each(|key| self.all[key.0].is_sending = false);
        let room = Vec::with_capacity(self.sending.len());
        std::mem::replace(&mut self.sending, room)
    }
}

impl Index<ClientKey> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, key: ClientKey) -> &Client {
        &self.all[key.0]
    }
}

impl IndexMut<ClientKey> for Clients {
    #[inline]
    fn index_mut(&mut self, key: ClientKey) -> &mut Client {
        &mut self.all[key.0]
    }
}

impl Server {
    /// Drops the connection now, with whatever was not sent.
    pub(super) fn close_client(&mut self, key: ClientKey, reason: &str) {
        let Some(mut socket) = self.detach_client(key) else { return };
        tracing::debug!("closing the connection with {}: {reason}", self.clients[key].address);
        socket.discard_input();
        match self.clients[key].peer {
            Peer::Normal => {}
            Peer::Replica => self.forget_replica(key, reason),
            Peer::Primary => self.lose_link(key, reason),
        }
    }

    /// Forgets the client, and leaves its connection open.
    pub(super) fn detach_client(&mut self, key: ClientKey) -> Option<Socket> {
        let client = &mut self.clients[key];
        let (mut socket, id) = (client.socket.take()?, client.id);
        client.life = Life::Closed;
        self.net.forget(&mut socket);
        self.clients.by_id.remove(&id);
        self.clients.closed.push(key);
        self.release_client(key);
        Some(socket)
    }

    /// Runs nothing more from the client, and closes it once its replies are out.
    pub(super) fn close_after_replies(&mut self, key: ClientKey) {
        if self.clients[key].life == Life::Open {
            self.clients[key].life = Life::Closing;
            self.release_client(key);
            self.clients.mark_sending(key);
        }
    }

    /// Takes the client out of everything that it waits for or listens to.
    pub(super) fn release_client(&mut self, key: ClientKey) {
        self.stop_waiting(key);
        self.unwatch(key);
        self.unsubscribe_from_all(key);
        self.tracking.remove_client(self.clients[key].id);
        if std::mem::take(&mut self.clients[key].is_monitor) {
            self.monitors.retain(|&monitor| monitor != key);
        }
    }

    pub(super) fn drop_closed_clients(&mut self) {
        if self.clients.closed.is_empty() {
            return;
        }
        for key in std::mem::take(&mut self.clients.closed) {
            // A transaction may have gone on to subscribe or watch after its client was closed.
            self.release_client(key);
            self.clients.all.remove(key.0);
        }
        let Clients { all, ready, sending, .. } = &mut self.clients;
        ready.retain(|key| all.contains(key.0));
        sending.retain(|key| all.contains(key.0));
    }

    /// Closes the clients that were idle too long or stayed over their output limit, and frees idle buffers.
    pub(super) fn check_clients(&mut self) {
        if !self.net.is_check_due(self.now) {
            return;
        }
        for key in self.clients.select(|client| client.peer == Peer::Normal) {
            let client = &mut self.clients[key];
            let idle = self.now.saturating_duration_since(client.last_heard);
            if idle.as_secs() >= 2 && client.out.len() == 0 {
                client.out.shrink_to(0);
            }
            let is_waiting = client.wait.is_some() || !client.subscriptions.is_empty() || client.is_monitor;
            if client.is_over_limit && self.now.saturating_duration_since(client.connected_at).as_secs() >= 1 {
                self.refuse(key, TOO_MANY_CLIENTS);
            } else if !self.config.timeout.is_zero() && idle > self.config.timeout && !is_waiting {
                self.close_client(key, "it was idle for longer than `timeout`");
            } else {
                self.enforce_output_limit(key);
            }
        }
    }
}
