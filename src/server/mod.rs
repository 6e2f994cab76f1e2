//! The server.

pub mod acl;
pub mod config;
pub mod managed;
mod command_info;
mod migrate;
mod monitor;
mod redact;
mod slowlog;
pub mod tls;
mod tracking;

/// Runs a server with redis-server's arguments until it is told to stop.
pub fn run(_arguments: Vec<std::ffi::OsString>) -> anyhow::Result<()> {
    anyhow::bail!("not built yet")
}
