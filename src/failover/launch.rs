//! How a managed server is started: the contract between the server and whatever runs it.
//!
//! `replistore server` is managed when [`STORE_UID`] is in its environment. Everything else about it (its data port,
//! password, persistence and memory) is ordinary configuration.

use std::net::IpAddr;

use super::record::Address;

/// Required: the UID of the store.
pub const STORE_UID: &str = "REPLISTORE_STORE_UID";
/// Required: the name of the pod.
pub const POD_NAME: &str = "REPLISTORE_POD_NAME";
/// Required: the UID of the pod. Two processes with the same one must never run at once.
pub const POD_UID: &str = "REPLISTORE_POD_UID";
/// Required: a directory with the files [`OPERATOR_SECRET`] and [`REPLICATION_SECRET`], which are read at each use.
pub const SECRETS_DIR: &str = "REPLISTORE_SECRETS_DIR";
/// The server's `dir`, if and only if that outlives the pod.
pub const VOLUME_DIR: &str = "REPLISTORE_VOLUME_DIR";
/// A file with the password of a standby's source, which is read at each use.
pub const SOURCE_PASSWORD_FILE: &str = "REPLISTORE_SOURCE_PASSWORD_FILE";
/// Likewise, the authorities that vouch for its certificate. With this the link is TLS.
pub const SOURCE_AUTHORITY_FILE: &str = "REPLISTORE_SOURCE_CA_FILE";
/// A process ID. The server stops as soon as that is no longer its parent.
pub const PARENT_PID: &str = "REPLISTORE_PARENT_PID";
/// The IP address for the ports below; every address by default.
pub const LISTEN_IP: &str = "REPLISTORE_LISTEN_IP";
/// Overrides [`DEFAULT_PRIMARY_PORT`].
pub const PRIMARY_PORT: &str = "REPLISTORE_PRIMARY_PORT";
/// Overrides [`DEFAULT_CONTROL_PORT`].
pub const CONTROL_PORT: &str = "REPLISTORE_CONTROL_PORT";
/// Overrides [`DEFAULT_HTTP_PORT`].
pub const HTTP_PORT: &str = "REPLISTORE_HTTP_PORT";
/// Overrides [`DEFAULT_SENTINEL_PORT`].
pub const SENTINEL_PORT: &str = "REPLISTORE_SENTINEL_PORT";
/// Turns Sentinel discovery on: the name under which clients ask for the primary.
pub const SENTINEL_NAME: &str = "REPLISTORE_SENTINEL_NAME";
/// `true` if discovery needs a login.
pub const SENTINEL_PASSWORD_REQUIRED: &str = "REPLISTORE_SENTINEL_PASSWORD_REQUIRED";

/// In the server's `dir`: the data that a restored store starts from, to which `dump.rdb` is a link. The server removes
/// it once it has served its purpose.
pub const SEED_FILE: &str = "replistore-seed.rdb";

pub const DEFAULT_DATA_PORT: u16 = 6379;
/// Leads to the primary, whichever member is asked.
pub const DEFAULT_PRIMARY_PORT: u16 = 6380;
pub const DEFAULT_CONTROL_PORT: u16 = 6381;
pub const DEFAULT_HTTP_PORT: u16 = 9121;
pub const DEFAULT_SENTINEL_PORT: u16 = 26379;

pub const LIVENESS_PATH: &str = "/livez";
pub const READINESS_PATH: &str = "/readyz";
pub const METRICS_PATH: &str = "/metrics";

pub const OPERATOR_SECRET: &str = "operator";
pub const REPLICATION_SECRET: &str = "replication";
/// Logs in on the data port with the operator's secret, and may change any setting.
pub const OPERATOR_USER: &str = "replistore-operator";
/// Logs in on the data port with the replication secret. Only its acknowledgements count.
pub const REPLICATION_USER: &str = "replistore-replication";

/// The longest that a server waits after SIGTERM to be relieved of its duties. Allow it some more to save and exit.
pub const LEAVE_LIMIT_SECONDS: u64 = 25;

/// Directives that follow from the record. Neither a store's config nor its clients may set them.
pub const OWNED_DIRECTIVES: &[&str] = &[
    "replicaof",
    "slaveof",
    "masterauth",
    "masteruser",
    "primaryauth",
    "primaryuser",
    "replica-read-only",
    "slave-read-only",
    "min-replicas-to-write",
    "min-slaves-to-write",
    "min-replicas-max-lag",
    "min-slaves-max-lag",
];

/// The address of a member that uses the default ports.
pub fn pod_address(ip: IpAddr) -> Address {
    Address { ip, data_port: DEFAULT_DATA_PORT, primary_port: DEFAULT_PRIMARY_PORT, control_port: DEFAULT_CONTROL_PORT }
}
