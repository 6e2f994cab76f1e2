//! What the coordinator is told. Both operators must tell theirs the same, so this depends on no memory of either.

use super::pods;
use crate::failover::{Inputs, Pod, launch};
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
    let current = observed.view.as_ref().map(|view| view.epoch);
    let force = observed.store.forced_failover().ok().flatten().filter(|(epoch, _)| Some(*epoch) == current);
    let mut inputs = Inputs {
        size: spec.size(),
        policy: spec.policy(),
        source: spec.source(),
        pods: pods.collect(),
        ended_pods: observed.ended_pods.clone(),
        unmounted_volumes: observed.spare_volumes(),
        hibernate: spec.hibernate,
        switchover: observed.store.switchover(),
        force: force.map(|(_, request)| request),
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
