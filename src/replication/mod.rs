//! The parts of Redis replication that need no I/O: histories, the stream's log, and both sides of the handshake.
//!
//! An *offset* here is always a count of stream bytes held. Only the wire form of `PSYNC` and a few `INFO` fields
//! name the next byte instead, and they add the one themselves.

mod handshake;
mod history;
mod introduction;
mod log;
mod payload;

pub use handshake::{Greeting, Handshake, Progress};
pub use history::{History, ReplicationId};
pub use introduction::Introduction;
pub use log::Log;
pub use payload::Payload;
