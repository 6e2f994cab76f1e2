//! The servers' configuration file.

use std::collections::BTreeMap;

use kube::ResourceExt;
use kube::api::DynamicObject;
use serde_json::json;

use super::certificates::{CERTIFICATE, PRIVATE_KEY};
use super::{Kind, Object, digest, secrets, stateful_set};
use crate::api::names::{self, AUTHORITY_KEY};
use crate::failover::launch::DEFAULT_DATA_PORT;
use crate::operator::observe::Observed;
use crate::server::config::Setting;

pub const FILE: &str = "redis.conf";

/// The digest of the directives that take a restart to change.
const STARTUP_ANNOTATION: &str = "replistore.io/startup-directives";
/// The default of every live directive that was ever given: running servers must be told it once it no longer is.
const DEFAULTS_ANNOTATION: &str = "replistore.io/directive-defaults";

pub struct Config {
    pub object: Object,
    pub startup_digest: String,
    /// What `CONFIG SET` must bring about.
    pub live: BTreeMap<String, String>,
}

pub fn build(observed: &Observed, settings: &[Setting], existing: Option<&DynamicObject>) -> Config {
    let lines = |startup_only: bool| -> String {
        let chosen = settings.iter().filter(|setting| !(startup_only && setting.live));
        chosen.map(|setting| format!("{}\n", setting.line)).collect()
    };
    let remembered = existing.and_then(|map| serde_json::from_str(map.annotations().get(DEFAULTS_ANNOTATION)?).ok());
    let mut defaults: BTreeMap<String, String> = remembered.unwrap_or_default();
    let given = || settings.iter().filter(|setting| setting.live);
    defaults.extend(given().map(|setting| (setting.name.into(), setting.default.into())));
    let mut live = defaults.clone();
    live.extend(given().map(|setting| (setting.name.into(), setting.value.clone())));

    let startup_digest = digest(&lines(true));
    let (data, secrets) = (stateful_set::DATA_DIR, stateful_set::SECRETS_DIR);
    let mut text = format!("dir {data}\ninclude {secrets}/{}\n", secrets::ACL_FILE);
    if observed.spec().tls.is_some() {
        text += &format!(
            "port 0\ntls-port {DEFAULT_DATA_PORT}\ntls-replication yes\ntls-auth-clients no\n\
             tls-cert-file {secrets}/{CERTIFICATE}\ntls-key-file {secrets}/{PRIVATE_KEY}\n\
             tls-ca-cert-file {secrets}/{AUTHORITY_KEY}\n"
        );
    }
    text += &lines(false);
    let body = json!({
        "metadata": {
            "annotations": {STARTUP_ANNOTATION: startup_digest, DEFAULTS_ANNOTATION: json!(defaults).to_string()},
        },
        "data": {FILE: text},
    });
    Config {
        object: Object::new(observed, Kind::ConfigMap, names::config_map(observed.name()), body),
        startup_digest,
        live,
    }
}

/// That of the last good config, which stays in force while the spec's is invalid.
pub fn startup_digest(existing: &DynamicObject) -> Option<String> {
    existing.annotations().get(STARTUP_ANNOTATION).cloned()
}
