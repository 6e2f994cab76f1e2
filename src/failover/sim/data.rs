//! A model of the data thread: a log of writes with Redis's rules for resuming it.

use std::collections::BTreeMap;

use crate::failover::{Duty, Lineage, Time};

/// What a volume would hold. The offset is the length of the log, and each write is a unique number.
#[derive(Clone, Default)]
pub struct Data {
    pub history: String,
    /// The history before the present one, and how much of the log belongs to it.
    previous: Option<(String, usize)>,
    pub log: Vec<u64>,
    pub lineage: Lineage,
    pub intact: bool,
}

impl Data {
    /// Within one history the offset decides the log.
    pub fn differs_from(&self, other: &Data) -> bool {
        (self.log.len(), self.intact, &self.history, &self.lineage)
            != (other.log.len(), other.intact, &other.history, &other.lineage)
    }

    pub fn wipe(&mut self, history: String) {
        (self.history, self.previous, self.log) = (history, None, Vec::new());
    }

    pub fn rotate(&mut self, history: &str) {
        if self.history != history {
            self.previous = Some((std::mem::replace(&mut self.history, history.to_owned()), self.log.len()));
        }
    }

    pub fn can_resume(&self, history: &str, offset: usize) -> bool {
        let end = match &self.previous {
            _ if history == self.history => self.log.len(),
            Some((previous, end)) if previous == history => *end,
            _ => return false,
        };
        offset <= end
    }
}

/// A volume's contents at three moments, of which a crash leaves one.
#[derive(Clone, Default)]
pub struct Volume {
    pub id: String,
    /// What survives when the machine fails and its log is not synced.
    pub checkpoint: Data,
    /// The state at the last acknowledgement.
    pub promised: Data,
}

/// The state that dies with a process.
pub struct DataThread {
    pub data: Data,
    pub duty: Duty,
    pub fed_at: Option<Time>,
    /// By run ID: the replica's node, its offset, and when it said so.
    pub replicas: BTreeMap<String, (usize, usize, Time)>,
    /// The offset of the last write that is not yet acknowledged.
    pub held: Option<usize>,
    pub busy_until: Time,
}

/// A replica's position: a request to resume, and an acknowledgement.
#[derive(Clone)]
pub struct Pull {
    pub node: usize,
    pub run_id: String,
    pub epoch: u64,
    pub history: String,
    pub offset: usize,
}

#[derive(Clone)]
pub struct Feed {
    pub to: String,
    pub epoch: u64,
    pub history: String,
    /// The replica's history and offset that `writes` follow; `None` for a full sync.
    pub after: Option<(String, usize)>,
    pub writes: Vec<u64>,
}
