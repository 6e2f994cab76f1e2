//! Who may connect to a store's pods.

use serde_json::{Value, json};

use super::{Kind, Object, labels};
use crate::api::names;
use crate::failover::launch::{DEFAULT_DATA_PORT, DEFAULT_HTTP_PORT, DEFAULT_PRIMARY_PORT, DEFAULT_SENTINEL_PORT};
use crate::operator::backup;
use crate::operator::observe::Observed;

/// The name that the chart gives the operator's pods.
const OPERATOR_APP: &str = "replistore-operator";

pub fn build(observed: &Observed, operator_namespace: &str) -> Option<Object> {
    let clients = match observed.spec().network_policy.as_ref()?.clients.as_slice() {
        [] => json!([{"podSelector": {}}]),
        listed => json!(listed),
    };
    let members = json!({"matchLabels": labels(observed.name())});
    let operator = json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}},
        "podSelector": {"matchLabels": {names::APP_LABEL: OPERATOR_APP}},
    });
    let ports: [Value; 4] = [DEFAULT_DATA_PORT, DEFAULT_PRIMARY_PORT, DEFAULT_HTTP_PORT, DEFAULT_SENTINEL_PORT]
        .map(|port| json!({"port": port}));
    let backups = json!({
        "from": [{"podSelector": {"matchLabels": backup::pod_labels(observed.name())}}],
        "ports": [{"port": DEFAULT_DATA_PORT}],
    });
    let body = json!({
        "spec": {
            "podSelector": members,
            "policyTypes": ["Ingress"],
            "ingress": [{"from": [{"podSelector": members}, operator]}, {"from": clients, "ports": ports}, backups],
        },
    });
    Some(Object::new(observed, Kind::NetworkPolicy, observed.name().into(), body))
}
