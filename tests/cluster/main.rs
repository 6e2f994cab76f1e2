//! The operator, the chart and real pods in the lab's Kubernetes. `make e2e` runs these; `cargo test` ignores them.

mod cluster;
mod counters;
mod ledger;
mod store;

mod backups;
mod basics;
mod catching_up;
mod changes;
mod credentials;
mod failover;
mod install;
mod mainstream;
mod monitoring;
mod nodes;
mod plugin;
mod scaling;
mod sentinel;
mod storage;
mod tls;
