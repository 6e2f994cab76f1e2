//! The two exchanges of the control protocol: the coordinator's [`Question`] and a member's [`Report`], and the
//! primary's [`Heartbeat`] and a member's [`Vouch`]. Any of them may be lost, late or repeated.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Time;
use super::lineage::Position;
use super::record::{Process, Record, SeatId};

/// The longest that a member keeps a coordinator waiting for news.
pub const LONG_POLL: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Question {
    pub store: String,
    /// Left out once the member is known to have it.
    pub record: Option<Record>,
    /// Answer only when there is news since the last report on this connection, or after [`LONG_POLL`].
    pub wait: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub process: Process,
    /// Of the record that the member obeys; 0 if it has none.
    #[serde(deserialize_with = "super::wire::count")]
    pub revision: u64,
    #[serde(deserialize_with = "super::wire::count")]
    pub epoch: u64,
    pub standing: Standing,
    /// Final while the member is fenced.
    pub position: Position,
    /// It holds everything that it, or any earlier process in its seat, ever acknowledged.
    pub intact: bool,
    /// This process has led, or been in sync, at some time.
    pub served: bool,
    /// It follows the primary and has caught up.
    pub synced: bool,
    /// It is fit to serve reads.
    pub ready: bool,
    /// A lease may still rest on its word.
    pub bound: bool,
    /// It follows a primary that it no longer hears.
    pub deaf: bool,
    /// A disk error stops its writes, so another would make a better primary.
    pub disk_failing: bool,
    /// It has been told to stop, and waits to be dismissed.
    pub leaving: bool,
    /// Set by a primary whose data thread has taken up the record, and is not stuck.
    pub lead: Option<LeadReport>,
}

impl Report {
    /// Whether this says anything that `earlier` did not, a moving offset aside.
    pub fn is_news_since(&self, earlier: &Report) -> bool {
        let mut same_offset = self.clone();
        if self.standing != Standing::Fenced {
            same_offset.position.offset = earlier.position.offset;
        }
        same_offset != *earlier
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It has no role in the record, but its data thread has yet to stop.
    Stopping,
    /// It writes, acknowledges and vouches for nothing.
    Fenced,
    Following,
    Leading,
    /// Its data thread has not answered for a long time.
    Stuck,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct LeadReport {
    pub leased: bool,
    pub enough_replicas: bool,
    /// All that was ever acknowledged meets the record's last rule.
    pub confirmed: bool,
    pub peers: Vec<PeerReport>,
    /// In a standby: why the stream from the source is not flowing.
    #[serde(default)]
    pub source_trouble: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeerReport {
    pub seat: SeatId,
    pub contact: Contact,
    pub synced: bool,
    /// Writes are paused for a handover, and the peer holds every one.
    pub level: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Contact {
    Heard,
    /// Its connection broke, or it has said nothing for the failover timeout.
    Silent,
    /// It has been silent for so long that it should no longer be a voter.
    Absent,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Heartbeat {
    pub store: String,
    /// The run ID of the process that it is meant for.
    pub to: String,
    pub epoch: u64,
    pub revision: u64,
    /// Left out once the member is known to have it.
    pub record: Option<Record>,
    pub promise: Promise,
    /// The primary's offset, once it is ready to feed this member. Reaching it makes the member intact.
    pub offset: Option<u64>,
    /// The replication ID that `offset` counts in. In a standby it is the source's, and can change within an epoch.
    #[serde(default)]
    pub history: Option<String>,
    /// The replicas that are in sync, for members to pass on to clients.
    #[serde(default)]
    pub synced: Vec<SeatId>,
}

/// A request to help elect nobody else for a while. It comes back unchanged in the [`Vouch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Promise {
    /// On the primary's clock.
    pub sent: Time,
    pub lease: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Vouch {
    /// The run ID of the member.
    pub from: String,
    /// The epoch of the heartbeat.
    pub epoch: u64,
    /// Of the member's record.
    pub revision: u64,
    /// `None` is a refusal.
    pub promise: Option<Promise>,
    pub synced: bool,
    /// The member's record, if it is newer: this is how a deposed primary learns of it with no coordinator in reach.
    pub record: Option<Record>,
}
