//! Lets the simulator remove one safety rule, to show that it would notice.

use std::cell::Cell;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sabotage {
    /// Promote without waiting for the old primary's lease to run out.
    LeaseWait,
    /// In Quorum, promote as soon as one intact voter has answered.
    ReadQuorum,
    /// Count a member that has lost data as if it had not.
    Amnesia,
}

thread_local! {
    pub static REMOVED: Cell<Option<Sabotage>> = const { Cell::new(None) };
}

pub fn removed(rule: Sabotage) -> bool {
    REMOVED.get() == Some(rule)
}
