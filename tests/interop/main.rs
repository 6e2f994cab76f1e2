//! Replistore among real Redis and Valkey servers: as their primary, as their replica and between them.

#[path = "../support/mod.rs"]
mod support;

mod chain;
mod chains;
mod rewrites;
mod tools;
mod workload;
