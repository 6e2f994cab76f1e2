//! What a store's annotations ask of its coordinator.

use anyhow::Context;
use kube::ResourceExt;

use super::ReplicatedStore;
use super::names::{self, FORCE_ANNOTATION, SWITCHOVER_ANNOTATION, SWITCHOVER_TARGET_ANNOTATION};
use crate::failover::Request;

impl ReplicatedStore {
    pub fn switchover(&self) -> Option<Request> {
        let id = names::request_id(SWITCHOVER_ANNOTATION, self.annotations().get(SWITCHOVER_ANNOTATION)?);
        Some(Request { id, to: self.annotations().get(SWITCHOVER_TARGET_ANNOTATION).cloned() })
    }

    /// The request to force a failover, which stands only while the store is in the epoch beside it.
    pub fn forced_failover(&self) -> anyhow::Result<Option<(u64, Request)>> {
        let Some(value) = self.annotations().get(FORCE_ANNOTATION) else { return Ok(None) };
        let epoch = value.split('/').next().unwrap_or_default();
        let epoch = epoch.parse().with_context(|| format!("{FORCE_ANNOTATION} must name an epoch"))?;
        Ok(Some((epoch, Request { id: names::request_id(FORCE_ANNOTATION, value), to: None })))
    }
}
