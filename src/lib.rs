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

mod backup;

mod api;

mod control;

mod operator;

mod local;

mod cli;

pub use cli::main;
