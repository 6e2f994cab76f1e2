//! What the user asks for.

use std::collections::{BTreeMap, BTreeSet};
use std::time;

use anyhow::ensure;
use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::CustomResource;
use kube::core::Duration;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::auth::{Auth, Tls};
use super::backup::{BackupSettings, Restore};
use super::names;
use super::pod::{NetworkPolicySettings, PodSettings, ServiceSettings};
use super::sentinel::SentinelSettings;
use super::standby::{Standby, USER_NEEDS_PASSWORD};
use super::status::StoreStatus;
use crate::failover::{self, Policy};

pub(super) const DURATION: &str = r"^([0-9]+(\.[0-9]+)?(ms|s|m|h))+$";

// The API server enforces these through CEL, and `StoreSpec::validate` does where there is none.
const TOO_MANY_REQUIRED: &str = "minReplicasToWrite must be below replicas, which counts the primary too";
const QUORUM_NEEDS_A_REPLICA: &str =
    "durability Quorum needs at least 2 replicas and a minReplicasToWrite of at least 1";
const TIMEOUT_RANGE: &str = "failover.timeout must be between 200ms and 5m";
const LAG_RANGE: &str = "minReplicasMaxLag must be between 1s and 1h";

/// The desired state of the store. Every field is optional.
#[derive(CustomResource, Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[kube(
    group = "replistore.io",
    version = "v1alpha1",
    kind = "ReplicatedStore",
    shortname = "rstore",
    namespaced,
    status = "StoreStatus",
    doc = "A Redis-compatible primary with its replicas. Clients write through the Service NAME-rw, read through \
           NAME-ro, and find the password in the Secret NAME-auth.",
    scale(
        spec_replicas_path = ".spec.replicas",
        status_replicas_path = ".status.replicas",
        label_selector_path = ".status.selector"
    )
)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.minReplicasToWrite) || self.minReplicasToWrite < self.replicas", "message": TOO_MANY_REQUIRED},
    {
        "rule": "self.durability != 'Quorum' || \
                 (self.replicas >= 2 && (!has(self.minReplicasToWrite) || self.minReplicasToWrite >= 1))",
        "message": QUORUM_NEEDS_A_REPLICA,
    },
    {
        "rule": "has(self.storage) == has(oldSelf.storage)",
        "message": "storage cannot be added to or removed from a store: make a new store instead",
    },
    {
        "rule": "has(self.tls) == has(oldSelf.tls)",
        "message": "tls cannot be turned on or off, since members and clients could not all change at once",
    },
    {
        "rule": "!has(self.standby) || has(oldSelf.standby)",
        "message": "standby cannot be added to a store, whose data it would replace: make a new store instead",
    },
    {
        "rule": "!has(self.restore) || (has(oldSelf.restore) && self.restore == oldSelf.restore)",
        "message": "restore cannot be added or changed, since it applies only to a new store: make a new store instead",
    },
    {
        "rule": "!self.hibernate || has(self.storage)",
        "message": "hibernate needs storage: without volumes, stopping every pod would lose the data",
    },
]))]
pub struct StoreSpec {
    /// The number of pods in all, the primary included: 1 to 9. If a pod that must go is the primary, it hands over
    /// first.
    #[schemars(range(min = 1, max = names::MAX_REPLICAS))]
    pub replicas: u8,

    /// How many replicas must be in sync for the primary to take writes; with fewer it answers NOREPLICAS. Must be
    /// below `replicas`. The default is (replicas - 1) / 2, or with Quorum durability replicas / 2. Applies live.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_replicas_to_write: Option<u8>,

