//! The data as a whole: taking snapshots of it, loading it, and keeping it within its time and memory.

mod dataset;
mod own_expiry;
mod snapshot;
mod upkeep;

pub use dataset::{Dataset, Position};
pub use snapshot::Snapshots;
pub use upkeep::Upkeep;
