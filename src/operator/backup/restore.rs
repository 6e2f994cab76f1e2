//! Starts a new store from a file in a bucket.
//!
//! Until the store is first ready, every pod downloads the file in an init container, so no member can ever offer an
//! election an empty copy. Then `status.restoredFrom` is set and the container leaves the pods' template, with no
//! restart. A pod made in between does no harm: restored data ranks below anything that the store has written.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::{job, plan};
use crate::api::ReplicatedStore;
use crate::api::backup::{Bucket, Phase, Restore, StoreBackup};
use crate::operator::member::Member;
use crate::operator::objects::stateful_set::DATA_DIR;
use crate::operator::observe::Observed;
use crate::operator::plan::{Action, Removal};
use crate::operator::reason::{Finding, Reason};

pub struct Source {
    file: Bucket,
    sha256: Option<String>,
}

/// A pod that has not got past its restore.
#[derive(Clone, Debug)]
pub struct Attempt {
    failure: Option<String>,
}

fn due(store: &ReplicatedStore) -> Option<&Restore> {
    store.spec.restore.as_ref().filter(|_| store.status.as_ref().is_none_or(|status| status.restored_from.is_none()))
}

/// The name of the StoreBackup that the store has yet to start from.
pub fn awaited_backup(store: &ReplicatedStore) -> Option<&str> {
    due(store)?.backup.as_deref()
}

/// Whether the store has yet to start from this backup, by its name or by its file.
pub fn awaits(store: &ReplicatedStore, backup: &StoreBackup) -> bool {
    let Some(restore) = due(store) else { return false };
    match &restore.file {
        Some(file) => backup.status.as_ref().is_some_and(|status| status.url.as_ref() == Some(&file.url)),
        None => restore.backup == backup.metadata.name && store.metadata.namespace == backup.metadata.namespace,
    }
}

/// The value of `status.restoredFrom`.
pub fn outcome(observed: &Observed, is_ready: bool) -> Option<String> {
    match due(&observed.store).filter(|_| is_ready) {
        Some(restore) => restore.backup.clone().or_else(|| Some(restore.file.as_ref()?.url.clone())),
        None => observed.status()?.restored_from.clone(),
    }
}

/// What new pods must start from, given the [`awaited_backup`] if that exists. With an error no pod may be made.
pub fn source(
    observed: &Observed,
    backup: Option<&StoreBackup>,
    operator_namespace: &str,
) -> Result<Option<Source>, Finding> {
    let Some(restore) = due(&observed.store) else { return Ok(None) };
    let name = restore.backup.as_deref().unwrap_or_default();
    let unusable = |cause: String| {
        Reason::RestoreFailed
            .with(format!("{cause}. To restore from something else, delete the store and make it again."))
    };
    let source = match (&restore.file, backup) {
        (Some(file), _) => Source { file: file.clone(), sha256: restore.sha256.clone() },
        (None, None) => return Err(unusable(format!("There is no StoreBackup {name} in this namespace"))),
        (None, Some(backup)) => match (backup.phase(), plan::file_of(backup, Some(&observed.store))) {
            (Phase::Completed, Some(file)) => {
                Source { file, sha256: backup.status.as_ref().and_then(|it| it.sha256.clone()) }
            }
            (Phase::Pending | Phase::Running, _) => {
                return Err(Reason::Restoring.with(format!("Waiting for the backup {name} to complete.")));
            }
            (phase, _) => return Err(unusable(format!("The backup {name} has no file to use: it is {phase:?}"))),
        },
    };
    match job::objection(&source.file, &observed.key.namespace, operator_namespace) {
        Some(cause) => Err(unusable(format!("spec.restore: {cause}"))),
        None => Ok(Some(source)),
    }
}

impl Source {
    pub fn add_to(&self, template: &mut Value, observed: &Observed, image: &str) {
        let mut arguments = vec!["seed".into(), format!("--dir={DATA_DIR}"), format!("--store={}", observed.uid())];
        arguments.extend(self.sha256.iter().map(|sha256| format!("--sha256={sha256}")));
        let mount = json!({"name": "data", "mountPath": DATA_DIR});
        let mut container = job::container(template, &self.file, image, arguments, vec![mount]);
        // It never runs beside the server, so these add nothing to the pod's.
        container["resources"] = json!(observed.spec().resources);
        template["spec"]["initContainers"] = json!([container]);
    }

    pub fn progress(&self, observed: &Observed) -> Finding {
        let failed = observed.members.iter().find_map(|member| member.restore.as_ref()?.trouble(&member.name));
        failed.unwrap_or_else(|| Reason::Restoring.with(format!("Restoring from {}.", self.file.url)))
    }
}

impl Attempt {
    pub fn of(pod: &Pod) -> Option<Self> {
        let statuses = pod.status.as_ref()?.init_container_statuses.as_ref()?;
        let status = statuses.iter().find(|status| status.name == job::CONTAINER)?;
        let exit =
            [&status.state, &status.last_state].into_iter().find_map(|state| state.as_ref()?.terminated.as_ref());
        if exit.is_some_and(|exit| exit.exit_code == 0) {
            return None;
        }
        let waiting = status.state.as_ref().and_then(|state| state.waiting.as_ref());
        let stuck = waiting.and_then(|waiting| waiting.message.as_deref());
        let stuck = stuck.map(|_| format!("its container cannot start; see `kubectl describe pod {}`", pod.name_any()));
        Some(Self { failure: exit.map(job::last_words).or(stuck) })
    }

    pub fn trouble(&self, pod: &str) -> Option<Finding> {
        Some(Reason::RestoreFailed.with(format!("{pod} cannot restore, and keeps trying: {}.", self.failure.as_ref()?)))
    }
}

/// Replaces the pods that still try a restore which is no longer wanted. No server has run in them.
pub fn abandon(observed: &Observed, template: Option<&Value>) -> Vec<Action> {
    let is_current = observed.workload.as_ref().is_some_and(|workload| workload.revision.is_some());
    if !is_current || template.is_none_or(|template| !template["spec"]["initContainers"].is_null()) {
        return Vec::new();
    }
    let stuck = |member: &&Member| member.restore.is_some() && !member.is_terminating() && !member.answers();
    let remove = |member: &Member| Action::DeletePod {
        name: member.name.clone(),
        uid: member.uid.clone(),
        cause: Removal::Outdated,
    };
    observed.members.iter().filter(stuck).map(remove).collect()
}
