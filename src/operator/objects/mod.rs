//! The objects that a store is made of, as they should be. One file builds each kind.

pub mod accounts;
pub mod certificates;
pub mod config_map;
pub mod disruption_budget;
pub mod network_policy;
pub mod secrets;
pub mod services;
mod standby;
pub mod stateful_set;

use std::collections::BTreeMap;

use k8s_openapi::api::{apps, core, networking, policy};
use kube::api::{ApiResource, DynamicObject, ObjectMeta};
use kube::{Api, Client, Resource};
use serde_json::{Value, json};

use super::observe::Observed;
use crate::api::{ReplicatedStore, names};
use crate::resp::number::hex;

/// On an object: the digest of what was last applied. It shows that a field has been taken out, which comparing cannot.
pub const APPLIED_ANNOTATION: &str = "replistore.io/applied";
/// On a pod: the digest of all that takes a restart to change.
pub const REVISION_ANNOTATION: &str = "replistore.io/revision";
/// On a pod.
pub const STORE_UID_ANNOTATION: &str = "replistore.io/store-uid";

/// The kinds that are kept by server-side apply. Secrets are not, since two operators must never both generate one.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Kind {
    ConfigMap,
    NetworkPolicy,
    PodDisruptionBudget,
    Service,
    StatefulSet,
}

impl Kind {
    pub const ALL: [Self; 5] =
        [Self::ConfigMap, Self::NetworkPolicy, Self::PodDisruptionBudget, Self::Service, Self::StatefulSet];

    pub fn resource(self) -> ApiResource {
        match self {
            Self::ConfigMap => ApiResource::erase::<core::v1::ConfigMap>(&()),
            Self::NetworkPolicy => ApiResource::erase::<networking::v1::NetworkPolicy>(&()),
            Self::PodDisruptionBudget => ApiResource::erase::<policy::v1::PodDisruptionBudget>(&()),
            Self::Service => ApiResource::erase::<core::v1::Service>(&()),
            Self::StatefulSet => ApiResource::erase::<apps::v1::StatefulSet>(&()),
        }
    }

    pub fn api(self, client: &Client, namespace: &str) -> Api<DynamicObject> {
        Api::namespaced_with(client.clone(), namespace, &self.resource())
    }
}

/// One object, whole.
#[derive(Clone, Debug)]
pub struct Object {
    pub kind: Kind,
    pub name: String,
    /// All but `apiVersion` and `kind`, which the items of a list lack. With a `resourceVersion`, applying it fails if
    /// the object has changed since, so a stale cache or a deposed leader cannot undo a later write.
    pub manifest: Value,
}

impl Object {
    /// `body` has the fields beside the metadata, and may have `metadata.annotations`.
    fn new(observed: &Observed, kind: Kind, name: String, body: Value) -> Self {
        let mut manifest = body;
        let annotations = manifest["metadata"]["annotations"].take();
        manifest["metadata"] = metadata(observed, &name);
        manifest["metadata"]["annotations"] = annotations;
        drop_nulls(&mut manifest);
        manifest["metadata"]["annotations"][APPLIED_ANNOTATION] = digest(&manifest.to_string()).into();
        Self { kind, name, manifest }
    }

    /// Stands for applying this to one version of the live object. `None` if there is no such object.
    pub fn fingerprint(&self) -> Option<String> {
        self.manifest["metadata"]["resourceVersion"].is_string().then(|| digest(&self.manifest.to_string()))
    }
}

/// Every object that a store may have, apart from its Secrets.
pub fn names_of(store: &str) -> [(Kind, String); 8] {
    [
        (Kind::ConfigMap, names::config_map(store)),
        (Kind::Service, names::write_service(store)),
        (Kind::Service, names::read_service(store)),
        (Kind::Service, names::members_service(store)),
        (Kind::Service, names::sentinel_service(store)),
        (Kind::PodDisruptionBudget, store.into()),
        (Kind::NetworkPolicy, store.into()),
        (Kind::StatefulSet, store.into()),
    ]
}

/// Whether the spec asks for this one of [`names_of`].
pub fn is_wanted(observed: &Observed, kind: Kind, name: &str) -> bool {
    match kind {
        Kind::NetworkPolicy => observed.spec().network_policy.is_some(),
        Kind::Service if name == names::sentinel_service(observed.name()) => observed.spec().sentinel.is_some(),
        _ => true,
    }
}

pub fn is_owned(metadata: &ObjectMeta, store_uid: &str) -> bool {
    metadata.owner_references.iter().flatten().any(|owner| owner.uid == store_uid)
}

/// The labels that select a store's pods. Its other objects have them too.
pub fn labels(store: &str) -> BTreeMap<String, String> {
    [(names::APP_LABEL.into(), names::APP.into()), (names::INSTANCE_LABEL.into(), store.into())].into()
}

fn metadata(observed: &Observed, name: &str) -> Value {
    json!({
        "name": name,
        "namespace": observed.key.namespace,
        "labels": labels(observed.name()),
        "ownerReferences": [{
            "apiVersion": ReplicatedStore::api_version(&()),
            "kind": ReplicatedStore::kind(&()),
            "name": observed.name(),
            "uid": observed.uid(),
            "controller": true,
            "blockOwnerDeletion": true,
        }],
    })
}

pub fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

fn sha256(text: &str) -> String {
    hex(ring::digest::digest(&ring::digest::SHA256, text.as_bytes()).as_ref())
}

pub fn digest(text: &str) -> String {
    sha256(text)[..16].into()
}
