//! What the coordinator is told about a store: what is wanted of it, and which pods it has.

use super::record::{Address, Policy, Source};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Inputs {
    /// How many members are wanted, the primary included.
    pub size: usize,
    pub policy: Policy,
    /// What a new store is to follow as a standby. Taking it away later cuts over; adding it later does nothing.
    pub source: Option<Source>,
    /// Every pod that exists, pending and terminating ones too.
    pub pods: Vec<Pod>,
    /// UIDs of pods in which no process will ever run again, by the kubelet's own word. A missing pod is not enough.
    pub ended_pods: Vec<String>,
    /// Kept volumes of this store that no pod mounts. A store with no record does not start while there are any.
    pub unmounted_volumes: Vec<String>,
    /// Fence every member and elect nobody, so that all pods can stop.
    pub hibernate: bool,
    pub switchover: Option<Request>,
    /// Promote a member even though writes may be lost.
    pub force: Option<Request>,
    /// Another coordinator is expected to act; this one steps in only when that has not happened for a moment.
    pub standby: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pod {
    pub name: String,
    pub uid: String,
    /// `None` while the pod is pending.
    pub address: Option<Address>,
    /// The pod is to be stopped: its duties are moved away until it is safe to stop.
    pub retiring: bool,
    /// The pod should not be the primary if another can be, as on a cordoned node. It remains a voter.
    pub shunned: bool,
}

/// A person's request. It is carried out or refused once per ID, however long it stays in the inputs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub id: String,
    /// The name of the pod to promote; the most advanced one by default.
    pub to: Option<String>,
}
