//! The status, apart from the record and its mirror in `primary` and `epoch`, which only the coordinator changes.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};

use super::Plan;
use crate::api::{ConditionType, MemberStatus, Role, StoreStatus, names};
use crate::failover::{MemberState, UnwritableReason, View};
use crate::operator::backup::restore;
use crate::operator::member::Member;
use crate::operator::observe::Observed;
use crate::operator::reason::{Finding, Reason};

/// A condition without its bookkeeping.
#[derive(Clone)]
struct Verdict {
    holds: bool,
    reason: String,
    message: String,
}

fn verdict(holds: bool, finding: Finding) -> Verdict {
    Verdict { holds, reason: format!("{:?}", finding.reason), message: finding.message }
}

/// `failure` is what went wrong in carrying out the plan.
pub fn status(observed: &Observed, plan: &Plan, failure: Option<&Finding>) -> StoreStatus {
    let progressing = match failure.or(plan.pending.first()) {
        Some(finding) => verdict(true, finding.clone()),
        None if plan.inert.is_empty() => verdict(false, Reason::Applied.with("The spec is applied.")),
        None => {
            let inert = plan.inert.join(", ");
            verdict(
                false,
                Reason::Applied.with(format!("The spec is applied. These directives have no effect: {inert}.")),
            )
        }
    };
    let writable = writable(observed);
    let ready = ready(observed, &writable);
    let restored_from = restore::outcome(observed, ready.holds);
    let verdicts = [
        (ConditionType::Ready, ready),
        (ConditionType::Writable, writable),
        (ConditionType::Degraded, degraded(observed)),
        (ConditionType::Progressing, progressing),
    ];
    StoreStatus {
        replicas: observed.members.len() as u8,
        ready_replicas: observed.members.iter().filter(|member| member.is_ready()).count() as u8,
        selector: Some(names::selector(observed.name())),
        members: observed.members.iter().map(member_status).collect(),
        image: plan.release.image.clone(),
        default_image: plan.release.default_image.clone(),
        restart: plan.release.restart.clone(),
        restored_from,
        observed_generation: observed.store.metadata.generation,
        conditions: verdicts.into_iter().map(|(kind, verdict)| condition(observed, kind, verdict)).collect(),
        ..observed.status().cloned().unwrap_or_default()
    }
}

pub fn is_progressing_for(observed: &Observed, reason: Reason) -> bool {
    let condition = observed.status().and_then(|status| status.condition(ConditionType::Progressing));
    condition.is_some_and(|condition| condition.reason == format!("{reason:?}"))
}

fn member_status(member: &Member) -> MemberStatus {
    MemberStatus {
        name: member.name.clone(),
        role: match member.state {
            MemberState::Primary => Role::Primary,
            MemberState::Replica | MemberState::Syncing => Role::Replica,
            MemberState::Fenced => Role::Unassigned,
            MemberState::Pending | MemberState::Unreachable => Role::Unreachable,
        },
        ready: member.is_ready(),
        voter: member.voter,
        node: member.node.clone(),
    }
}

fn writable(observed: &Observed) -> Verdict {
    let Some(view) = &observed.view else {
        return verdict(false, Reason::Starting.with("The store has not started. Its Progressing condition says why."));
    };
    let Some(cause) = &view.unwritable else {
        return verdict(true, Reason::AcceptingWrites.with("The primary takes writes."));
    };
    let spare = observed.spare_volumes();
    if cause.reason == UnwritableReason::Starting && !spare.is_empty() {
        let advice = "Raise spec.replicas to mount them and scale down afterwards, or delete them";
        let message = format!("Volumes of an earlier store may hold newer data: {}. {advice}.", spare.join(", "));
        return verdict(false, Reason::VolumeLeftOut.with(message));
    }
    let mut message = cause.message.clone();
    if cause.reason == UnwritableReason::NoSafePromotion {
        let (namespace, name, epoch) = (&observed.key.namespace, observed.name(), view.epoch);
        message = format!(
            "{}. To go on without them and accept the loss: \
             `kubectl replistore failover {name} --force -n {namespace}`, or annotate the store with {}={epoch}.",
            message.trim_end_matches('.'),
            names::FORCE_ANNOTATION,
        );
    }
    Verdict { holds: false, reason: format!("{:?}", cause.reason), message }
}

