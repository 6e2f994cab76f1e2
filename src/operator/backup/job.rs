//! The pods that reach a bucket: the Jobs that write and delete a file, and what they share with a restore.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::ContainerStateTerminated;
use kube::{Resource, ResourceExt};
use serde_json::{Value, json};

use crate::api::backup::{Bucket, StoreBackup};
use crate::api::{StoreSpec, names};
use crate::backup::Url;
use crate::failover::launch::{DEFAULT_DATA_PORT, REPLICATION_SECRET, REPLICATION_USER};
use crate::operator::objects::drop_nulls;
use crate::operator::objects::stateful_set::{SECRETS_DIR, container_security, pod_security};

/// It differs from that of a store's pods, which Services and budgets select by.
pub const APP: &str = "replistore-backup";
pub const CONTAINER: &str = "bucket";
const CREDENTIALS_DIR: &str = "/etc/replistore/bucket";
const REPORT_FILE: &str = "/dev/termination-log";

const RETRIES: u8 = 3;
/// A finished Job stays this long for its logs. One that failed to delete a file is then made anew.
const KEPT_SECONDS: u32 = 3600;
const DELETION_DEADLINE: Duration = Duration::from_secs(900);

#[derive(Clone, Copy)]
pub enum Task {
    Upload,
    Delete,
}

pub fn pod_labels(store: &str) -> BTreeMap<&'static str, &str> {
    [(names::APP_LABEL, APP), (names::INSTANCE_LABEL, store)].into()
}

/// A Job's name must fit in a label, and differ for a backup that is made again under its name.
pub fn name(backup: &StoreBackup, task: Task) -> String {
    let (name, uid) = (backup.name_any().replace('.', "-"), backup.uid().unwrap_or_default());
    let verb = match task {
        Task::Upload => "upload",
        Task::Delete => "delete",
    };
    format!("{name:.44}-{verb}-{uid:.8}")
}

/// Why no pod may be given this bucket, if so.
pub fn objection(bucket: &Bucket, namespace: &str, operator_namespace: &str) -> Option<String> {
    if bucket.service_account_name.is_some() && namespace == operator_namespace {
        let advice = "use secretName, or another namespace";
        return Some(format!("serviceAccountName is refused in the operator's own namespace; {advice}"));
    }
    bucket.url.parse::<Url>().err().map(|error| error.to_string())
}

pub fn upload(backup: &StoreBackup, folder: &Bucket, store: &StoreSpec, image: &str) -> Job {
    let source = &backup.spec.store;
    let mut arguments = vec![
        "upload".into(),
        format!("--name={:.128}", backup.name_any()),
        format!("--from={}:{DEFAULT_DATA_PORT}", names::read_service(source)),
        format!("--user={REPLICATION_USER}"),
        format!("--password-file={SECRETS_DIR}/{REPLICATION_SECRET}"),
    ];
    let authority = store.tls.as_ref().map(|_| names::AUTHORITY_KEY);
    arguments.extend(authority.map(|file| format!("--tls-ca={SECRETS_DIR}/{file}")));
    let files: Vec<_> =
        authority.into_iter().chain([REPLICATION_SECRET]).map(|key| json!({"key": key, "path": key})).collect();
    let mut template = template(backup, store);
    template["spec"]["volumes"] =
        json!([{"name": "secrets", "secret": {"secretName": names::system_secret(source), "items": files}}]);
    let mount = json!({"name": "secrets", "mountPath": SECRETS_DIR, "readOnly": true});
    let container = container(&mut template, folder, image, arguments, vec![mount]);
    let deadline = store.backup.as_ref().map(|settings| settings.timeout.into());
    job(backup, Task::Upload, store, template, container, deadline)
}

pub fn delete(backup: &StoreBackup, file: &Bucket, store: &StoreSpec, image: &str) -> Job {
    let mut template = template(backup, store);
    let container = container(&mut template, file, image, vec!["delete".into()], Vec::new());
    job(backup, Task::Delete, store, template, container, Some(DELETION_DEADLINE))
}

