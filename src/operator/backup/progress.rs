//! A backup's status, from what its Job and pods say.

use k8s_openapi::api::batch::v1::JobCondition;
use k8s_openapi::api::core::v1::{ContainerState, ContainerStateTerminated, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;

use super::job;
use super::watched::Run;
use crate::api::backup::{BackupStatus, Bucket, Phase, StoreBackup};
use crate::backup::{Receipt, Url};

/// How long the cache of pods may lag behind that of Jobs.
const POD_LAG: SignedDuration = SignedDuration::from_secs(60);

/// The `Debug` form is what users see. `docs/backups.md` explains each.
#[derive(Clone, Copy, Debug)]
pub enum Reason {
    StoreMissing,
    StoreReplaced,
    NoDestination,
    StoreNotReady,
    Queued,
    Starting,
    Rejected,
    Uploading,
    Retrying,
    Verified,
    UploadFailed,
    TimedOut,
    ResultLost,
    Expiring,
    DeletionFailed,
}

/// The backup's status with this phase and condition.
pub fn enter(backup: &StoreBackup, phase: Phase, reason: Reason, message: String, now: Timestamp) -> BackupStatus {
    let mut status = backup.status.clone().unwrap_or_default();
    let holds = if phase == Phase::Completed { "True" } else { "False" };
    let unchanged = status.conditions.first().filter(|old| old.status == holds);
    status.conditions = vec![Condition {
        type_: "Completed".into(),
        status: holds.into(),
        reason: format!("{reason:?}"),
        message,
        observed_generation: backup.metadata.generation,
        last_transition_time: unchanged.map_or(Time(now), |old| old.last_transition_time.clone()),
    }];
    if matches!(phase, Phase::Completed | Phase::Failed) {
        status.finished_at.get_or_insert(Time(now));
    }
    BackupStatus { phase, ..status }
}

pub fn started(backup: &StoreBackup, folder: Bucket, now: Timestamp) -> BackupStatus {
    let status = enter(backup, Phase::Running, Reason::Starting, format!("Backing up to {}.", folder.url), now);
    BackupStatus { destination: Some(folder), started_at: Some(Time(now)), ..status }
}

/// The new status, if the API server's answer to making a Job calls for one.
pub fn refused(backup: &StoreBackup, refusal: &kube::core::Status) -> Option<BackupStatus> {
    let message = format!("Kubernetes refused the Job: {}", refusal.message);
    // A quota may be raised, but an invalid Job stays invalid.
    let phase = match (refusal.code, backup.phase()) {
        (400 | 422, Phase::Running) => Phase::Failed,
        (400 | 403 | 422, phase) if backup.message() != Some(&message) => phase,
        _ => return None,
    };
    Some(enter(backup, phase, Reason::Rejected, message, Timestamp::now()))
}

pub fn of_upload(backup: &StoreBackup, run: &Run, now: Timestamp) -> BackupStatus {
    let enter = |phase, reason, message| enter(backup, phase, reason, message, now);
    if let Some(status) = exits(run).find(|exit| exit.exit_code == 0).and_then(|exit| completed(backup, exit, now)) {
        return status;
    }
    let failure = last_failure(run);
    let logs = format!("`kubectl describe job {}`", run.job.name_any());
    if let Some(end) = condition(run, "Failed") {
        let cause = failure.map_or(format!("See {logs}."), |cause| format!("The last attempt failed: {cause}."));
        return match end.reason.as_deref() {
            Some("DeadlineExceeded") => {
                enter(Phase::Failed, Reason::TimedOut, format!("Not done within spec.backup.timeout. {cause}"))
            }
            _ => enter(Phase::Failed, Reason::UploadFailed, format!("{cause} Mend that and make another backup.")),
        };
    }
    let completed_at = condition(run, "Complete").and_then(|end| end.last_transition_time.as_ref());
    if completed_at.is_some_and(|at| now.duration_since(at.0) > POD_LAG) {
        let message = "The Job's pod was removed before its result was read. Make another backup.";
        return enter(Phase::Failed, Reason::ResultLost, message.into());
    }
    let Some(pod) = run.pods.last() else {
        return enter(Phase::Running, Reason::Starting, format!("The Job has no pod. If that lasts, see {logs}."));
    };
    let (reason, message) = match (failure, state(pod)) {
        (Some(cause), _) => (Reason::Retrying, format!("Trying again, because an attempt failed: {cause}.")),
        (None, Some(ContainerState { waiting: None, .. })) => {
            (Reason::Uploading, format!("{} is writing the snapshot and reading it back.", pod.name_any()))
        }
        (None, _) => (
            Reason::Starting,
            format!("The pod is starting. If that lasts, see `kubectl describe pod {}`.", pod.name_any()),
        ),
    };
    enter(Phase::Running, reason, message)
}

fn completed(backup: &StoreBackup, exit: &ContainerStateTerminated, now: Timestamp) -> Option<BackupStatus> {
    let receipt: Receipt = serde_json::from_str(exit.message.as_ref()?).ok()?;
    let folder: Url = backup.status.as_ref()?.destination.as_ref()?.url.parse().ok()?;
    let url = folder.join(&receipt.file).ok()?.to_string();
    let source = if receipt.from_replica { "a replica" } else { "the primary" };
    let message = format!("{url} holds a snapshot of {source}: {} bytes, verified.", receipt.bytes);
    Some(BackupStatus {
        url: Some(url),
        bytes: Some(receipt.bytes),
        sha256: Some(receipt.sha256),
        offset: Some(receipt.offset),
        taken_at: Some(Time(receipt.taken_at)),
        ..enter(backup, Phase::Completed, Reason::Verified, message, now)
    })
}

pub fn expiring(backup: &StoreBackup, run: Option<&Run>, now: Timestamp) -> BackupStatus {
    // A pod that never started has no last words.
    let gave_up = |run| condition(run, "Failed").map(|_| format!("see `kubectl describe job {}`", run.job.name_any()));
    let (reason, message) = match run.and_then(|run| last_failure(run).or_else(|| gave_up(run))) {
        None => (Reason::Expiring, "spec.backup.keep newer backups exist, so the file is being deleted.".into()),
        Some(cause) => {
            let advice = "It is tried again every hour. To leave the file, delete this StoreBackup";
            (Reason::DeletionFailed, format!("The file is still there: {cause}. {advice}."))
        }
    };
    enter(backup, Phase::Expiring, reason, message, now)
}

/// With an injected sidecar that never ends, only the container tells.
pub fn has_succeeded(run: &Run) -> bool {
    condition(run, "Complete").is_some() || exits(run).any(|exit| exit.exit_code == 0)
}

fn condition<'a>(run: &'a Run, kind: &str) -> Option<&'a JobCondition> {
    run.job.status.as_ref()?.conditions.as_ref()?.iter().find(|it| it.type_ == kind && it.status == "True")
}

fn state(pod: &Pod) -> Option<&ContainerState> {
    pod.status.as_ref()?.container_statuses.as_ref()?.iter().find(|it| it.name == job::CONTAINER)?.state.as_ref()
}

fn exits(run: &Run) -> impl DoubleEndedIterator<Item = &ContainerStateTerminated> {
    run.pods.iter().filter_map(|pod| state(pod)?.terminated.as_ref())
}

fn last_failure(run: &Run) -> Option<String> {
    exits(run).rfind(|exit| exit.exit_code != 0).map(job::last_words)
}
