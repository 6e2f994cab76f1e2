//! Carries out a plan.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Context;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod, Secret};
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Client, ResourceExt};
use redis::RedisError;
use serde_json::{Value, json};

use super::connect;
use super::objects::services::Selector;
use super::objects::{Kind, Object};
use super::plan::{Action, Removal, Tuning};
use super::reason::{Finding, Reason};
use super::worker::Worker;
use crate::api::{ReplicatedStore, StoreStatus, names};
use crate::failover::launch;

const FIELD_MANAGER: &str = "replistore";
const TUNING_DEADLINE: Duration = Duration::from_secs(5);

pub enum Failure {
    /// The plan was made from a cache that had not caught up. The next one will do better.
    Stale,
    Other(Finding),
}

/// Returns the first failure. `done` gains the fingerprint of each tuning and apply that succeeds.
pub async fn apply(worker: &Worker, actions: &[Action], done: &mut BTreeSet<String>) -> Result<(), Failure> {
    let mut outcome = Ok(());
    for action in actions {
        let what = describe(action);
        let result = perform(worker, action, done).await.map_err(|error| classify(&what, &error));
        match result {
            Ok(()) => tracing::info!("done: {what}"),
            Err(failure) => {
                outcome = outcome.and(Err(failure));
                // Pods must not start, or be replaced, with only a part of what they need.
                if matches!(action, Action::WriteSecret(_) | Action::Apply(_)) {
                    break;
                }
            }
        }
    }
    outcome
}

fn describe(action: &Action) -> String {
    match action {
        Action::Label { pod, role } => format!("label {pod} as {}", role.unwrap_or("having no role")),
        Action::Select { service, .. } => format!("set the selector of {service}"),
        Action::WriteSecret(secret) => format!("write the Secret {}", secret.name_any()),
        Action::Apply(Object { kind, name, .. }) => format!("apply the {kind:?} {name}"),
        Action::Delete { kind, name, .. } => format!("delete the {kind:?} {name}"),
        Action::Tune(tuning) => format!("configure {}", tuning.pod),
        Action::GrowClaim { name, size } => format!("grow {name} to {size}"),
        Action::DeletePod { name, .. } => format!("delete {name}"),
    }
}

pub fn classify(what: &str, error: &anyhow::Error) -> Failure {
    let refused_by_server = error.downcast_ref::<RedisError>().is_some_and(|error| error.code().is_some());
    Failure::Other(match error.downcast_ref() {
        Some(kube::Error::Api(status)) => match status.code {
            404 | 409 => return Failure::Stale,
            400 | 403 | 422 => Reason::Rejected.with(format!("Kubernetes refused to {what}: {}", status.message)),
            _ => Reason::Retrying.with(format!("Cannot {what}: {}", status.message)),
        },
        _ if refused_by_server => Reason::Rejected.with(format!("Cannot {what}: {error}")),
        _ => Reason::Retrying.with(format!("Cannot {what}: {error}")),
    })
}

