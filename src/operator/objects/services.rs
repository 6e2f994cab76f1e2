//! The Services. The selectors of `NAME-rw` and `NAME-ro` follow the roles, so they are set apart from the rest.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::{Kind, Object, labels};
use crate::api::names;
use crate::failover::launch::{DEFAULT_DATA_PORT, DEFAULT_PRIMARY_PORT, DEFAULT_SENTINEL_PORT};
use crate::operator::observe::Observed;

const POD_NAME_LABEL: &str = "statefulset.kubernetes.io/pod-name";

pub type Selector = BTreeMap<String, String>;

pub fn build(observed: &Observed) -> [Object; 3] {
    let (store, settings) = (observed.name(), observed.spec().service.clone().unwrap_or_default());
    let ports =
        |target: u16| json!([{"name": "redis", "port": DEFAULT_DATA_PORT, "protocol": "TCP", "targetPort": target}]);
    let for_clients = |target: u16, publish_unready: bool| {
        json!({
            "metadata": {"annotations": settings.annotations},
            "spec": {"type": settings.exposure, "ports": ports(target), "publishNotReadyAddresses": publish_unready},
        })
    };
    let headless = json!({
        "spec": {
            "clusterIP": "None",
            "ports": ports(DEFAULT_DATA_PORT),
            "publishNotReadyAddresses": true,
            "selector": labels(store),
        },
    });
    let service = |name: String, body: Value| Object::new(observed, Kind::Service, name, body);
    [
        // A failover does not wait for a probe: whichever member is selected leads its clients to the primary.
        service(names::write_service(store), for_clients(DEFAULT_PRIMARY_PORT, true)),
        service(names::read_service(store), for_clients(DEFAULT_DATA_PORT, false)),
        service(names::members_service(store), headless),
    ]
}

/// Any ready member answers. The port is targeted by name, which leaves out pods that were started without it.
pub fn sentinel(observed: &Observed) -> Option<Object> {
    observed.spec().sentinel.as_ref()?;
    let port = json!({"name": "sentinel", "port": DEFAULT_SENTINEL_PORT, "protocol": "TCP", "targetPort": "sentinel"});
    let body = json!({"spec": {"ports": [port], "selector": labels(observed.name())}});
    Some(Object::new(observed, Kind::Service, names::sentinel_service(observed.name()), body))
}

pub fn select_pod(store: &str, pod: &str) -> Selector {
    select(store, POD_NAME_LABEL, pod)
}

pub fn select_role(store: &str, role: &str) -> Selector {
    select(store, names::ROLE_LABEL, role)
}

fn select(store: &str, label: &str, value: &str) -> Selector {
    let mut selector = labels(store);
    selector.insert(label.into(), value.into());
    selector
}
