//! Publishes Events. Each is its own object: folding repeats into a series would hide a second failover.

use std::time::Duration;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Resource};

use super::worker::Worker;
use crate::api::ReplicatedStore;

const LONGEST_NOTE: usize = 1024;
const DEADLINE: Duration = Duration::from_secs(10);

/// A failure is only logged: Events are a courtesy, and nothing waits for them.
pub async fn publish(worker: &Worker, reason: &str, note: &str, warning: bool) {
    let key = &worker.key;
    let event = Event {
        metadata: ObjectMeta { generate_name: Some(format!("{}-", key.name)), ..ObjectMeta::default() },
        regarding: Some(ObjectReference {
            api_version: Some(ReplicatedStore::api_version(&()).into()),
            kind: Some(ReplicatedStore::kind(&()).into()),
            namespace: Some(key.namespace.clone()),
            name: Some(key.name.clone()),
            uid: Some(worker.uid.clone()),
            ..ObjectReference::default()
        }),
        event_time: Some(MicroTime(Timestamp::now())),
        type_: Some(if warning { "Warning" } else { "Normal" }.into()),
        action: Some(reason.into()),
        reason: Some(reason.into()),
        note: Some(note[..note.floor_char_boundary(LONGEST_NOTE)].into()),
        reporting_controller: Some("replistore.io/operator".into()),
        reporting_instance: Some(worker.operator.identity.clone()),
        ..Event::default()
    };
    let events = Api::<Event>::namespaced(worker.operator.client.clone(), &key.namespace);
    worker.counters.api_writes.inc();
    match tokio::time::timeout(DEADLINE, events.create(&PostParams::default(), &event)).await {
        Ok(Ok(_)) => {}
        Ok(Err(error)) => tracing::warn!("cannot publish the Event: {error}"),
        Err(_) => tracing::warn!("cannot publish the Event: the API server did not answer in time"),
    }
}
