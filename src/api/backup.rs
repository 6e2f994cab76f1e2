//! The `StoreBackup` resource, and the parts of a store that concern backups.

use k8s_openapi::api::core::v1::ResourceRequirements;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::CustomResource;
use kube::core::Duration;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::names;
use super::spec::{DURATION, seconds};

/// On a backup that a schedule made: the UID of that store. Retention expires no other, so removing it keeps a backup.
pub const SCHEDULED_LABEL: &str = "replistore.io/scheduled-by";

const OBJECT_NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";
const URL: &str = r"^(s3://|gs://|az://[a-z0-9]+/)[a-zA-Z0-9][-._a-zA-Z0-9]*(/[^/]+)*/?$";

/// What to back up. It cannot change: make another StoreBackup instead.
#[derive(CustomResource, Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[kube(
    group = "replistore.io",
    version = "v1alpha1",
    kind = "StoreBackup",
    shortname = "rbackup",
    namespaced,
    status = "BackupStatus",
    doc = "One snapshot of a ReplicatedStore, as a plain RDB file in the bucket that the store's spec.backup names. \
           It outlives its store, and deleting it leaves the file in the bucket.",
    printcolumn = r#"{"name": "Store", "type": "string", "jsonPath": ".spec.store"}"#,
    printcolumn = r#"{"name": "Phase", "type": "string", "jsonPath": ".status.phase"}"#,
    printcolumn = r#"{"name": "Reason", "type": "string", "jsonPath": ".status.conditions[0].reason"}"#,
    printcolumn = r#"{"name": "Bytes", "type": "integer", "jsonPath": ".status.bytes"}"#,
    printcolumn = r#"{"name": "URL", "type": "string", "jsonPath": ".status.url", "priority": 1}"#,
    printcolumn = r#"{"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"}"#
)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self == oldSelf", "message": "a backup's spec cannot change: make another StoreBackup"},
]))]
pub struct BackupSpec {
    /// The ReplicatedStore, in the same namespace.
    #[schemars(length(min = 1, max = names::MAX_NAME_LENGTH), pattern(r"^[a-z][-a-z0-9]*$"))]
    pub store: String,
}

/// How far the backup is, and where its file is.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct BackupStatus {
    /// Pending, Running, and then Completed or Failed. One that retention has given up is Expiring until its file is
    /// deleted.
    pub phase: Phase,

    /// The folder that the file is written to, and the way into it, as they were when the backup started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<Bucket>,

    /// The file.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,

    /// The file's size.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes: Option<u64>,

    /// The file's SHA-256, as `sha256sum` prints it. The file was read back and found to have it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sha256: Option<String>,

    /// The replication offset of the snapshot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<u64>,

    /// When the operator started the backup.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub started_at: Option<Time>,

    /// The moment whose data the file holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub taken_at: Option<Time>,

    /// When the backup completed or failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub finished_at: Option<Time>,

    /// Completed: whether a store can be restored from this backup. If not, its message says why and what to do.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
pub enum Phase {
    #[default]
    Pending,
    Running,
    Completed,
    Failed,
    Expiring,
}

impl StoreBackup {
    pub fn phase(&self) -> Phase {
        self.status.as_ref().map_or(Phase::Pending, |status| status.phase)
    }

    /// That of its condition.
    pub fn message(&self) -> Option<&str> {
        Some(&self.status.as_ref()?.conditions.first()?.message)
    }
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "has(self.secretName) != has(self.serviceAccountName)",
        "message": "give either secretName, or serviceAccountName for workload identity",
    },
    {"rule": "!has(self.region) || self.url.startsWith('s3:')", "message": "region applies only to s3:// URLs"},
]))]
pub struct Bucket {
    /// s3://BUCKET/PATH, gs://BUCKET/PATH or az://ACCOUNT/CONTAINER/PATH. The bucket must exist.
    #[schemars(length(max = 1024), pattern(URL))]
    pub url: String,

    /// The service's address, if it is not the cloud's own, such as https://minio.storage.svc:9000. With http:// the
    /// data travels unencrypted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 512), pattern(r"^https?://[-.:\[\]a-zA-Z0-9]+(/[-._a-zA-Z0-9]*)*$"))]
    pub endpoint: Option<String>,

    /// The region of an S3 bucket. The default is us-east-1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), pattern(r"^[a-zA-Z0-9][-_a-zA-Z0-9]*$"))]
    pub region: Option<String>,

    /// A Secret in the store's namespace. For S3 it holds AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and perhaps
    /// AWS_SESSION_TOKEN; for GCS, GOOGLE_SERVICE_ACCOUNT_KEY; for Azure, AZURE_STORAGE_ACCOUNT_KEY. With ca.crt, that
    /// authority is trusted too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub secret_name: Option<String>,

    /// Instead of a Secret: a service account in the store's namespace that the cloud's workload identity lets into
    /// the bucket. It is refused in the operator's own namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub service_account_name: Option<String>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct BackupSettings {
    /// The folder for backups. The files go to NAMESPACE/STORE/ below it, so stores can share one.
    pub destination: Bucket,

    /// When to back up, in the five fields of cron and in UTC, such as "0 3 * * *". Of the times that have been
    /// missed since the store was made, the last is made up for. Without it there are only backups on request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 128), extend("x-kubernetes-validations" = [{
        "rule": r"self.matches('^(@(hourly|daily|weekly|monthly|yearly)|[^ ]+( +[^ ]+){4})$')",
        "message": "schedule must have the five fields of cron, such as '0 3 * * *', or be like @daily",
    }]))]
    pub schedule: Option<String>,

    /// How many completed backups of the schedule are kept: 1 to 1000. Older ones are deleted with their files.
    /// Backups on request are never deleted.
    #[serde(default = "default_keep")]
    #[schemars(range(min = 1, max = 1000))]
    pub keep: u16,

    /// How long a backup may take, with its retries, before it fails: 10s to 48h.
    #[serde(default = "default_timeout")]
    #[schemars(length(max = 16), pattern(DURATION), extend("x-kubernetes-validations" = [{
        "rule": "duration(self) >= duration('10s') && duration(self) <= duration('48h')",
        "message": "timeout must be between 10s and 48h",
    }]))]
    pub timeout: Duration,

    /// The requests and limits of the pod that makes a backup. By default it requests 100m of CPU and 64Mi of memory,
    /// and may use 512Mi, which is enough for a store of 400 GB.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resources: Option<ResourceRequirements>,
}

fn default_keep() -> u16 {
    7
}

fn default_timeout() -> Duration {
    seconds(6 * 3600)
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.backup) != has(self.file)", "message": "give either backup or file"},
    {"rule": "!has(self.sha256) || has(self.file)", "message": "sha256 goes with file; a backup has its own"},
]))]
pub struct Restore {
    /// A StoreBackup in the store's namespace. The store waits until it is Completed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub backup: Option<String>,

    /// Instead of a StoreBackup: an RDB file of Replistore, Redis or Valkey in a bucket.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<Bucket>,

    /// The SHA-256 that `file` must have. The checksum inside the file is verified with or without it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 64), pattern(r"^[0-9a-fA-F]{64}$"))]
    pub sha256: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct BackupSummary {
    /// The last time of the schedule for which a StoreBackup was made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_scheduled_at: Option<Time>,

    /// The StoreBackup that completed last.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_completed: Option<String>,

    /// The moment whose data that backup holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_completed_at: Option<Time>,
}
