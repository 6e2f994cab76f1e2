//! RDB files and DUMP payloads, exchanged with real Redis and Valkey servers.

#[path = "../support/mod.rs"]
mod support;

mod corpus;
mod exchange;
