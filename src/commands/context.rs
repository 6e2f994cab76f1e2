//! What the server tells a command besides its arguments, and what commands leave for the server to act on.

use std::ops::Range;

use crate::resp::encode_command;
use crate::store::stream::BlockLimits;
use crate::store::{AccessClock, Kind};

/// What to do with a key or field whose time has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ExpiryMode {
    /// Delete it and tell the replicas: a primary that may write.
    #[default]
    Delete,
    /// Act as if it were gone, but keep it: a replica, or a primary whose writes are paused.
    Hide,
    /// Treat it as alive: a command from the replication stream, which will bring the deletion too.
    Ignore,
}

/// The classes of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventClass {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Expired,
    Evicted,
    Stream,
    KeyMiss,
    New,
}

/// Something that watchers, blocked clients, client caches or subscribers may care about.
pub enum Change {
    /// `modified` is false for an event that only subscribers hear of.
    Key { db: usize, key: Vec<u8>, class: EventClass, event: &'static str, modified: bool },
    /// The database was emptied, or swapped with another.
    Database { db: usize, swapped_with: Option<usize> },
}

/// A command that must wait for one of some keys.
pub struct Blocked {
    pub keys: Vec<Vec<u8>>,
    /// It is run again when one of the keys holds this type...
    pub kind: Kind,
    /// ...or, if this is set, whenever one of them changes or goes.
    pub wake_on_any_change: bool,
    /// Zero is for ever.
    pub timeout_ms: u64,
    /// The arguments to run again, if not the original ones.
    pub retry_as: Option<Vec<Vec<u8>>>,
}

#[derive(Default)]
pub struct KeyspaceStats {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub expired_fields: u64,
    pub evicted_keys: u64,
}

/// The commands to replicate for the request being run, which go out together.
#[derive(Default)]
pub struct Effects {
    bytes: Vec<u8>,
    commands: Vec<(usize, Range<usize>)>,
}

impl Effects {
    pub fn push(&mut self, db: usize, args: &[impl AsRef<[u8]>]) {
        let start = self.bytes.len();
        encode_command(&mut self.bytes, args);
        self.commands.push((db, start..self.bytes.len()));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    /// Each encoded command with its database.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (usize, &[u8])> {
        self.commands.iter().map(|(db, range)| (*db, &self.bytes[range.clone()]))
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(1 << 20);
        self.commands.clear();
        self.commands.shrink_to(1 << 12);
    }
}

/// Lives as long as the server, and is lent to each command.
#[derive(Default)]
pub struct Context {
    /// Unix milliseconds. It stands still during a command, script or transaction.
    pub now: i64,
    pub clock: AccessClock,
    pub random: fastrand::Rng,
    pub expiry: ExpiryMode,
    /// `proto-max-bulk-len`.
    pub max_string_len: usize,
    /// `stream-node-max-entries` and `stream-node-max-bytes`.
    pub stream_block_limits: BlockLimits,
    pub hll_sparse_max_bytes: usize,
    /// Whether a script is making the call.
    pub in_script: bool,
    /// False in transactions, scripts and the replication stream.
    pub may_block: bool,
    /// Whether the command was blocked and is being run again.
    pub is_retry: bool,
    /// Whether reads leave a key's idle time alone.
    pub no_touch: bool,
    /// Whether anyone wants [`Context::changes`].
    pub is_observed: bool,

    /// How many changes were ever made.
    pub dirty: u64,
    pub effects: Effects,
    pub changes: Vec<Change>,
    pub blocked: Option<Blocked>,
    pub stats: KeyspaceStats,

    /// Keys that an edit left empty, whose `del` event must follow the command's own.
    pub(super) emptied: Vec<Vec<u8>>,
    pub(super) scratch: Vec<u8>,
}
