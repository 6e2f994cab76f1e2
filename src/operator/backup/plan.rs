//! Decides what to do for the backups of one store. Everything here is a pure function of what was observed.
//!
//! ```text
//!  Pending ──▶ Running ──▶ Completed ──▶ Expiring ──▶ deleted
//!                 └──────▶ Failed
//! ```
//!
//! A phase is written before its Job is made, and a Job's name follows from the backup, so repeating a step is harmless.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::job::{self, Task};
use super::progress::{self, Reason};
use super::schedule;
use super::watched::{Run, Runs};
use crate::api::backup::{BackupStatus, BackupSummary, Bucket, Phase, SCHEDULED_LABEL, StoreBackup};
use crate::api::{ConditionType, ReplicatedStore};
use crate::backup::Url;

pub struct Situation<'a> {
    pub store: Option<&'a ReplicatedStore>,
    /// Those that name the store, whether it exists or not.
    pub backups: &'a [Arc<StoreBackup>],
    pub runs: &'a Runs,
    pub is_being_restored: &'a dyn Fn(&StoreBackup) -> bool,
    /// The Jobs run it, so that they understand their arguments whatever the store runs.
    pub operator_image: &'a str,
    pub operator_namespace: &'a str,
    pub now: Timestamp,
}

#[derive(Debug)]
pub enum Action {
    Request(Box<StoreBackup>),
    Report(Arc<StoreBackup>, Box<BackupStatus>),
    Launch(Arc<StoreBackup>, Box<Job>),
    /// Deletes the StoreBackup, and no file.
    Forget(Arc<StoreBackup>),
    Summarize {
        store: Box<ReplicatedStore>,
        summary: BackupSummary,
    },
}

impl fmt::Display for Action {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let full = |backup: &StoreBackup| format!("{}/{}", backup.namespace().unwrap_or_default(), backup.name_any());
        match self {
            Self::Request(backup) => write!(out, "make the backup {}", full(backup)),
            Self::Report(backup, status) => write!(out, "report the backup {} as {:?}", full(backup), status.phase),
            Self::Launch(backup, job) => write!(out, "make the Job {} for the backup {}", job.name_any(), full(backup)),
            Self::Forget(backup) => write!(out, "delete the backup {}", full(backup)),
            Self::Summarize { store, .. } => {
                let (namespace, name) = (store.namespace().unwrap_or_default(), store.name_any());
                write!(out, "note the backups of {namespace}/{name} in its status")
            }
        }
    }
}

pub fn plan(situation: &Situation) -> Vec<Action> {
    let outdated = schedule::outdated(situation);
    let step = |backup: &Arc<StoreBackup>| match backup.phase() {
        Phase::Pending => report(backup, situation.start(backup)),
        Phase::Running => situation.upload(backup),
        Phase::Expiring => situation.delete(backup),
        _ if !outdated.contains(&backup.name_any()) => None,
        Phase::Failed => Some(Action::Forget(backup.clone())),
        Phase::Completed => report(backup, progress::expiring(backup, None, situation.now)),
    };
    let mut actions: Vec<_> = situation.backups.iter().filter_map(step).collect();
    if let Some(store) = situation.store {
        let known = store.status.as_ref().and_then(|status| status.backup.clone()).unwrap_or_default();
        let mut summary = known.clone();
        actions.extend(schedule::request(situation, store, &mut summary).map(|it| Action::Request(Box::new(it))));
        situation.note_latest(store, &mut summary);
        if summary != known {
            actions.push(Action::Summarize { store: Box::new(store.clone()), summary });
        }
    }
    actions
}

fn report(backup: &Arc<StoreBackup>, status: BackupStatus) -> Option<Action> {
    (backup.status.as_ref() != Some(&status)).then(|| Action::Report(backup.clone(), Box::new(status)))
}

