//! What the server tells clients about itself and about changes, and `MIGRATE`.

#[path = "../support/mod.rs"]
mod support;

mod command_table;
mod migrate;
mod observing;
mod tracking;