    /// How long a replica may stay silent and still count towards `minReplicasToWrite`: 1s to 1h. Applies live.
    #[schemars(length(max = 16), pattern(DURATION), extend("x-kubernetes-validations" = [
        {"rule": "duration(self) >= duration('1s') && duration(self) <= duration('1h')", "message": LAG_RANGE},
    ]))]
    pub min_replicas_max_lag: Duration,

    /// When a write is acknowledged. Async replies at once, so a failover may lose the last moments of writes. Quorum
    /// replies once `minReplicasToWrite` replicas hold the write, so no automatic failover loses it. Applies live.
    pub durability: Durability,

    /// When a primary is replaced.
    pub failover: Failover,

    /// Gives each pod a volume, with the disk log on. Without it the data lives as long as some pod does. It cannot be
    /// added or removed later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage: Option<Storage>,

    /// The server container's requests and limits. Unless `config` sets it, `maxmemory` is 70 % of the memory limit. A
    /// change restarts the pods one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,

    /// Directives of redis.conf, such as `maxmemory-policy: allkeys-lru`. A value is a string, a number or a boolean.
    /// Changes apply live where the server allows it, and otherwise restart the pods one at a time. An unknown
    /// directive, or one that the operator owns, is refused in the Progressing condition, and the last good config
    /// stays in force.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "config_schema")]
    pub config: BTreeMap<String, Value>,

    /// The server's image. By default a store keeps the image that the operator had when the store was made or last
    /// restarted on request. A change restarts the pods one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub image: Option<String>,

    /// Where the application's password comes from, and further users.
    pub auth: Auth,

    /// Encrypts clients' connections and replication: port 6379 then speaks only TLS. Set it to {} to have the operator
    /// make the certificates. It cannot be added or removed later.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,

    /// Placement, metadata and security of the pods. A change restarts them one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodSettings>,

    /// Settings of the Services NAME-rw and NAME-ro.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<ServiceSettings>,

    /// Makes the Service NAME-sentinel, which answers Sentinel discovery on port 26379. `{}` turns it on. A change
    /// restarts the pods one at a time.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sentinel: Option<SentinelSettings>,

    /// Makes a NetworkPolicy that admits only the store's own pods, the operator and the clients listed here.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicySettings>,

    /// Where backups go, and when they are made. A change restarts nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupSettings>,

    /// The data that the store starts from. It is loaded once, before the store first serves, and never over existing
    /// data. It can be removed later, but not added or changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<Restore>,

    /// Makes the store a read-only copy of an outside server, through its own failovers. Removing this cuts over: the
    /// store stops following and takes writes. It cannot be added later, since following replaces all data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub standby: Option<Standby>,

    /// Stops the operator from applying the spec and from repairing drift. Failover and routing go on.
    pub paused: bool,

    /// Stops every pod and keeps the volumes, until it is set to false again. Needs `storage`.
    pub hibernate: bool,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum Durability {
    #[default]
    Async,
    Quorum,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Failover {
    /// The silence after which a primary is replaced: 200ms to 5m. A primary that is known to have ended is replaced at
    /// once. Applies live.
    #[schemars(length(max = 16), pattern(DURATION), extend("x-kubernetes-validations" = [
        {"rule": "duration(self) >= duration('200ms') && duration(self) <= duration('5m')", "message": TIMEOUT_RANGE},
    ]))]
    pub timeout: Duration,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.storageClassName) == has(oldSelf.storageClassName) && \
             (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)",
    "message": "storageClassName cannot change",
}]))]
pub struct Storage {
    /// The size of each pod's volume, such as 10Gi. It can grow, if the storage class allows that, but never shrink.
    #[schemars(with = "String", length(max = 32), extend("x-kubernetes-validations" = [
        {
            "rule": "isQuantity(self) && quantity(self).isGreaterThan(quantity('0'))",
            "message": "size must be a quantity such as 10Gi",
        },
        {
            "rule": "!isQuantity(self) || !quantity(self).isLessThan(quantity(oldSelf))",
            "message": "volumes cannot shrink",
        },
    ]))]
    pub size: Quantity,

    /// The volumes' storage class; by default the cluster's. It cannot change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,

    /// What deleting the store does to its volumes. With Retain, a store made again under the same name finds its data.
    #[serde(default)]
    pub when_deleted: VolumePolicy,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum VolumePolicy {
    #[default]
    Retain,
    Delete,
}

pub(super) fn seconds(count: u64) -> Duration {
    time::Duration::from_secs(count).into()
}

fn millis(duration: Duration) -> u64 {
    if duration.is_negative() { 0 } else { time::Duration::from(duration).as_millis() as u64 }
}

/// No single OpenAPI type covers strings, numbers and booleans, so the values are left untyped.
fn config_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "maxProperties": 256,
        "additionalProperties": {"x-kubernetes-preserve-unknown-fields": true},
    })
}

impl Default for StoreSpec {
    fn default() -> Self {
        Self {
            replicas: 3,
            min_replicas_to_write: None,
            min_replicas_max_lag: seconds(10),
            durability: Durability::Async,
            failover: Failover::default(),
            storage: None,
            resources: None,
            config: BTreeMap::new(),
            image: None,
            auth: Auth::default(),
            tls: None,
            pod: None,
            service: None,
            sentinel: None,
            network_policy: None,
            backup: None,
            restore: None,
            standby: None,
            paused: false,
            hibernate: false,
        }
    }
}