impl Situation<'_> {
    fn start(&self, backup: &StoreBackup) -> BackupStatus {
        // As when it was applied again without its status. Its name would promise data that it would not hold.
        let scheduler = backup.labels().get(SCHEDULED_LABEL);
        if scheduler.zip(self.store).is_some_and(|(uid, store)| Some(uid) != store.metadata.uid.as_ref()) {
            let message =
                "An earlier store of this name scheduled it. To use a file of that store, name it in restore.file.";
            return progress::enter(backup, Phase::Failed, Reason::StoreReplaced, message.into(), self.now);
        }
        match self.folder_for(backup) {
            Ok(folder) => progress::started(backup, folder, self.now),
            Err((reason, message)) => progress::enter(backup, Phase::Pending, reason, message, self.now),
        }
    }

    /// Where the backup is to go, or why it cannot start now.
    fn folder_for(&self, backup: &StoreBackup) -> Result<Bucket, (Reason, String)> {
        let (name, namespace) = (&backup.spec.store, backup.namespace().unwrap_or_default());
        let missing = || (Reason::StoreMissing, format!("There is no ReplicatedStore {name} in this namespace."));
        let store = self.store.ok_or_else(missing)?;
        let unset = || (Reason::NoDestination, format!("Set spec.backup.destination of the store {name}."));
        let destination = &store.spec.backup.as_ref().ok_or_else(unset)?.destination;
        let invalid = |cause| (Reason::NoDestination, format!("Fix spec.backup.destination of {name}: {cause}."));
        if let Some(cause) = job::objection(destination, &namespace, self.operator_namespace) {
            return Err(invalid(cause));
        }
        let folder = destination.url.parse().and_then(|url: Url| url.join(&namespace)?.join(name));
        let folder = folder.map_err(|error| invalid(error.to_string()))?;

        // A store that takes no writes may need a backup most of all, and one member that serves is enough.
        if !store.status.as_ref().is_some_and(|status| status.is(ConditionType::Ready) || status.ready_replicas > 0) {
            return Err((
                Reason::StoreNotReady,
                format!("Waiting for {name} to serve. Its conditions say why it does not."),
            ));
        }
        let place = |it: &StoreBackup| (it.phase() != Phase::Running, it.creation_timestamp(), it.name_any());
        let queue = self.backups.iter().filter(|it| matches!(it.phase(), Phase::Pending | Phase::Running));
        match queue.min_by_key(|it| place(it)).filter(|first| first.name_any() != backup.name_any()) {
            Some(first) => Err((Reason::Queued, format!("Waiting for the backup {} to end.", first.name_any()))),
            None => Ok(Bucket { url: folder.to_string(), ..destination.clone() }),
        }
    }

    fn run(&self, backup: &StoreBackup, task: Task) -> Option<&Run> {
        self.runs.get(&(backup.uid()?, job::name(backup, task)))
    }

    /// The status is checked like a spec, since whoever may edit a StoreBackup may be able to edit that too.
    fn is_allowed(&self, backup: &StoreBackup, bucket: &Bucket) -> bool {
        job::objection(bucket, &backup.namespace().unwrap_or_default(), self.operator_namespace).is_none()
    }

    fn upload(&self, backup: &Arc<StoreBackup>) -> Option<Action> {
        if let Some(run) = self.run(backup, Task::Upload) {
            return report(backup, progress::of_upload(backup, run, self.now));
        }
        let folder = backup.status.as_ref()?.destination.as_ref().filter(|folder| self.is_allowed(backup, folder));
        let Some((store, folder)) = self.store.filter(|store| store.spec.backup.is_some()).zip(folder) else {
            let message = "The store or its destination went away before the backup could run. Make another.";
            return report(
                backup,
                progress::enter(backup, Phase::Failed, Reason::NoDestination, message.into(), self.now),
            );
        };
        // The Job's own deadline does not run while Kubernetes refuses to make it.
        let (started_at, timeout) = (backup.status.as_ref()?.started_at.as_ref(), store.spec.backup.as_ref()?.timeout);
        if started_at.is_some_and(|at| self.now.duration_since(at.0).unsigned_abs() > Duration::from(timeout)) {
            let message =
                format!("No Job could be made within spec.backup.timeout. {}", backup.message().unwrap_or_default());
            return report(backup, progress::enter(backup, Phase::Failed, Reason::TimedOut, message, self.now));
        }
        Some(Action::Launch(backup.clone(), Box::new(job::upload(backup, folder, &store.spec, self.operator_image))))
    }

    fn delete(&self, backup: &Arc<StoreBackup>) -> Option<Action> {
        match self.run(backup, Task::Delete) {
            Some(run) if progress::has_succeeded(run) => return Some(Action::Forget(backup.clone())),
            Some(run) => return report(backup, progress::expiring(backup, Some(run), self.now)),
            None => {}
        }
        let file = file_of(backup, self.store).filter(|file| self.is_allowed(backup, file))?;
        let spec = self.store.map(|store| store.spec.clone()).unwrap_or_default();
        Some(Action::Launch(backup.clone(), Box::new(job::delete(backup, &file, &spec, self.operator_image))))
    }

    fn note_latest(&self, store: &ReplicatedStore, summary: &mut BackupSummary) {
        let completed = self.backups.iter().filter(|backup| backup.phase() == Phase::Completed);
        let taken = completed.filter_map(|backup| Some((backup.status.as_ref()?.taken_at.clone()?, backup.name_any())));
        // Older ones hold the data of an earlier store of this name.
        let known: Option<Time> = summary.last_completed_at.clone().or(store.creation_timestamp());
        if let Some((at, name)) = taken.max().filter(|(at, _)| Some(at) > known.as_ref()) {
            (summary.last_completed, summary.last_completed_at) = (Some(name), Some(at));
        }
    }
}

/// A backup's file. While its `store` still uses that folder, the store's credentials are the current ones.
pub fn file_of(backup: &StoreBackup, store: Option<&ReplicatedStore>) -> Option<Bucket> {
    let status = backup.status.as_ref()?;
    let (recorded, url) = (status.destination.as_ref()?, status.url.clone()?);
    let current = store.and_then(|store| store.spec.backup.as_ref()).map(|settings| &settings.destination);
    let current = current.filter(|current| {
        current.endpoint == recorded.endpoint && url.starts_with(&format!("{}/", current.url.trim_end_matches('/')))
    });
    Some(Bucket { url, ..current.unwrap_or(recorded).clone() })
}
