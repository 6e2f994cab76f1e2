//! Backups: their schedule, their Jobs and their retention. [`restore`] is the part that a store's own reconcile uses.
//!
//! The operator never talks to a bucket and never reads a bucket's Secret. It runs `replistore bucket` in pods of the
//! store's namespace and reads their last words, so a store's author gains neither its identity nor its place in the
//! network. As with stores, each round is planned from what the cluster says, and either replica can take the next.

mod job;
mod plan;
mod progress;
pub mod restore;
mod schedule;
#[cfg(test)]
mod tests;
mod watched;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::jiff::Timestamp;
use kube::api::{DeleteParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Resource, ResourceExt};
use serde_json::json;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

pub use self::job::pod_labels;
use self::plan::{Action, Situation};
pub use self::schedule::mistake;
use self::watched::Watched;
use super::cache::StoreKey;
use super::{Operator, events};
use crate::api::ReplicatedStore;
use crate::api::backup::{BackupStatus, Phase, StoreBackup};

/// Stores are looked at, and time passes, this often.
const RECHECK: Duration = Duration::from_secs(3);
/// Lets the caches catch up with the last round's own writes.
const ROUND_GAP: Duration = Duration::from_millis(200);
const REQUEST_DEADLINE: Duration = Duration::from_secs(20);

/// Never returns.
pub async fn run(operator: Arc<Operator>, namespaces: &[String]) {
    let changed = Arc::new(Notify::new());
    let watched = Watched::start(&operator.client, namespaces, &changed).await;
    let mut complaints = BTreeSet::new();
    loop {
        operator.urgency.give_way().await;
        let earlier = std::mem::take(&mut complaints);
        let actions = if operator.is_leading() { plan_round(&operator, &watched) } else { Vec::new() };
        for action in actions.iter().take_while(|_| operator.is_leading()) {
            let cause = match timeout(REQUEST_DEADLINE, perform(&operator, action)).await {
                Ok(Ok(())) => continue,
                // The plan was made from a cache that had not caught up.
                Ok(Err(kube::Error::Api(status))) if matches!(status.code, 404 | 409) => continue,
                Ok(Err(error)) => error.to_string(),
                Err(_) => "the API server did not answer in time".into(),
            };
            let complaint = format!("cannot {action}: {cause}");
            if !earlier.contains(&complaint) {
                tracing::warn!("{complaint}");
            }
            complaints.insert(complaint);
        }
        sleep(ROUND_GAP).await;
        let _ = timeout(RECHECK, changed.notified()).await;
    }
}

fn plan_round(operator: &Operator, watched: &Watched) -> Vec<Action> {
    let cache = &operator.cache;
    let stores: BTreeMap<_, _> =
        cache.store_keys().into_iter().filter_map(|key| Some((key.clone(), cache.store(&key)?))).collect();

    let mut groups: BTreeMap<StoreKey, Vec<_>> = stores.keys().map(|key| (key.clone(), Vec::new())).collect();
    for backup in watched.backups() {
        let key = StoreKey { namespace: backup.namespace().unwrap_or_default(), name: backup.spec.store.clone() };
        groups.entry(key).or_default().push(backup);
    }
    // The API server keeps whole seconds, and a status must equal what is read back.
    let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
    let runs = watched.runs();
    let plan = |(key, backups): (&StoreKey, &Vec<Arc<StoreBackup>>)| {
        plan::plan(&Situation {
            store: stores.get(key),
            backups,
            runs: &runs,
            is_being_restored: &|backup| stores.values().any(|store| restore::awaits(store, backup)),
            operator_image: &operator.image,
            operator_namespace: operator.client.default_namespace(),
            now,
        })
    };
    groups.iter().flat_map(plan).collect()
}

async fn perform(operator: &Operator, action: &Action) -> kube::Result<()> {
    let client = || operator.client.clone();
    let backups = |backup: &StoreBackup| Api::namespaced(client(), &backup.namespace().unwrap_or_default());
    match action {
        Action::Request(backup) => drop(backups(backup).create(&PostParams::default(), &**backup).await?),
        Action::Report(backup, status) => report(operator, backup, status).await?,
        Action::Launch(backup, job) => {
            let jobs = Api::<Job>::namespaced(client(), &backup.namespace().unwrap_or_default());
            let created = jobs.create(&PostParams::default(), job).await;
            if let Err(kube::Error::Api(refusal)) = &created
                && let Some(status) = progress::refused(backup, refusal)
            {
                report(operator, backup, &status).await?;
            }
            created?;
        }
        Action::Forget(backup) => {
            let unchanged = Preconditions { uid: backup.uid(), resource_version: backup.resource_version() };
            backups(backup).delete(&backup.name_any(), &DeleteParams::background().preconditions(unchanged)).await?;
        }
        Action::Summarize { store, summary } => {
            let patch =
                json!({"metadata": {"resourceVersion": store.resource_version()}, "status": {"backup": summary}});
            Api::<ReplicatedStore>::namespaced(client(), &store.namespace().unwrap_or_default())
                .patch_status(&store.name_any(), &PatchParams::default(), &Patch::Merge(patch))
                .await?;
        }
    }
    tracing::info!("done: {action}");
    Ok(())
}

/// Writes the status unless the backup has changed since it was observed.
async fn report(operator: &Operator, backup: &StoreBackup, status: &BackupStatus) -> kube::Result<()> {
    let patch = json!({"metadata": {"resourceVersion": backup.resource_version()}, "status": status});
    let backups = Api::<StoreBackup>::namespaced(operator.client.clone(), &backup.namespace().unwrap_or_default());
    let written = backups.patch_status(&backup.name_any(), &PatchParams::default(), &Patch::Merge(patch)).await?;
    if status.phase != backup.phase() {
        let (reason, note) = (format!("Backup{:?}", status.phase), written.message().unwrap_or_default());
        events::publish_about(operator, backup.object_ref(&()), &reason, note, status.phase == Phase::Failed).await;
    }
    Ok(())
}
