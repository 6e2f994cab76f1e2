//! Running commands.
//!
//! A request is first *admitted* ([`gate`]), then *called* ([`dispatch`]). A request with all that it calls, such as a
//! transaction or a script, is one *unit*: its effects enter the replication stream together, and only then are
//! blocked clients served.

mod blocking;
mod changes;
mod dispatch;
mod gate;
mod pubsub;
mod transaction;

pub use blocking::{Blocking, Wait, WaitingFor};
pub use dispatch::Flow;
pub use gate::{Busy, Gate, Pauses, USES_DATA};
pub use pubsub::{Channels, Subscriptions};
pub use transaction::{Transaction, Watch, Watchers};

/// Borrows arguments that were kept for later.
fn borrowed(args: &[Vec<u8>]) -> Vec<&[u8]> {
    args.iter().map(Vec::as_slice).collect()
}

fn owned(args: &[&[u8]]) -> Vec<Vec<u8>> {
    args.iter().map(|arg| arg.to_vec()).collect()
}