/// A store that has lost replicas still serves reads. But one that is starting is ready only once it takes writes,
/// since that is what `kubectl wait` is used for.
fn ready(observed: &Observed, writable: &Verdict) -> Verdict {
    let was_ready = observed.status().is_some_and(|status| status.is(ConditionType::Ready));
    let works = writable.holds || observed.view.as_ref().is_some_and(View::follows_source);
    let serves = match observed.primary() {
        Some(primary) => was_ready || (works && primary.probe_passes),
        // The replicas may hear a primary that the operator does not.
        None => was_ready && works,
    };
    match observed.view.as_ref().and_then(|view| view.primary.as_ref()).filter(|_| serves) {
        Some(primary) => {
            let caveat = match observed.spec().storage {
                Some(_) => "",
                None => " The store has no storage, so losing every pod at once loses the data.",
            };
            verdict(true, Reason::Serving.with(format!("{primary} is the primary.{caveat}")))
        }
        None if works => verdict(false, Reason::Starting.with("The primary has not passed its readiness probe.")),
        None => writable.clone(),
    }
}

fn degraded(observed: &Observed) -> Verdict {
    if observed.spec().hibernate && observed.members.is_empty() {
        return verdict(false, Reason::Hibernated.with("The store has no pods while spec.hibernate is set."));
    }
    let size = observed
        .workload
        .as_ref()
        .filter(|_| observed.spec().paused)
        .map_or(observed.spec().replicas, |set| set.replicas);
    let mut findings: Vec<_> = (0..size).filter_map(|ordinal| ailment(observed, ordinal)).collect();
    // What needs a person comes before what will pass.
    findings.sort_by_key(|finding| {
        !matches!(
            finding.reason,
            Reason::Unschedulable | Reason::ImageUnavailable | Reason::Crashing | Reason::RestoreFailed
        )
    });
    match findings.first() {
        None => verdict(false, Reason::Healthy.with("Every member is in sync.")),
        Some(first) => {
            let messages: Vec<_> = findings.iter().map(|finding| finding.message.as_str()).collect();
            verdict(true, first.reason.with(messages.join(" ")))
        }
    }
}

fn ailment(observed: &Observed, ordinal: u8) -> Option<Finding> {
    let (store, name) = (observed.name(), names::pod(observed.name(), ordinal));
    let Some(member) = observed.member(ordinal) else {
        let advice = format!("If that lasts, see `kubectl describe statefulset {store}`");
        return Some(Reason::PodMissing.with(format!("{name} does not exist. {advice}.")));
    };
    if member.is_healthy() {
        return None;
    }
    Some(match member.state {
        _ if member.is_terminating() => Reason::Terminating.with(format!("{name} is being deleted.")),
        MemberState::Pending | MemberState::Unreachable if member.trouble.is_some() => member.trouble.clone()?,
        MemberState::Unreachable if member.container.is_some() => {
            let advice = "Check its node, and that no network policy keeps the operator out";
            Reason::Unreachable.with(format!("{name} does not answer. {advice}."))
        }
        MemberState::Pending | MemberState::Unreachable => {
            Reason::Starting.with(format!("{name} is starting. If that lasts, see `kubectl describe pod {name}`."))
        }
        MemberState::Fenced => Reason::Starting.with(format!("{name} is waiting for its role.")),
        MemberState::Syncing => Reason::Syncing.with(format!("{name} is catching up with the primary.")),
        MemberState::Replica | MemberState::Primary => {
            Reason::Starting.with(format!("{name} is in sync and does not count yet."))
        }
    })
}

fn condition(observed: &Observed, kind: ConditionType, verdict: Verdict) -> Condition {
    let status = if verdict.holds { "True" } else { "False" };
    let unchanged = observed.status().and_then(|old| old.condition(kind)).filter(|old| old.status == status);
    Condition {
        type_: kind.name().into(),
        status: status.into(),
        reason: verdict.reason,
        message: verdict.message,
        observed_generation: observed.store.metadata.generation,
        last_transition_time: unchanged.map_or(Time(observed.now), |old| old.last_transition_time.clone()),
    }
}
