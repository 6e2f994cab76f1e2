//! The failover protocol, free of I/O: time is an argument, and every effect is a returned value.
//!
//! - [`Record`] says who leads and who counts. It lives outside (in a resource's status) and changes by compare-and-swap.
//! - [`Coordinator`] asks members for [`Report`]s and decides on the next record. Any number may run at once.
//! - [`Member`] is a server's half: it turns the record into a [`Duty`] for the data thread, and keeps the lease.
//!
//! Three invariants carry the promises, and `sim` checks their consequences after every step:
//!
//! 1. A primary is recorded only once the one before it cannot write: that one is fenced, has ended, or has too few
//!    voters left to renew a lease that has run out.
//! 2. In Quorum, an acknowledged write is held by W + 1 voters of some rule in the record, and an election hears from
//!    enough voters that have forgotten nothing to meet every such set.
//! 3. Copies are ranked by [`Position`], whose epoch rises only once the copy holds all that its primary began with.

mod coordinator;
mod inputs;
pub mod launch;
mod lineage;
mod member;
mod messages;
mod record;
#[cfg(test)]
mod sim;
mod view;
pub mod wire;

pub use coordinator::{Coordinator, Storage};
pub use inputs::{Inputs, Pod, Request};
pub use lineage::Lineage;
pub use member::{Duty, Effect, Errand, Lead, Member, Overview, Progress};
pub use messages::{Heartbeat, LONG_POLL, Question, Report, Standing, Vouch};
pub use record::{Address, Durability, FORMAT, Phase, Policy, Process, Record, Seat, Source};
pub use view::{Event, EventReason, MemberState, MemberView, Unwritable, UnwritableReason, View};

/// A reading of the caller's own clock, which never goes back and counts suspension. Clocks are never compared between
/// processes; their rates may differ by a tenth.
pub type Time = std::time::Duration;

/// How long to wait, on one clock, to be sure that `lease` has run out on another.
fn outlast(lease: std::time::Duration) -> std::time::Duration {
    lease + lease / 10
}
