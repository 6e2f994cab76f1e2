//! The data: databases, value types, expiry, eviction and point-in-time views. No I/O and no clock.

mod arena;
mod capture;
mod cell;
mod database;
mod eviction;
mod glob;
pub mod hash;
mod index;
mod keyspace;
pub mod list;
pub mod packed;
pub mod set;
pub mod sorted_set;
pub mod stream;
mod sweep;
#[cfg(test)]
mod tests;
mod value;

pub use capture::Batch;
pub use cell::Entry;
pub use database::{Database, Found, KeyHash};
pub use eviction::{AccessClock, EvictionPolicy};
pub use glob::Glob;
pub use hash::Hash;
pub use keyspace::Keyspace;
pub use list::List;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use value::{Collection, Kind, Value, ValueRef, Variant};
