//! The record: the one authority on who leads a store, who counts, and under what rule.
//!
//! It changes only by compare-and-swap, and only then is it sent to members. The record is itself the order: a member
//! finds its own run ID in it and leads, follows or stays fenced accordingly. A record that names a process was
//! written after that process started, so no late or repeated message can give a restarted member an outdated role.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The version of the record and of every control message. Fields may be added within a version if they have defaults.
pub const FORMAT: u32 = 1;

/// Names a [`Seat`] within one record.
pub type SeatId = u32;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub format: u32,
    /// Rises with every change.
    #[serde(deserialize_with = "super::wire::count")]
    pub revision: u64,
    /// Rises with every election. An epoch has at most one primary process.
    #[serde(deserialize_with = "super::wire::count")]
    pub epoch: u64,
    pub phase: Phase,
    #[serde(default)]
    pub seats: Vec<Seat>,
    /// The primary obeys the last rule. Earlier ones stay until it confirms that all it has acknowledged meets the last
    /// one; until then an election must satisfy every one of them.
    #[serde(default)]
    pub rules: Vec<Rule>,
    /// The IDs of the latest switchover and force requests, so that none is carried out twice.
    #[serde(default)]
    pub handled: Vec<String>,
    /// Makes the store a standby: its primary replicates from here and takes no writes. It changes only with a
    /// promotion, and never comes back once it is gone, since following would overwrite the store's own writes.
    #[serde(default)]
    pub source: Option<Source>,
}

/// An outside primary.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    pub host: String,
    pub port: u16,
    /// `None` if it needs no login.
    pub user: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state")]
pub enum Phase {
    Serving(Term),
    /// Every member is fenced.
    Electing(Election),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Term {
    pub primary: SeatId,
    /// The primary's offset when it was chosen. A copy belongs to this epoch once it has reached this point.
    pub start: u64,
    /// While set, the primary pauses writes so that a successor can catch up.
    pub handover: Option<Handover>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    /// Any one of these may take over.
    pub heirs: Vec<SeatId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Election {
    pub cause: Cause,
    /// The primary of the epoch before.
    pub former: Option<SeatId>,
    /// Whether it has been proven that the former primary can no longer write.
    pub former_stopped: bool,
    /// Wins a tie; in a forced election, or if intact in a standby, wins outright.
    pub favourite: Option<SeatId>,
    /// A person has accepted the loss of whatever the members that do not answer hold.
    pub forced: bool,
}

/// Why an election was called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cause {
    /// The store had no record.
    Start,
    /// The primary's process ended.
    Ended,
    /// Neither the voters nor the coordinator hear the primary.
    Unheard,
    /// The primary answers the coordinator, but its voters do not hear it.
    Isolated,
    Switchover,
    /// The primary is stopping and nobody can take over.
    Shutdown,
    Hibernation,
    /// A standby is to follow another source, or to take writes of its own.
    SourceChange,
    Forced,
}

/// A place in the store, held by one process at a time. A later process inherits it only if it runs in the same pod or
/// has locked the same volume, either of which proves that the earlier one has ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Seat {
    pub id: SeatId,
    pub process: Process,
    pub address: Address,
    /// The kubelet has reported the end of the pod.
    pub ended: bool,
    /// The process has asked to leave and may now exit.
    pub dismissed: bool,
}

/// One run of a managed server.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Process {
    pub name: String,
    pub pod_uid: String,
    /// The identity of the volume that it has locked.
    pub volume: Option<String>,
    pub run_id: String,
    /// Where it answers Sentinel clients, if it does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sentinel_port: Option<u16>,
}

impl Process {
    /// Whether the two can never run at the same time.
    pub fn excludes(&self, other: &Process) -> bool {
        // Cloning a volume copies its identity, so that counts only under the same name.
        self.pod_uid == other.pod_uid
            || (self.name == other.name && self.volume.is_some() && self.volume == other.volume)
    }
}

/// Where a member listens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Address {
    pub ip: IpAddr,
    /// Clients and replicas of this very server.
    pub data_port: u16,
    /// Clients of whichever member is the primary.
    pub primary_port: u16,
    /// The coordinator, and heartbeats.
    pub control_port: u16,
}

impl Address {
    pub fn data(&self) -> SocketAddr {
        SocketAddr::new(self.ip, self.data_port)
    }

    pub fn primary(&self) -> SocketAddr {
        SocketAddr::new(self.ip, self.primary_port)
    }

    pub fn control(&self) -> SocketAddr {
        SocketAddr::new(self.ip, self.control_port)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    /// The members that count, the primary included, in ascending order.
    pub voters: Vec<SeatId>,
    pub policy: Policy,
}

impl Rule {
    /// How many other voters must vouch for the primary.
    pub fn vouchers_needed(&self) -> usize {
        self.voters.len() / 2
    }
}

/// The part of a store's spec that the failover protocol enforces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Policy {
    pub durability: Durability,
    /// `minReplicasToWrite`, called W.
    #[serde(deserialize_with = "super::wire::count")]
    pub min_replicas: usize,
    /// `minReplicasMaxLag`.
    pub max_lag_ms: u64,
    /// `failover.timeout`.
    pub timeout_ms: u64,
}

impl Policy {
    pub fn timeout(&self) -> Duration {
        Duration::from_millis(self.timeout_ms)
    }

    /// How long one heartbeat lets the primary write, counted from when it was sent.
    pub fn lease(&self) -> Duration {
        self.timeout() / 2
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Durability {
    Async,
    Quorum,
}

impl Record {
    pub fn term(&self) -> Option<&Term> {
        match &self.phase {
            Phase::Serving(term) => Some(term),
            Phase::Electing(_) => None,
        }
    }

    pub fn primary(&self) -> Option<&Seat> {
        self.seat(self.term()?.primary)
    }

    pub fn seat(&self, id: SeatId) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.id == id)
    }

    pub fn seat_of_run(&self, run_id: &str) -> Option<&Seat> {
        self.seats.iter().find(|seat| seat.process.run_id == run_id)
    }

    /// The rule that the primary is to obey. There is none before the first promotion.
    pub fn rule(&self) -> Option<&Rule> {
        self.rules.last()
    }

    /// Whether an election would have to take this seat into account.
    pub fn counts(&self, id: SeatId) -> bool {
        self.rules.iter().any(|rule| rule.voters.contains(&id))
    }

    /// The longest lease that a primary may hold under this record.
    pub fn longest_lease(&self) -> Duration {
        self.rules.iter().map(|rule| rule.policy.lease()).max().unwrap_or_default()
    }
}
