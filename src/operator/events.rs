//! Publishes Events. Each is its own object: folding repeats into a series would hide a second failover.

use std::time::Duration;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Resource};

use super::Operator;
use super::worker::Worker;
use crate::api::ReplicatedStore;

const LONGEST_NOTE: usize = 1024;
const DEADLINE: Duration = Duration::from_secs(10);

/// A failure is only logged: Events are a courtesy, and nothing waits for them.
pub async fn publish(worker: &Worker, reason: &str, note: &str, warning: bool) {
    let key = &worker.key;
    let store = ObjectReference {
        api_version: Some(ReplicatedStore::api_version(&()).into()),
        kind: Some(ReplicatedStore::kind(&()).into()),
        namespace: Some(key.namespace.clone()),
        name: Some(key.name.clone()),
        uid: Some(worker.uid.clone()),
        ..ObjectReference::default()
    };
    worker.counters.api_writes.inc();
    publish_about(&worker.operator, store, reason, note, warning).await;
}

pub async fn publish_about(operator: &Operator, object: ObjectReference, reason: &str, note: &str, warning: bool) {
    let events = Api::<Event>::namespaced(operator.client.clone(), object.namespace.as_deref().unwrap_or_default());
    let generate_name = object.name.as_ref().map(|name| format!("{name}-"));
    let event = Event {
        metadata: ObjectMeta { generate_name, ..ObjectMeta::default() },
        regarding: Some(object),
        event_time: Some(MicroTime(Timestamp::now())),
        type_: Some(if warning { "Warning" } else { "Normal" }.into()),
        action: Some(reason.into()),
        reason: Some(reason.into()),
        note: Some(note[..note.floor_char_boundary(LONGEST_NOTE)].into()),
        reporting_controller: Some("replistore.io/operator".into()),
        reporting_instance: Some(operator.identity.clone()),
        ..Event::default()
    };
    match tokio::time::timeout(DEADLINE, events.create(&PostParams::default(), &event)).await {
        Ok(Ok(_)) => {}
        Ok(Err(error)) => tracing::warn!("cannot publish the Event: {error}"),
        Err(_) => tracing::warn!("cannot publish the Event: the API server did not answer in time"),
    }
}
