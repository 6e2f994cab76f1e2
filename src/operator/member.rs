//! One pod of a store: what Kubernetes and the coordinator say about it.

use std::net::IpAddr;

use k8s_openapi::api::core::v1::{ContainerStatus, Pod};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::backup::restore;
use super::objects::REVISION_ANNOTATION;
use super::reason::{Finding, Reason};
use crate::api::{names, quantity};
use crate::failover::{MemberState, MemberView};

#[derive(Clone, Debug)]
pub struct Member {
    pub ordinal: u8,
    pub name: String,
    pub uid: String,
    pub ip: Option<IpAddr>,
    pub node: Option<String>,
    pub cordoned: bool,
    /// Set once the pod is deleted: when its grace period ends.
    pub deadline: Option<Timestamp>,
    /// It has been deleted with no grace period, so only a finalizer can be keeping it.
    pub forced: bool,
    pub revision: Option<String>,
    pub role_label: Option<String>,
    /// That of the server's container, in bytes.
    pub memory_limit: Option<f64>,
    /// The ID of the server's container, while that runs.
    pub container: Option<String>,
    /// The kubelet's verdict, which decides whether `NAME-ro` leads here.
    pub probe_passes: bool,
    /// Why Kubernetes cannot run it.
    pub trouble: Option<Finding>,
    pub restore: Option<restore::Attempt>,
    pub state: MemberState,
    pub voter: bool,
    pub safe_to_stop: bool,
}

impl Member {
    pub fn new(ordinal: u8, pod: &Pod, view: Option<&MemberView>, is_cordoned: impl Fn(&str) -> bool) -> Self {
        let node = pod.spec.as_ref().and_then(|spec| spec.node_name.clone());
        let server = server_status(pod);
        let running = server.filter(|server| server.state.as_ref().is_some_and(|state| state.running.is_some()));
        let restore = restore::Attempt::of(pod);
        Self {
            ordinal,
            name: pod.name_any(),
            uid: pod.uid().unwrap_or_default(),
            ip: pod.status.as_ref().and_then(|status| status.pod_ip.as_ref()?.parse().ok()),
            cordoned: node.as_deref().is_some_and(is_cordoned),
            node,
            deadline: pod.metadata.deletion_timestamp.as_ref().map(|time| time.0),
            forced: pod.metadata.deletion_grace_period_seconds == Some(0),
            revision: pod.annotations().get(REVISION_ANNOTATION).cloned(),
            role_label: pod.labels().get(names::ROLE_LABEL).cloned(),
            memory_limit: memory_limit(pod),
            container: running.and_then(|server| server.container_id.clone()),
            probe_passes: server.is_some_and(|server| server.ready),
            trouble: restore.as_ref().and_then(|attempt| attempt.trouble(&pod.name_any())).or_else(|| trouble(pod)),
            restore,
            state: view.map_or(MemberState::Pending, |view| view.state),
            voter: view.is_some_and(|view| view.voter),
            safe_to_stop: view.is_some_and(|view| view.safe_to_stop),
        }
    }

    pub fn is_terminating(&self) -> bool {
        self.deadline.is_some()
    }

    pub fn answers(&self) -> bool {
        !matches!(self.state, MemberState::Pending | MemberState::Unreachable)
    }

    /// The primary or a replica in sync, and here to stay.
    pub fn is_ready(&self) -> bool {
        matches!(self.state, MemberState::Primary | MemberState::Replica) && self.probe_passes && !self.is_terminating()
    }

    pub fn is_healthy(&self) -> bool {
        self.is_ready() && self.voter
    }
}

pub fn server_status(pod: &Pod) -> Option<&ContainerStatus> {
    pod.status.as_ref()?.container_statuses.as_ref()?.iter().find(|container| container.name == names::CONTAINER)
}

fn memory_limit(pod: &Pod) -> Option<f64> {
    let server = pod.spec.as_ref()?.containers.iter().find(|container| container.name == names::CONTAINER)?;
    quantity::parse(&server.resources.as_ref()?.limits.as_ref()?.get("memory")?.0)
}

fn trouble(pod: &Pod) -> Option<Finding> {
    let name = pod.name_any();
    let mut conditions = pod.status.as_ref()?.conditions.iter().flatten();
    if let Some(condition) = conditions.find(|it| it.reason.as_deref() == Some("Unschedulable")) {
        let cause = condition.message.as_deref().unwrap_or_default().trim_end_matches('.');
        let advice = "Add a node that fits, or ask for less in spec.resources, spec.pod or spec.storage";
        return Some(Reason::Unschedulable.with(format!("{name} fits on no node: {cause}. {advice}.")));
    }
    let server = server_status(pod)?;
    let waiting = server.state.as_ref()?.waiting.as_ref()?;
    match waiting.reason.as_deref()? {
        "ErrImagePull" | "ImagePullBackOff" | "InvalidImageName" | "ErrImageNeverPull" => {
            let advice = "Check spec.image and spec.pod.imagePullSecrets";
            Some(Reason::ImageUnavailable.with(format!("{name} cannot pull the image {}. {advice}.", server.image)))
        }
        "CrashLoopBackOff" => {
            let exit = server.last_state.as_ref().and_then(|state| state.terminated.as_ref());
            Some(Reason::Crashing.with(if exit.is_some_and(|exit| exit.reason.as_deref() == Some("OOMKilled")) {
                format!("{name} keeps running out of memory. Raise spec.resources.limits.memory, or lower maxmemory.")
            } else {
                format!("{name} keeps exiting. `kubectl logs --previous {name}` says why.")
            }))
        }
        "ContainerCreating" | "PodInitializing" => None,
        other => {
            let cause = waiting.message.as_deref().unwrap_or(other);
            Some(Reason::Crashing.with(format!("{name} cannot start: {cause}. See `kubectl describe pod {name}`.")))
        }
    }
}
