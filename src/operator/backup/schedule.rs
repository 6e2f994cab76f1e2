//! Which backups a store's schedule makes, and which of those it gives up.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use chrono::DateTime;
use croner::parser::{CronParser, Seconds, Year};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::job;
use super::plan::Situation;
use crate::api::backup::{BackupSpec, BackupSummary, Phase, SCHEDULED_LABEL, StoreBackup};
use crate::api::{ReplicatedStore, names};
use crate::operator::observe::Observed;
use crate::operator::reason::{Finding, Reason};

/// Failed backups have no file, and are kept only to be read.
const FAILURES_KEPT: usize = 3;

/// What is wrong with `spec.backup`, beyond what the API server can tell.
pub fn mistake(observed: &Observed, operator_namespace: &str) -> Option<Finding> {
    let settings = observed.spec().backup.as_ref()?;
    let message = match job::objection(&settings.destination, &observed.key.namespace, operator_namespace) {
        Some(cause) => format!("spec.backup.destination: {cause}"),
        None => format!("spec.backup.schedule: {}", last_time(settings.schedule.as_ref()?, observed.now).err()?),
    };
    Some(
        Reason::InvalidBackup
            .with(format!("No backup is made until this is fixed. {}.", message.trim_end_matches('.'))),
    )
}

/// The latest time of the schedule that is not after `now`.
fn last_time(schedule: &str, now: Timestamp) -> Result<Timestamp, String> {
    let parser = CronParser::builder().seconds(Seconds::Disallowed).year(Year::Disallowed).sloppy_ranges(true).build();
    let cron = parser.parse(schedule).map_err(|error| error.to_string())?;
    let now = DateTime::from_timestamp(now.as_second(), 0).unwrap_or_default();
    let last = cron.find_previous_occurrence(&now, true).map_err(|_| "it names a day that never comes")?;
    Timestamp::from_second(last.timestamp()).map_err(|error| error.to_string())
}

/// The backup that is due, if any. `summary` notes its time only once it exists, so that no time is lost.
pub fn request(situation: &Situation, store: &ReplicatedStore, summary: &mut BackupSummary) -> Option<StoreBackup> {
    let due = Time(last_time(store.spec.backup.as_ref()?.schedule.as_ref()?, situation.now).ok()?);
    if Some(&due) <= summary.last_scheduled_at.as_ref().or(store.metadata.creation_timestamp.as_ref()) {
        return None;
    }
    let name = format!("{}-{}", store.name_any(), due.0.strftime("%Y%m%d-%H%M"));
    if situation.backups.iter().any(|backup| backup.name_any() == name) {
        summary.last_scheduled_at = Some(due);
        return None;
    }
    if store.spec.hibernate || scheduled(situation).any(|it| matches!(it.phase(), Phase::Pending | Phase::Running)) {
        return None;
    }
    let mut backup = StoreBackup::new(&name, BackupSpec { store: store.name_any() });
    backup.metadata.namespace = store.namespace();
    // It has no owner, since a backup matters most once its store is gone.
    backup
        .labels_mut()
        .extend([(SCHEDULED_LABEL.into(), store.uid()?), (names::INSTANCE_LABEL.into(), store.name_any())]);
    Some(backup)
}

/// The names of the backups to give up. Only newer completed ones displace a completed one.
pub fn outdated(situation: &Situation) -> BTreeSet<String> {
    let Some(settings) = situation.store.and_then(|store| store.spec.backup.as_ref()) else { return BTreeSet::new() };
    let beyond = |phase, kept| {
        let mut backups: Vec<_> = scheduled(situation).filter(|backup| backup.phase() == phase).collect();
        backups.sort_by_key(|backup| Reverse((backup.creation_timestamp(), backup.name_any())));
        backups.into_iter().skip(kept)
    };
    let outdated =
        beyond(Phase::Completed, usize::from(settings.keep).max(1)).chain(beyond(Phase::Failed, FAILURES_KEPT));
    outdated.filter(|backup| !(situation.is_being_restored)(backup)).map(|backup| backup.name_any()).collect()
}

/// Those of this very store: one that is made again under its name, and empty, must not displace the earlier one's.
fn scheduled<'a>(situation: &'a Situation) -> impl Iterator<Item = &'a Arc<StoreBackup>> {
    let uid = situation.store.and_then(|store| store.metadata.uid.as_ref());
    situation.backups.iter().filter(move |backup| uid.is_some() && backup.labels().get(SCHEDULED_LABEL) == uid)
}
