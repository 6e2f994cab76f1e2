//! The server.

pub mod acl;
pub mod config;
pub mod managed;

/// Runs a server with redis-server's arguments until it is told to stop.
pub fn run(_arguments: Vec<std::ffi::OsString>) -> anyhow::Result<()> {
    anyhow::bail!("not built yet")
}
