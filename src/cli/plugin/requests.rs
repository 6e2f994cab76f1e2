//! Asks the operator for a switchover, a forced failover or a restart, and reports its progress.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ListParams, Patch, PatchParams};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use super::{Session, say};
use crate::api::{ConditionType, StoreStatus, names};
use crate::failover::{EventReason, Phase, Record, UnwritableReason};

pub const POLL: Duration = Duration::from_millis(250);

pub async fn switchover(session: &Session, to: Option<&str>) -> anyhow::Result<()> {
    let old = session.store().await?.status.and_then(|status| status.primary);
    let old = old.context("the store has no primary now, so there is nothing to hand over")?;
    if to == Some(&old) {
        say(&format!("{old} is the primary already"));
        return Ok(());
    }
    let request = Timestamp::now().to_string();
    annotate(session, json!({names::SWITCHOVER_ANNOTATION: request, names::SWITCHOVER_TARGET_ANNOTATION: to})).await?;
    say(&format!("asked {old} to hand over"));
    let id = names::request_id(names::SWITCHOVER_ANNOTATION, &request);
    let ended =
        |record: &Record| record.handled.contains(&id) && record.term().is_some_and(|term| term.handover.is_none());
    match follow(session, None, |status| status.record.as_ref().is_some_and(ended)).await?.primary {
        Some(new) if new != old && to.is_none_or(|to| to == new) => say(&format!("{new} is the primary")),
        _ => bail!("{}", explanation(session, EventReason::SwitchoverFailed).await?),
    }
    Ok(())
}

pub async fn force(session: &Session) -> anyhow::Result<()> {
    let status = session.store().await?.status.unwrap_or_default();
    let unsafe_to_promote = format!("{:?}", UnwritableReason::NoSafePromotion);
    let stuck = status.condition(ConditionType::Writable).filter(|writable| writable.reason == unsafe_to_promote);
    let stuck = stuck.context("no failover is waiting to be forced; to move a working primary, use `switchover`")?;
    say(&stuck.message);
    let request = format!("{}/{}", status.epoch.unwrap_or(0), Timestamp::now());
    annotate(session, json!({names::FORCE_ANNOTATION: request})).await?;
    say("forcing the failover");
    let id = names::request_id(names::FORCE_ANNOTATION, &request);
    let ended = |record: &Record| match &record.phase {
        Phase::Serving(_) => {
            record.handled.contains(&id) || status.primary.is_none() || Some(record.epoch) > status.epoch
        }
        Phase::Electing(election) => record.handled.contains(&id) && !election.forced,
    };
    match follow(session, None, |status| status.record.as_ref().is_some_and(ended)).await?.primary {
        Some(new) => say(&format!("{new} is the primary")),
        None => bail!("{}", explanation(session, EventReason::ForceRefused).await?),
    }
    Ok(())
}

pub async fn restart(session: &Session) -> anyhow::Result<()> {
    let spec = session.store().await?.spec;
    ensure!(!spec.paused, "the store is paused: set spec.paused to false first");
    ensure!(!spec.hibernate, "the store is hibernating: set spec.hibernate to false first");
    let request = Timestamp::now().to_string();
    annotate(session, json!({names::RESTART_ANNOTATION: request})).await?;
    let done = |status: &StoreStatus| {
        let progress = status.condition(ConditionType::Progressing);
        status.restart.as_ref() == Some(&request) && progress.is_some_and(|progress| progress.status == "False")
    };
    follow(session, Some(ConditionType::Progressing), done).await?;
    say("restarted");
    Ok(())
}

async fn annotate(session: &Session, annotations: Value) -> anyhow::Result<()> {
    let patch = Patch::Merge(json!({"metadata": {"annotations": annotations}}));
    session.stores().patch(&session.target.name, &PatchParams::default(), &patch).await?;
    Ok(())
}

/// Waits until the store is `done`, printing each new message of the `shown` condition while that is true.
async fn follow(
    session: &Session,
    shown: Option<ConditionType>,
    done: impl Fn(&StoreStatus) -> bool,
) -> anyhow::Result<StoreStatus> {
    let mut printed = String::new();
    loop {
        let status = session.store().await?.status.unwrap_or_default();
        if done(&status) {
            return Ok(status);
        }
        if let Some(condition) = shown.filter(|&kind| status.is(kind)).and_then(|kind| status.condition(kind))
            && condition.message != printed
        {
            printed.clone_from(&condition.message);
            say(&printed);
        }
        tokio::time::sleep(POLL).await;
    }
}

/// The note of the latest Event with this reason.
async fn explanation(session: &Session, reason: EventReason) -> anyhow::Result<String> {
    // The operator publishes it a moment after it has changed the record.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let fields = format!("regarding.uid={},reason={reason:?}", session.store().await?.uid().unwrap_or_default());
    let events = Api::<Event>::namespaced(session.client.clone(), &session.namespace);
    let events = events.list(&ListParams::default().fields(&fields)).await?.items;
    let last = events.into_iter().max_by_key(|event| event.event_time.clone());
    last.and_then(|event| event.note).context("the operator did not carry it out; the store's Events say why")
}