async fn perform(worker: &Worker, action: &Action, done: &mut BTreeSet<String>) -> anyhow::Result<()> {
    let (client, namespace) = (&worker.operator.client, worker.key.namespace.as_str());
    let pods = || Api::<Pod>::namespaced(client.clone(), namespace);
    let merge = PatchParams::default();
    if !matches!(action, Action::Tune(_)) {
        worker.counters.api_writes.inc();
    }
    match action {
        Action::Label { pod, role } => {
            let patch = json!({"metadata": {"labels": {names::ROLE_LABEL: role}}});
            pods().patch_metadata(pod, &merge, &Patch::Merge(patch)).await?;
        }
        Action::Select { service, selector } => select(client, namespace, service, selector).await?,
        Action::WriteSecret(secret) => {
            let secrets = Api::<Secret>::namespaced(client.clone(), namespace);
            match secret.metadata.resource_version {
                Some(_) => secrets.replace(&secret.name_any(), &PostParams::default(), secret).await?,
                None => secrets.create(&PostParams::default(), secret).await?,
            };
        }
        Action::Apply(object @ Object { kind, name, manifest }) => {
            let (mut manifest, resource) = (manifest.clone(), kind.resource());
            manifest["apiVersion"] = resource.api_version.into();
            manifest["kind"] = resource.kind.into();
            kind.api(client, namespace)
                .patch(name, &PatchParams::apply(FIELD_MANAGER).force(), &Patch::Apply(manifest))
                .await?;
            done.extend(object.fingerprint());
        }
        Action::Delete { kind, name, uid } => {
            let same = Preconditions { uid: uid.clone(), resource_version: None };
            kind.api(client, namespace).delete(name, &DeleteParams::default().preconditions(same)).await?;
        }
        Action::GrowClaim { name, size } => {
            let patch = json!({"spec": {"resources": {"requests": {"storage": size}}}});
            let claims = Api::<PersistentVolumeClaim>::namespaced(client.clone(), namespace);
            claims.patch(name, &merge, &Patch::Merge(patch)).await?;
        }
        Action::DeletePod { name, uid, cause } => {
            let (grace_period_seconds, reason, note) = match cause {
                Removal::Outdated => (None, "Restarting", format!("Restarting {name} to apply the spec.")),
                Removal::Stranded => {
                    (Some(0), "ReplacingPod", format!("Replacing {name}, whose node does not answer."))
                }
            };
            let preconditions = Some(Preconditions { uid: Some(uid.clone()), resource_version: None });
            pods()
                .delete(name, &DeleteParams { grace_period_seconds, preconditions, ..DeleteParams::default() })
                .await?;
            super::events::publish(worker, reason, &note, *cause == Removal::Stranded).await;
        }
        Action::Tune(tuning) => {
            tokio::time::timeout(TUNING_DEADLINE, tune(tuning)).await.context("no answer")??;
            done.insert(tuning.fingerprint.clone());
        }
    }
    Ok(())
}

/// Replaces the whole selector, which a merge would not.
pub async fn select(client: &Client, namespace: &str, service: &str, selector: &Selector) -> kube::Result<()> {
    let patch = json_patch(json!([{"op": "add", "path": "/spec/selector", "value": selector}]))?;
    Kind::Service.api(client, namespace).patch(service, &PatchParams::default(), &patch).await.map(drop)
}

pub fn json_patch(operations: Value) -> kube::Result<Patch<Value>> {
    serde_json::from_value(operations).map(Patch::Json).map_err(kube::Error::SerdeError)
}

/// Writes the status unless the store has changed since it was observed, so it cannot undo a change of the record.
pub async fn write_status(worker: &Worker, store: &ReplicatedStore, status: &StoreStatus) -> kube::Result<()> {
    let mut fields = json!(status);
    if let Some(fields) = fields.as_object_mut() {
        // A merge keeps what it is not given: right for the coordinator's fields, wrong for an empty list.
        fields.retain(|name, _| !matches!(name.as_str(), "record" | "primary" | "epoch"));
        fields.insert("members".into(), json!(status.members));
    }
    let patch = json!({"metadata": {"resourceVersion": store.resource_version()}, "status": fields});
    worker.counters.api_writes.inc();
    let stores = Api::<ReplicatedStore>::namespaced(worker.operator.client.clone(), &worker.key.namespace);
    stores.patch_status(&worker.key.name, &PatchParams::default(), &Patch::Merge(patch)).await.map(drop)
}

async fn tune(tuning: &Tuning) -> anyhow::Result<()> {
    let address = (tuning.ip, launch::DEFAULT_DATA_PORT).into();
    let mut server =
        connect(address, tuning.authority.as_deref(), launch::OPERATOR_USER, &tuning.operator_secret).await?;
    for (name, account) in &tuning.accounts {
        redis::cmd("ACL").arg("SETUSER").arg(name).arg(account.words()).exec_async(&mut server).await?;
    }
    let users: Vec<String> = redis::cmd("ACL").arg("USERS").query_async(&mut server).await?;
    for gone in users.iter().filter(|name| !tuning.accounts.contains_key(*name)) {
        redis::cmd("ACL").arg("DELUSER").arg(gone).exec_async(&mut server).await?;
    }
    if !tuning.directives.is_empty() {
        redis::cmd("CONFIG").arg("SET").arg(&tuning.directives).exec_async(&mut server).await?;
    }
    Ok(())
}
