//! Remembers the pods that the kubelet has reported as ended, since their objects vanish a moment later.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::Pod;

use super::cache::StoreKey;

/// The coordinator copies the fact into the record long before this.
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Clone, Default)]
pub struct EndedPods(Arc<Mutex<VecDeque<Ended>>>);

struct Ended {
    store: StoreKey,
    uid: String,
    noted: Instant,
}

impl EndedPods {
    pub fn note(&self, store: &StoreKey, pod: &Pod) {
        let Some(uid) = pod.metadata.uid.as_ref().filter(|_| has_ended(pod)) else { return };
        let mut pods = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        pods.retain(|ended| ended.noted.elapsed() < MEMORY && ended.uid != *uid);
        pods.push_back(Ended { store: store.clone(), uid: uid.clone(), noted: Instant::now() });
    }

    pub fn of(&self, store: &StoreKey) -> Vec<String> {
        let pods = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        pods.iter().filter(|ended| ended.store == *store).map(|ended| ended.uid.clone()).collect()
    }
}

/// The control plane also fails the pods of a silent node, where a process may live on. That proves nothing.
fn has_ended(pod: &Pod) -> bool {
    let Some(status) = &pod.status else { return false };
    let presumed = status.conditions.iter().flatten().any(|it| it.reason.as_deref() == Some("DeletionByPodGC"));
    let exit = super::member::server_status(pod).and_then(|server| server.state.as_ref()?.terminated.as_ref());
    matches!(status.phase.as_deref(), Some("Succeeded" | "Failed"))
        && exit.is_some_and(|exit| exit.reason.as_deref() != Some("ContainerStatusUnknown"))
        && !presumed
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn only_the_kubelets_word_counts() {
        let ended = |phase: &str, state: Value, reason: &str| {
            let server = json!({"name": "server", "state": state});
            let status = json!({"phase": phase, "containerStatuses": [server], "conditions": [{"reason": reason}]});
            has_ended(&serde_json::from_value(json!({"status": status})).unwrap())
        };
        let exited = json!({"terminated": {"exitCode": 0}});
        assert!(ended("Succeeded", exited.clone(), ""));
        assert!(!ended("Running", exited.clone(), ""));
        assert!(!ended("Failed", exited, "DeletionByPodGC"));
        assert!(!ended("Failed", json!({"running": {}}), ""));
        assert!(!ended("Failed", json!({"terminated": {"reason": "ContainerStatusUnknown"}}), ""));
    }
}
