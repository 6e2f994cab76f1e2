//! Managed stores as real processes, under `replistore local`.

mod changes;
mod failover;
mod guards;
mod ledger;
mod quorum;
mod running;
mod standby;
mod store;
#[path = "../support/mod.rs"]
mod support;
mod switchover;
