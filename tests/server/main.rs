//! One server on loopback: the protocol, connections, and the limits on them.

#[path = "../support/mod.rs"]
mod support;

mod connections;
mod memory;
mod tools;
