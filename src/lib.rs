//! Replistore: a Redis-compatible server and the Kubernetes operator that runs it.
//!
//! The product is the `replistore` binary; [`main`] is the library's whole interface.
//! Modules are listed from the bottom up: each uses only those before it.

mod memory;

mod resp;

mod store;

mod rdb;

mod commands;

mod scripting;

mod replication;

mod failover;

mod persistence;

mod server;

#[cfg(feature = "operator")]
mod backup;

#[cfg(feature = "operator")]
mod api;

#[cfg(feature = "operator")]
mod control;

#[cfg(feature = "operator")]
mod operator;

#[cfg(feature = "operator")]
mod local;

mod cli;

pub use cli::main;