/// A container that runs `replistore bucket` on `bucket`. The pod's `template` is given what that needs.
pub fn container(
    template: &mut Value,
    bucket: &Bucket,
    image: &str,
    arguments: Vec<String>,
    mut mounts: Vec<Value>,
) -> Value {
    let mut arguments = [vec!["bucket".into()], arguments, vec![format!("--report={REPORT_FILE}")]].concat();
    arguments.extend(bucket.endpoint.iter().map(|endpoint| format!("--endpoint={endpoint}")));
    arguments.extend(bucket.region.iter().map(|region| format!("--region={region}")));
    if let Some(secret) = &bucket.secret_name {
        arguments.push(format!("--credentials={CREDENTIALS_DIR}"));
        mounts.push(json!({"name": "bucket", "mountPath": CREDENTIALS_DIR, "readOnly": true}));
        // Without the Secret the container starts and says so, and a pod that is past its restore can still restart.
        let mut volumes = template["spec"]["volumes"].as_array().cloned().unwrap_or_default();
        volumes.push(json!({"name": "bucket", "secret": {"secretName": secret, "optional": true}}));
        template["spec"]["volumes"] = volumes.into();
    } else if let Some(account) = &bucket.service_account_name {
        arguments.push("--workload-identity".into());
        template["spec"]["serviceAccountName"] = json!(account);
        // The API server would fill in this older twin, and bring the account back from it once it is taken out.
        template["spec"]["serviceAccount"] = json!(account);
        if bucket.url.parse::<Url>().is_ok_and(|url| url.is_azure()) {
            template["metadata"]["labels"]["azure.workload.identity/use"] = "true".into();
        }
    }
    arguments.push(bucket.url.clone());
    json!({
        "name": CONTAINER,
        "image": image,
        // Kubernetes expands $(NAME) in arguments.
        "args": arguments.iter().map(|argument| argument.replace('$', "$$")).collect::<Vec<_>>(),
        "volumeMounts": mounts,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": container_security(),
    })
}

/// What a [`container`] said as it failed.
pub fn last_words(exit: &ContainerStateTerminated) -> String {
    match exit.message.as_deref().map(|message| message.trim().trim_end_matches('.')) {
        _ if exit.reason.as_deref() == Some("OOMKilled") => "it ran out of memory; raise its limit".into(),
        Some(message) if !message.is_empty() => message.into(),
        _ => format!("it ended with the code {}", exit.exit_code),
    }
}

fn template(backup: &StoreBackup, store: &StoreSpec) -> Value {
    let pod = store.pod.clone().unwrap_or_default();
    json!({
        "metadata": {"labels": pod_labels(&backup.spec.store)},
        "spec": {
            "restartPolicy": "Never",
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "securityContext": pod_security(store),
            "nodeSelector": pod.node_selector,
            "tolerations": pod.tolerations,
            "imagePullSecrets": pod.image_pull_secrets,
        },
    })
}

fn job(
    backup: &StoreBackup,
    task: Task,
    store: &StoreSpec,
    mut template: Value,
    mut container: Value,
    deadline: Option<Duration>,
) -> Job {
    container["resources"] = match store.backup.as_ref().and_then(|settings| settings.resources.as_ref()) {
        Some(resources) => json!(resources),
        None => json!({"requests": {"cpu": "100m", "memory": "64Mi"}, "limits": {"memory": "512Mi"}}),
    };
    template["spec"]["containers"] = json!([container]);
    let mut job = json!({
        "metadata": {
            "name": name(backup, task),
            "labels": pod_labels(&backup.spec.store),
            "ownerReferences": [backup.controller_owner_ref(&())],
        },
        "spec": {
            "backoffLimit": RETRIES,
            "podReplacementPolicy": "Failed",
            "activeDeadlineSeconds": deadline.map(|deadline| deadline.as_secs()),
            "ttlSecondsAfterFinished": KEPT_SECONDS,
            "template": template,
        },
    });
    drop_nulls(&mut job);
    serde_json::from_value(job).expect("a Job has the right shape")
}