impl Default for Failover {
    fn default() -> Self {
        Self { timeout: seconds(1) }
    }
}

impl StoreSpec {
    /// `minReplicasToWrite`, or its default.
    pub fn min_replicas_to_write(&self) -> u8 {
        self.min_replicas_to_write.unwrap_or(match self.durability {
            Durability::Async => self.replicas.saturating_sub(1) / 2,
            Durability::Quorum => (self.replicas / 2).max(1),
        })
    }

    /// The number of members, the primary included.
    pub fn size(&self) -> usize {
        self.replicas.into()
    }

    /// The user's own Secrets that the spec names.
    pub fn own_secrets(&self) -> BTreeSet<&String> {
        let users = self.auth.users.iter().map(|user| &user.secret_name);
        users.chain(&self.auth.secret_name).chain(self.tls.iter().flat_map(|tls| &tls.secret_name)).collect()
    }

    /// What the failover protocol is to enforce.
    pub fn policy(&self) -> Policy {
        Policy {
            durability: match self.durability {
                Durability::Async => failover::Durability::Async,
                Durability::Quorum => failover::Durability::Quorum,
            },
            min_replicas: self.min_replicas_to_write().into(),
            max_lag_ms: millis(self.min_replicas_max_lag),
            timeout_ms: millis(self.failover.timeout),
        }
    }

    /// What the store is to follow, if it is a standby.
    pub fn source(&self) -> Option<failover::Source> {
        self.standby.as_ref().map(Standby::source)
    }

    /// Checks the rules of replication, for a spec that no API server has seen.
    pub fn validate(&self) -> anyhow::Result<()> {
        let most = names::MAX_REPLICAS;
        ensure!((1..=most).contains(&self.replicas), "replicas must be between 1 and {most}");
        if self.durability == Durability::Quorum {
            ensure!(self.replicas >= 2 && self.min_replicas_to_write() >= 1, QUORUM_NEEDS_A_REPLICA);
        }
        ensure!(self.min_replicas_to_write() < self.replicas, TOO_MANY_REQUIRED);
        if let Some(standby) = &self.standby {
            ensure!(standby.username.is_none() || standby.password_secret.is_some(), USER_NEEDS_PASSWORD);
        }
        ensure!((200..=300_000).contains(&millis(self.failover.timeout)), TIMEOUT_RANGE);
        ensure!((1_000..=3_600_000).contains(&millis(self.min_replicas_max_lag)), LAG_RANGE);
        self.sentinel.as_ref().map_or(Ok(()), SentinelSettings::validate)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn spec(value: Value) -> StoreSpec {
        serde_json::from_value(value).unwrap()
    }

    #[test]
    fn the_replicas_required_follow_from_size_and_durability() {
        let required = |durability: &str| -> Vec<u8> {
            (2..=5).map(|n| spec(json!({"replicas": n, "durability": durability})).min_replicas_to_write()).collect()
        };
        assert_eq!(required("Async"), [0, 1, 1, 2]);
        assert_eq!(required("Quorum"), [1, 1, 2, 2]);
        assert_eq!(spec(json!({"minReplicasToWrite": 0})).min_replicas_to_write(), 0);
    }

    #[test]
    fn impossible_specs_are_refused_by_name() {
        for (value, message) in [
            (json!({"replicas": 0}), "replicas must be between 1 and 9"),
            (json!({"replicas": 2, "minReplicasToWrite": 2}), TOO_MANY_REQUIRED),
            (json!({"replicas": 1, "durability": "Quorum"}), QUORUM_NEEDS_A_REPLICA),
            (json!({"minReplicasToWrite": 0, "durability": "Quorum"}), QUORUM_NEEDS_A_REPLICA),
            (json!({"failover": {"timeout": "10ms"}}), TIMEOUT_RANGE),
            (json!({"failover": {"timeout": "-1s"}}), TIMEOUT_RANGE),
            (json!({"minReplicasMaxLag": "2h"}), LAG_RANGE),
        ] {
            assert_eq!(spec(value).validate().unwrap_err().to_string(), message);
        }
        StoreSpec::default().validate().unwrap();
    }
}
