//! The server's half of failover.

mod dial;

pub use dial::ControlClient;
