//! Keeps the failover record in the store's status.

use std::sync::Arc;

use anyhow::ensure;
use kube::api::PatchParams;
use kube::{Api, ResourceExt};
use serde_json::json;

use super::apply::json_patch;
use super::worker::Worker;
use crate::api::ReplicatedStore;
use crate::control::RecordStore;
use crate::failover::Record;

pub struct StatusRecord(pub Arc<Worker>);

impl StatusRecord {
    fn api(&self) -> Api<ReplicatedStore> {
        Api::namespaced(self.0.operator.urgent_client.clone(), &self.0.key.namespace)
    }

    async fn get(&self) -> anyhow::Result<ReplicatedStore> {
        let store = self.api().get(&self.0.key.name).await?;
        ensure!(store.uid().as_ref() == Some(&self.0.uid), "the store has been deleted and made again");
        Ok(store)
    }
}

impl RecordStore for StatusRecord {
    async fn load(&self) -> anyhow::Result<Option<Record>> {
        Ok(self.get().await?.status.and_then(|status| status.record))
    }

    /// The patch tests only the record's revision, so other writes to the store never get in a failover's way.
    async fn swap(&self, expected: Option<u64>, next: &Record) -> anyhow::Result<bool> {
        let _urgent = self.0.operator.urgency.begin();
        let mut operations = vec![json!({"op": "test", "path": "/metadata/uid", "value": self.0.uid})];
        match expected {
            Some(revision) => {
                operations.push(json!({"op": "test", "path": "/status/record/revision", "value": revision}))
            }
            // A patch cannot test that something is absent, so the first record depends on the whole object.
            None => {
                let store = self.get().await?;
                operations.push(
                    json!({"op": "test", "path": "/metadata/resourceVersion", "value": store.resource_version()}),
                );
                match store.status {
                    Some(status) if status.record.is_some() => return Ok(false),
                    Some(_) => {}
                    None => operations.push(json!({"op": "add", "path": "/status", "value": {}})),
                }
            }
        }
        operations.extend([
            json!({"op": "add", "path": "/status/record", "value": next}),
            json!({"op": "add", "path": "/status/epoch", "value": next.epoch}),
            json!({"op": "add", "path": "/status/primary", "value": next.primary().map(|seat| &seat.process.name)}),
        ]);
        self.0.counters.api_writes.inc();
        match self.api().patch_status(&self.0.key.name, &PatchParams::default(), &json_patch(operations.into())?).await
        {
            Ok(_) => Ok(true),
            // A failed test and an invalid object have the same code, but only the latter has causes.
            Err(kube::Error::Api(status))
                if status.code == 422 && status.details.as_ref().is_none_or(|it| it.causes.is_empty()) =>
            {
                Ok(false)
            }
            Err(error) => Err(error.into()),
        }
    }
}
