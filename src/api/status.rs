//! What the operator reports, and the record that failover rests on.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use super::backup::BackupSummary;
use crate::failover::Record;

/// The observed state of the store. Live offsets and lag are not here, so that a healthy store causes no API writes:
/// `kubectl replistore status` shows them.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct StoreStatus {
    /// The pod that takes writes. Absent while one is being chosen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primary: Option<String>,

    /// Rises with every change of primary. An epoch has at most one primary.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub epoch: Option<u64>,

    /// The number of pods that exist.
    #[serde(default)]
    pub replicas: u8,

    /// The number of pods that serve: the primary, and the replicas that are in sync.
    #[serde(default)]
    pub ready_replicas: u8,

    /// The pods' label selector, for the scale subresource.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,

    /// One entry for each pod.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub members: Vec<MemberStatus>,

    /// The image that the pods run, or are being moved to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,

    /// The operator's image when the store was made or last restarted on request. It applies unless spec.image is set.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_image: Option<String>,

    /// The last value of the annotation replistore.io/restart that the operator has taken up.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restart: Option<String>,

    /// The latest backups.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupSummary>,

    /// The backup or file that the store started from. Once it is set, spec.restore has no further effect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored_from: Option<String>,

    /// The generation of the spec that this status describes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,

    /// Ready (the store serves), Writable (it takes writes), Degraded (a member is missing or out of sync) and
    /// Progressing (the spec is not yet fully applied). Each message says what to do.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,

    /// The failover protocol's record of the epoch, the primary and the voters. Never edit it: the promise of a single
    /// writer rests on it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "opaque_object")]
    pub record: Option<Record>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct MemberStatus {
    /// The pod's name.
    pub name: String,

    /// Primary, Replica, Unassigned (it answers but has no role) or Unreachable.
    pub role: Role,

    /// Whether it is the primary, or a replica that is in sync.
    pub ready: bool,

    /// Whether it counts in a failover. A replica becomes a voter once it has caught up.
    pub voter: bool,

    /// The node that the pod is on.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<String>,
}

#[derive(Clone, Copy, Debug, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum Role {
    Primary,
    Replica,
    Unassigned,
    Unreachable,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum ConditionType {
    Ready,
    Writable,
    Degraded,
    Progressing,
}

impl ConditionType {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ready => "Ready",
            Self::Writable => "Writable",
            Self::Degraded => "Degraded",
            Self::Progressing => "Progressing",
        }
    }
}

impl StoreStatus {
    pub fn condition(&self, kind: ConditionType) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == kind.name())
    }

    pub fn is(&self, kind: ConditionType) -> bool {
        self.condition(kind).is_some_and(|condition| condition.status == "True")
    }
}

fn opaque_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}
