//! What the coordinator says about a store. Nothing here changes while the store is healthy.

use super::record::Policy;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// 0 until the store has a record.
    pub epoch: u64,
    /// The name of the recorded primary; `None` during an election.
    pub primary: Option<String>,
    /// The pod that connections for the primary should go to: during an election, the likely winner.
    /// `None` means that there is no better choice than the present one.
    pub route: Option<String>,
    /// The pods that should serve reads: the synced replicas, or the primary when there is none.
    pub readers: Vec<String>,
    /// Why writes are not accepted; `None` when they are.
    pub unwritable: Option<Unwritable>,
    /// One for each pod of the inputs, in their order.
    pub members: Vec<MemberView>,
    /// The names of voters whose volumes an election may need. Keep a pod for each, even past the wanted size.
    pub needed: Vec<String>,
    /// The policy in force. It trails the wanted one until enough replicas have caught up.
    pub policy: Option<Policy>,
    /// The wanted policy is in force, and no election, switchover or change of voters is under way.
    pub settled: bool,
}

impl View {
    /// Whether this is a standby that takes no writes for that reason alone.
    pub fn follows_source(&self) -> bool {
        self.unwritable.as_ref().is_some_and(|unwritable| unwritable.reason == UnwritableReason::Standby)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberView {
    pub name: String,
    pub pod_uid: String,
    pub state: MemberState,
    pub voter: bool,
    /// The pod is retiring (or the store hibernating), and nothing more can be done to lessen the effect of its stop.
    pub safe_to_stop: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MemberState {
    /// The pod has no address yet.
    Pending,
    Unreachable,
    /// Running, with no role: just started, or fenced for an election.
    Fenced,
    /// Following the primary, but not caught up.
    Syncing,
    Replica,
    Primary,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unwritable {
    pub reason: UnwritableReason,
    /// Names the members that are being waited for.
    pub message: String,
}

/// The `Debug` form of each is fit to be a condition's reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnwritableReason {
    /// The store has never had a primary, and waits for all of its pods.
    Starting,
    /// An election or a switchover is under way, and should end by itself in a moment.
    FailingOver,
    /// No member can be promoted safely until others return. Forcing a failover ends the wait.
    NoSafePromotion,
    /// The primary has too few replicas, or too few voters vouch for it.
    NotEnoughReplicas,
    /// The primary cannot write to its disk, and no replica has taken over.
    DiskFailing,
    /// The store follows its source, as it should.
    Standby,
    /// The store is a standby whose link to its source is not up.
    SourceNotFollowed,
    Hibernated,
}

/// Something that happened, reported once by the coordinator that recorded it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub reason: EventReason,
    pub message: String,
}

/// The `Debug` form of each is fit to be a Kubernetes Event's reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventReason {
    FailoverStarted,
    SwitchoverStarted,
    SwitchoverFailed,
    Promoted,
    ForcedPromotion,
    ForceRefused,
    PossibleDataLoss,
    DataLost,
    VotersChanged,
    Hibernating,
    SourceChanged,
}

impl EventReason {
    pub fn is_warning(self) -> bool {
        !matches!(
            self,
            Self::SwitchoverStarted | Self::Promoted | Self::VotersChanged | Self::Hibernating | Self::SourceChanged
        )
    }
}
