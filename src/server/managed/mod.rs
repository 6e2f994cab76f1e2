//! The server's half of failover.

mod dial;
mod secrets;

pub use dial::ControlClient;
pub use secrets::random_token;
