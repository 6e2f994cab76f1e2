//! What the coordinator is told. Both operators must tell theirs the same, so this depends on no memory of either.

use super::pods;
use crate::api::names;
use crate::failover::{Inputs, Pod, Request, launch};
use crate::operator::observe::Observed;

pub fn inputs(observed: &Observed, standby: bool) -> Inputs {
    let spec = observed.spec();
    let pods = observed.members.iter().map(|member| Pod {
        name: member.name.clone(),
        uid: member.uid.clone(),
        address: member.ip.map(launch::pod_address),
        retiring: pods::is_retiring(observed, member),
        shunned: member.cordoned,
    });
    let mut inputs = Inputs {
        size: spec.size(),
        policy: spec.policy(),
        source: spec.source(),
        pods: pods.collect(),
        ended_pods: observed.ended_pods.clone(),
        unmounted_volumes: observed.spare_volumes(),
        hibernate: spec.hibernate,
        switchover: switchover(observed),
        force: force(observed),
        standby,
    };
    // A paused store stays as it was, whatever its spec now says.
    if let Some(workload) = observed.workload.as_ref().filter(|_| spec.paused) {
        inputs.source = observed.record().map_or(inputs.source, |record| record.source.clone());
        inputs.hibernate = workload.replicas == 0;
        inputs.size = usize::from(workload.replicas).max(1);
        inputs.policy = observed.record().and_then(|record| record.rule()).map_or(inputs.policy, |rule| rule.policy);
    }
    inputs
}

fn switchover(observed: &Observed) -> Option<Request> {
    Some(Request {
        id: names::request_id(names::SWITCHOVER_ANNOTATION, observed.annotation(names::SWITCHOVER_ANNOTATION)?),
        to: observed.annotation(names::SWITCHOVER_TARGET_ANNOTATION).map(String::from),
    })
}

fn force(observed: &Observed) -> Option<Request> {
    let value = observed.annotation(names::FORCE_ANNOTATION)?;
    let epoch: u64 = value.split('/').next()?.parse().ok()?;
    (epoch == observed.view.as_ref()?.epoch)
        .then(|| Request { id: names::request_id(names::FORCE_ANNOTATION, value), to: None })
}
