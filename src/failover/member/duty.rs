//! What passes between a [`Member`](super::Member) and the thread that owns the data.

use std::net::SocketAddr;

use crate::failover::lineage::Lineage;
use crate::failover::record::{Durability, Policy, Source};

/// One visit to the data thread. It stores the lineage, takes up the duty, and answers with its [`Progress`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Errand {
    pub duty: Duty,
    /// To be kept with the data, and stored no later than anything that the duty adds to it.
    pub lineage: Lineage,
    /// To be kept likewise, and handed to the next process unless data is lost in between.
    pub intact: bool,
}

/// Between two epochs the duty is always `Idle` for at least one errand.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Duty {
    /// Take no writes, feed nobody, acknowledge nothing. The offset stands still.
    Idle,
    Follow {
        epoch: u64,
        primary: SocketAddr,
    },
    Lead(Lead),
}

impl Duty {
    /// A primary was chosen for holding everything that counts, however soon it is deposed.
    pub(super) fn makes_intact(&self) -> bool {
        matches!(self, Duty::Lead(Lead { source: None, .. }))
    }

    pub fn epoch(&self) -> Option<u64> {
        match self {
            Duty::Idle => None,
            Duty::Follow { epoch, .. } | Duty::Lead(Lead { epoch, .. }) => Some(*epoch),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lead {
    pub epoch: u64,
    /// The replication ID to rotate to.
    pub history: String,
    /// In a standby: follow this instead, and pass its stream on.
    pub source: Option<Source>,
    pub policy: Policy,
    /// The run IDs of the members that may replicate.
    pub replicas: Vec<String>,
    /// Those of them whose acknowledgements count.
    pub voters: Vec<String>,
    pub paused: bool,
}

impl Lead {
    /// A standby acknowledges no writes, so its mode matters only once it has cut over.
    pub fn holds_replies(&self) -> bool {
        self.policy.durability == Durability::Quorum && self.source.is_none()
    }

    /// The highest offset that is safe to acknowledge to clients, given what each replica has acknowledged.
    pub fn confirmed<'a>(&self, acknowledged: impl IntoIterator<Item = (&'a str, u64)>) -> Option<u64> {
        if !self.holds_replies() || self.policy.min_replicas == 0 {
            return Some(u64::MAX);
        }
        // By voter, not by link: a replica that has just reconnected may have two.
        let mut held = vec![None; self.voters.len()];
        for (run_id, offset) in acknowledged {
            if let Some(index) = self.voters.iter().position(|voter| voter == run_id) {
                held[index] = held[index].max(Some(offset));
            }
        }
        held.sort_unstable_by(|a, b| b.cmp(a));
        held.get(self.policy.min_replicas - 1).copied().flatten()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The replication ID.
    pub history: String,
    pub offset: u64,
    pub has_keys: bool,
    /// A disk error stops writes.
    pub disk_failing: bool,
    /// On a replica: the stream is flowing.
    pub link_up: bool,
    /// On a standby's primary: why it is not.
    pub source_trouble: Option<String>,
    /// On a primary: `minReplicasToWrite` is met.
    pub enough_replicas: bool,
    /// On a primary: the run ID of each replica, and the offset that it has acknowledged in this epoch.
    pub acknowledged: Vec<(String, u64)>,
}

impl Progress {
    pub(super) fn acknowledgements(&self) -> impl Iterator<Item = (&str, u64)> {
        self.acknowledged.iter().map(|(run_id, offset)| (run_id.as_str(), *offset))
    }
}
