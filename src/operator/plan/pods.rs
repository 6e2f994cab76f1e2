//! Which pods stop, and when.
//!
//! A pod that is to stop is first *retiring*: the coordinator moves its duties away, and then says that it is safe to
//! stop. Nothing about a rollout is remembered. Each step follows from the pods as they are, so either operator can
//! take the next, and a member that fails halfway calls the step off.

use k8s_openapi::jiff::SignedDuration;

use super::{Action, Removal};
use crate::api::names;
use crate::failover::{MemberState, UnwritableReason};
use crate::operator::member::Member;
use crate::operator::observe::Observed;
use crate::operator::reason::{Finding, Reason};

/// How long after the end of its grace period a pod that still exists counts as stranded.
const STRANDED_AFTER: SignedDuration = SignedDuration::from_secs(5);

pub fn is_retiring(observed: &Observed, member: &Member) -> bool {
    let spec = observed.spec();
    let restarts = next_to_restart(observed).is_some_and(|next| next.uid == member.uid);
    member.is_terminating() || (!spec.paused && (member.ordinal >= spec.replicas || restarts))
}

/// How many pods the StatefulSet is to have now.
pub fn count(observed: &Observed) -> u8 {
    let spec = observed.spec();
    let current = observed.workload.as_ref().map_or(0, |workload| workload.replicas);
    if spec.hibernate {
        let cause = observed.view.as_ref().and_then(|view| Some(view.unwritable.as_ref()?.reason));
        let recorded = cause == Some(UnwritableReason::Hibernated) || observed.record().is_none();
        let may_stop = |member: &Member| member.safe_to_stop || observed.record().is_none();
        return if recorded && observed.members.iter().all(may_stop) { 0 } else { current };
    }
    let never_served = observed.record().is_none_or(|record| record.rule().is_none());
    let may_go = |ordinal| {
        // Until a pod that stays is the primary, one that is to go may hold the newest data.
        let primary_stays = observed.primary().is_some_and(|primary| primary.ordinal < spec.replicas);
        never_served || (primary_stays && observed.member(ordinal).is_none_or(|member| member.safe_to_stop))
    };
    let is_needed = |ordinal| {
        observed.view.as_ref().is_some_and(|view| view.needed.contains(&names::pod(observed.name(), ordinal)))
    };
    let must_stay = |&ordinal: &u8| is_needed(ordinal) || (ordinal < current && !may_go(ordinal));
    (spec.replicas..names::MAX_REPLICAS).rev().find(must_stay).map_or(spec.replicas, |ordinal| ordinal + 1)
}

pub fn removals(observed: &Observed, revision: &str) -> Vec<Action> {
    let remove =
        |member: &Member, cause| Action::DeletePod { name: member.name.clone(), uid: member.uid.clone(), cause };
    let stranded = observed.members.iter().filter(|member| is_stranded(observed, member));
    let mut actions: Vec<_> = stranded.map(|member| remove(member, Removal::Stranded)).collect();
    if target(observed) == Some(revision) {
        // A pod that runs no server has nothing to hand over, and may be what a fixed spec is waiting for. The same
        // goes for a silent one that keeps a new store from starting.
        let is_new = observed.record().is_none() && observed.view.is_some();
        let serves_nobody = |member: &Member| member.container.is_none() || (is_new && !member.probe_passes);
        let idle = outdated(observed, revision).filter(|member| serves_nobody(member) && !member.answers());
        let relieved = next_to_restart(observed).filter(|member| {
            member.safe_to_stop && (member.state != MemberState::Primary || observed.spec().replicas == 1)
        });
        let mut going: Vec<_> = idle.chain(relieved).collect();
        going.dedup_by_key(|member| member.ordinal);
        actions.extend(going.into_iter().map(|member| remove(member, Removal::Outdated)));
    }
    actions
}

/// What is left to do before the pods are as the spec wants them.
pub fn progress(observed: &Observed, revision: &str) -> Option<Finding> {
    let (spec, pods) = (observed.spec(), observed.members.len());
    if spec.hibernate {
        return (pods > 0).then(|| Reason::Hibernating.with(format!("Pods left to stop: {pods}.")));
    }
    let stale = observed.members.iter().filter(|member| member.revision.as_deref() != Some(revision)).count();
    if stale > 0 && is_only_copy(observed) {
        let advice = "Scale to 2 replicas for the restart, or delete the pod to accept the loss";
        return Some(
            Reason::OnlyCopy.with(format!("The pod must restart, and holds the only copy of the data. {advice}.")),
        );
    }
    let unwell = first_unwell(observed, None);
    let waiting =
        unwell.map_or(String::new(), |ordinal| format!(" Waiting for {}.", names::pod(observed.name(), ordinal)));
    let wanted = spec.replicas;
    let was = |reason: Reason| super::status::is_progressing_for(observed, reason);
    let size = observed.workload.as_ref().map(|workload| workload.replicas);
    if size != Some(wanted) || pods > spec.size() || (was(Reason::Scaling) && unwell.is_some()) {
        Some(Reason::Scaling.with(format!("Scaling to {wanted}.{waiting}")))
    } else if stale > 0 || (was(Reason::Restarting) && unwell.is_some()) {
        Some(Reason::Restarting.with(format!("Restarting the pods one at a time; {stale} to go.{waiting}")))
    } else if observed.record().is_none_or(|record| record.rules.iter().any(|rule| rule.policy != spec.policy())) {
        Some(
            Reason::ChangingRule
                .with(format!("The rule for writes takes effect once enough replicas are in sync.{waiting}")),
        )
    } else {
        None
    }
}

/// The revision that a deleted pod would come back with.
fn target(observed: &Observed) -> Option<&str> {
    observed.workload.as_ref()?.revision.as_deref()
}

fn outdated<'a>(observed: &'a Observed, revision: &'a str) -> impl Iterator<Item = &'a Member> {
    let staying =
        observed.members.iter().filter(|member| member.ordinal < observed.spec().replicas && !member.is_terminating());
    staying.filter(move |member| member.revision.as_deref() != Some(revision))
}

/// One at a time, only while all the others are healthy, and the primary last.
fn next_to_restart(observed: &Observed) -> Option<&Member> {
    let spec = observed.spec();
    if spec.hibernate || is_only_copy(observed) || observed.members.len() != spec.size() {
        return None;
    }
    let order = |member: &&Member| (!member.is_ready(), member.state != MemberState::Primary, member.ordinal);
    let next = outdated(observed, target(observed)?).max_by_key(order)?;
    first_unwell(observed, Some(next.ordinal)).is_none().then_some(next)
}

/// The lowest ordinal whose pod is missing or not a healthy member.
fn first_unwell(observed: &Observed, except: Option<u8>) -> Option<u8> {
    let mut ordinals = (0..observed.spec().replicas).filter(|&ordinal| Some(ordinal) != except);
    ordinals.find(|&ordinal| !observed.member(ordinal).is_some_and(Member::is_healthy))
}

fn is_only_copy(observed: &Observed) -> bool {
    let spec = observed.spec();
    spec.replicas == 1 && spec.storage.is_none() && observed.member(0).is_some_and(|only| only.container.is_some())
}

/// With a volume the pod must stay until Kubernetes knows that the volume is free. Without a primary elsewhere it may
/// hold the only copy. A process that lives on is harmless: the record has no place for it.
fn is_stranded(observed: &Observed, member: &Member) -> bool {
    member.deadline.is_some_and(|deadline| observed.now.duration_since(deadline) > STRANDED_AFTER)
        && !member.forced
        && !member.answers()
        && observed.spec().storage.is_none()
        && observed.primary().is_some()
}
