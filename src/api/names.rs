//! The names of everything that belongs to a store. Users and running stores depend on them.

pub const MAX_REPLICAS: u8 = 9;

/// A StatefulSet adds 11 characters to its name in a label, whose limit is 63.
pub const MAX_NAME_LENGTH: usize = 52;

pub const APP: &str = "replistore";
pub const APP_LABEL: &str = "app.kubernetes.io/name";
pub const INSTANCE_LABEL: &str = "app.kubernetes.io/instance";
pub const ROLE_LABEL: &str = "replistore.io/role";

/// Each new value asks for a switchover.
pub const SWITCHOVER_ANNOTATION: &str = "replistore.io/switchover";
/// The pod that a switchover is to promote. Without it the operator chooses.
pub const SWITCHOVER_TARGET_ANNOTATION: &str = "replistore.io/switchover-to";
/// Forces the failover of the epoch that it names, so one that is left behind can never force a later one. Anything
/// after a slash only tells one attempt from the next.
pub const FORCE_ANNOTATION: &str = "replistore.io/force-failover";
/// Each new value asks for a rolling restart.
pub const RESTART_ANNOTATION: &str = "replistore.io/restart";

pub const CONTAINER: &str = "server";
pub const PASSWORD_KEY: &str = "password";
pub const AUTHORITY_KEY: &str = "ca.crt";

pub fn pod(store: &str, ordinal: u8) -> String {
    format!("{store}-{ordinal}")
}

pub fn claim(store: &str, ordinal: u8) -> String {
    format!("data-{store}-{ordinal}")
}

pub fn write_service(store: &str) -> String {
    format!("{store}-rw")
}

pub fn read_service(store: &str) -> String {
    format!("{store}-ro")
}

pub fn members_service(store: &str) -> String {
    format!("{store}-members")
}

pub fn sentinel_service(store: &str) -> String {
    format!("{store}-sentinel")
}

pub fn config_map(store: &str) -> String {
    format!("{store}-config")
}

/// What applications read.
pub fn auth_secret(store: &str) -> String {
    format!("{store}-auth")
}

/// What the servers and the operator read.
pub fn system_secret(store: &str) -> String {
    format!("{store}-system")
}

pub fn selector(store: &str) -> String {
    format!("{APP_LABEL}={APP},{INSTANCE_LABEL}={store}")
}

/// How the record knows a request: two annotations with the same value are different requests.
pub fn request_id(annotation: &str, value: &str) -> String {
    format!("{}={value}", annotation.trim_start_matches("replistore.io/"))
}
