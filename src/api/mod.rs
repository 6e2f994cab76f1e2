//! The `ReplicatedStore` and `StoreBackup` resources.
//!
//! The doc comments on their fields become the schema's descriptions, which `kubectl explain` prints.

mod auth;
pub mod backup;
mod config;
mod crd;
mod manifest;
pub mod names;
mod pod;
pub mod quantity;
mod reference;
mod requests;
mod sentinel;
mod spec;
mod standby;
mod status;

pub use auth::password_in;
pub use crd::crd_yaml;
pub use manifest::parse_manifest;
pub use reference::reference;
pub use spec::{Durability, ReplicatedStore, StoreSpec, VolumePolicy};
pub use status::{ConditionType, MemberStatus, Role, StoreStatus};
