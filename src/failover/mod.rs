//! The failover protocol, free of I/O.

mod inputs;
pub mod launch;
mod record;
mod view;

pub use inputs::{Inputs, Pod, Request};
pub use record::{Address, Durability, Policy, Record};
pub use view::{Event, EventReason, MemberState, MemberView, Unwritable, UnwritableReason, View};
