//! Replistore: a Redis-compatible server and the Kubernetes operator that runs it.
//!
//! The product is the `replistore` binary; [`main`] is the library's whole interface.
//! Modules are listed from the bottom up: each uses only those before it.
// These macros panic on a closed pipe.
#![cfg_attr(not(test), deny(clippy::print_stdout, clippy::print_stderr))]
// The fuzzer is this file built as a program, with libFuzzer's `main`.
#![cfg_attr(fuzzing, no_main, allow(dead_code, unused_imports))]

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

#[cfg(not(fuzzing))]
pub use cli::main;

#[cfg(any(test, fuzzing))]
#[path = "../tests/fuzz/mod.rs"]
mod fuzz;
