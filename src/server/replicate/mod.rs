//! Replication, as Redis does it on the wire.
//!
//! - [`roles`]: becoming a primary or a replica; [`handover`] is the `FAILOVER` command.
//! - [`replicas`], [`full_sync`] and [`feed`]: serving replicas, which a replica does too in a chain.
//! - [`link`], [`download`] and [`replay`]: following a primary.
//! - [`commands`], [`waits`] and [`info`]: what clients can ask.
//!
//! Invariant: the data is exactly the result of the first `offset` bytes of the stream `history.id`. So the stream
//! grows only by whole units, a replica keeps its primary's very bytes, and a server that cannot vouch for its data
//! any more takes a new ID. (Writes to a replica with `replica-read-only no` are the user's own exception.)

mod commands;
mod download;
mod feed;
mod full_sync;
mod handover;
mod info;
mod link;
mod replay;
mod replicas;
mod roles;
mod waits;

use std::time::Instant;

use ring::rand::SecureRandom;

pub use self::link::{Encryption, Upstream};
pub use self::replicas::Replica;
use super::Server;
use super::data::Position;
use crate::commands::Effects;
use crate::replication::{History, Log, ReplicationId};
use crate::resp::encode_command;

enum Role {
    /// Takes no writes and follows nobody: any server while it starts, and a managed one between orders.
    Idle,
    Primary,
    Replica(Box<link::Link>),
}

pub struct Replication {
    role: Role,
    pub history: History,
    pub log: Log,
    /// The database that the stream has selected.
    pub stream_db: usize,
    /// The offset after the last change to the data, or at the promotion. Pings do not move it.
    pub last_write: u64,
    /// As a replica it has let clients write, which leaves no trace in the stream.
    pub has_own_writes: bool,
    /// Whether some other server could share this history.
    has_history: bool,
    /// A replica that starts from here may not know `stream_db`.
    must_select: bool,
    /// Until when the backlog is kept although no replica is attached.
    backlog_needed_at: Option<Instant>,
    replicas: Vec<replicas::Replica>,
    /// The part of the stream that slow replicas need and memory no longer holds.
    spill: feed::Spill,
    full_syncs: Vec<full_sync::FullSync>,
    /// A replica has more to be sent right away.
    is_behind: bool,
    wants_acknowledgements: bool,
    last_ping: Instant,
    last_second: Instant,
    replay: replay::Replay,
    handover: Option<handover::Handover>,
    /// The primary to follow once the running transaction has ended.
    deferred_upstream: Option<Upstream>,
}

pub fn random_id() -> ReplicationId {
    let mut bytes = [0; 20];
    ring::rand::SystemRandom::new().fill(&mut bytes).expect("the system provides randomness");
    ReplicationId::from_entropy(bytes)
}

impl Replication {
    pub fn new() -> Replication {
        Replication {
            role: Role::Idle,
            history: History::new(random_id()),
            log: Log::default(),
            stream_db: 0,
            last_write: 0,
            has_own_writes: false,
            has_history: false,
            must_select: true,
            backlog_needed_at: None,
            replicas: Vec::new(),
            spill: Default::default(),
            full_syncs: Vec::new(),
            is_behind: false,
            wants_acknowledgements: false,
            last_ping: Instant::now(),
            last_second: Instant::now(),
            replay: Default::default(),
            handover: None,
            deferred_upstream: None,
        }
    }

    #[inline]
    pub fn is_primary(&self) -> bool {
        matches!(self.role, Role::Primary)
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.log.offset()
    }

    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    pub fn replicas(&self) -> &[replicas::Replica] {
        &self.replicas
    }

    /// Memory that holds stream or snapshot bytes for replicas.
    pub fn buffered_bytes(&self) -> usize {
        self.log.len()
            + self.spill.in_flight()
            + self.full_syncs.iter().map(|sync| sync.buffered_bytes()).sum::<usize>()
    }

    /// Makes replicas acknowledge at once instead of within a second.
    pub fn want_acknowledgements(&mut self) {
        self.wants_acknowledgements = true;
    }

    /// The position for a snapshot that begins now.
    pub fn mark_position(&mut self) -> Position {
        self.must_select = true;
        Position { id: self.history.id, offset: self.offset(), db: self.stream_db }
    }

    #[inline]
    pub fn append_command(&mut self, db: usize, bytes: &[u8]) {
        self.select(db);
        self.log.append(bytes);
        self.last_write = self.offset();
    }

    /// Appends a unit's effects, as a transaction if there are several. Only a primary writes the stream.
    pub fn append_unit(&mut self, effects: &Effects) {
        let (count, first) = (effects.iter().len(), effects.iter().next());
        let Some((first_db, _)) = first.filter(|_| self.is_primary()) else { return };
        if count > 1 {
            self.append_command(first_db, b"*1\r\n$5\r\nMULTI\r\n");
        }
        effects.iter().for_each(|(db, bytes)| self.append_command(db, bytes));
        if count > 1 {
            self.log.append(b"*1\r\n$4\r\nEXEC\r\n");
            self.last_write = self.offset();
        }
    }

    #[inline]
    fn select(&mut self, db: usize) {
        if self.must_select || db != self.stream_db {
            let mut command = Vec::new();
            encode_command(&mut command, &["SELECT", itoa::Buffer::new().format(db)]);
            self.log.append(&command);
            (self.stream_db, self.must_select) = (db, false);
        }
    }
}

impl Server {
    pub fn replication_tick(&mut self) {
        self.link_tick();
        let each_second = self.now.saturating_duration_since(self.replication.last_second).as_millis() >= 950;
        if each_second {
            self.replication.last_second = self.now;
            self.keep_link_alive();
            self.check_replicas();
        }
    }

    /// Applies the settings that are not simply read when needed.
    pub fn configure_replication(&mut self) {
        for replica in &self.replication.replicas {
            if let Some(socket) = &self.clients[replica.client].socket {
                socket.set_nodelay(!self.config.repl_disable_tcp_nodelay);
            }
        }
    }

    /// Goes on from `offset` of `history`, which the data now matches.
    pub fn restart_stream(&mut self, history: History, offset: u64, db: usize) {
        self.drop_replicas("the data was replaced");
        self.forget_partial_replay();
        let replication = &mut self.replication;
        (replication.history, replication.log, replication.stream_db) = (history, Log::at(offset), db);
        (replication.last_write, replication.must_select, replication.has_history) = (offset, true, true);
        replication.spill = Default::default();
        self.forget_client_offsets();
    }
}
