//! Turns the record and the latest reports into a [`View`].

use super::election::{self, Outcome};
use super::seating::absentees;
use super::serving::is_deserted;
use super::survey::{Survey, list, names};
use crate::failover::inputs::Pod;
use crate::failover::messages::{Contact, Report, Standing};
use crate::failover::record::{Cause, Election, Phase, Record, Seat, SeatId};
use crate::failover::view::{MemberState, MemberView, Unwritable, UnwritableReason, View};

pub(super) fn view(survey: &Survey, record: Option<&Record>) -> View {
    let members = survey.inputs.pods.iter().map(|pod| member(survey, record, pod)).collect();
    let Some(record) = record else {
        return View { members, unwritable: Some(unfounded(survey)), ..View::default() };
    };
    let name = |id: SeatId| record.seat(id).map(|seat| seat.process.name.clone());
    let primary = record.term().map(|term| term.primary);
    let (route, unwritable) = match &record.phase {
        Phase::Serving(term) => (Some(term.primary), record.primary().and_then(|seat| serving(survey, record, seat))),
        Phase::Electing(election) => {
            let (route, unwritable) = electing(survey, record, election);
            (route, Some(unwritable))
        }
    };

    let reads = |seat: &&Seat| !survey.is_going(seat) && survey.report(seat).is_some_and(|report| report.ready);
    let replicas = record.seats.iter().filter(|seat| primary != Some(seat.id)).filter(reads);
    let mut readers: Vec<String> = replicas.map(|seat| seat.process.name.clone()).collect();
    if readers.is_empty() {
        readers.extend(primary.and_then(name));
    }
    readers.sort_unstable();

    let needed = record.seats.iter().filter(|seat| record.counts(seat.id) && seat.process.volume.is_some());
    let policy = record.rule().map(|rule| rule.policy);
    let at_rest = record.rules.len() == 1 && record.term().is_some_and(|term| term.handover.is_none());
    let all_vote =
        members.iter().all(|member| member.voter || member.state != MemberState::Replica || member.safe_to_stop);
    View {
        epoch: record.epoch,
        primary: primary.and_then(name),
        route: route.and_then(name),
        readers,
        unwritable,
        members,
        needed: needed.map(|seat| seat.process.name.clone()).collect(),
        policy,
        settled: at_rest && all_vote && policy == Some(survey.inputs.policy),
    }
}

fn because(reason: UnwritableReason, message: impl Into<String>) -> Unwritable {
    Unwritable { reason, message: message.into() }
}

fn unfounded(survey: &Survey) -> Unwritable {
    let (volumes, absent) = (&survey.inputs.unmounted_volumes, absentees(survey));
    let message = if survey.inputs.hibernate {
        return because(UnwritableReason::Hibernated, "The store is hibernating.");
    } else if !absent.is_empty() {
        format!("Waiting for {}.", list(absent.iter().map(String::as_str)))
    } else if !volumes.is_empty() {
        let volumes = list(volumes.iter().map(String::as_str));
        format!("No pod mounts {volumes}, which may hold the newest data. Raise replicas to mount it, or delete it.")
    } else {
        "Choosing the first primary.".to_owned()
    };
    because(UnwritableReason::Starting, message)
}

fn electing(survey: &Survey, record: &Record, election: &Election) -> (Option<SeatId>, Unwritable) {
    if survey.inputs.hibernate {
        return (None, because(UnwritableReason::Hibernated, "The store is hibernating."));
    }
    let starting = election.cause == Cause::Start;
    let likely = match election::decide(survey, record, election) {
        Outcome::Promote(choice) => Some(choice.winner),
        Outcome::Soon(likely) => likely,
        Outcome::Blocked(message) if starting => return (None, because(UnwritableReason::Starting, message)),
        Outcome::Blocked(message) => return (None, because(UnwritableReason::NoSafePromotion, message)),
    };
    let reason = if starting { UnwritableReason::Starting } else { UnwritableReason::FailingOver };
    (likely, because(reason, format!("Choosing the primary of epoch {}.", record.epoch)))
}

fn serving(survey: &Survey, record: &Record, primary: &Seat) -> Option<Unwritable> {
    let name = &primary.process.name;
    let report = survey.report(primary).filter(|report| report.standing != Standing::Stuck);
    let Some(report) = report.filter(|report| report.epoch == record.epoch && report.standing == Standing::Leading)
    else {
        // It may be only the coordinator that is cut off from it.
        let hears = |report: &Report| report.epoch == record.epoch && report.synced && !report.deaf;
        return if record.seats.iter().filter_map(|seat| survey.report(seat)).any(hears) {
            record.source.as_ref().map(|_| because(UnwritableReason::Standby, format!("Its replicas follow {name}.")))
        } else if report.is_some() || is_deserted(survey, record) || !survey.is_unreachable(primary) {
            Some(because(UnwritableReason::FailingOver, format!("Waiting to hear from the primary, {name}.")))
        } else {
            Some(because(UnwritableReason::NoSafePromotion, election::unfenced(survey, record, Some(primary.id))))
        };
    };
    let settling = !survey.has_lasted(survey.clocks.epoch, survey.timeout(record) * 2);
    let starting = || because(UnwritableReason::FailingOver, format!("{name} is taking over."));
    let Some(lead) = &report.lead else {
        // It is taking up a change of the record.
        return (report.position.epoch != record.epoch || record.source.is_some()).then(starting);
    };
    if let Some(source) = &record.source {
        let (host, port) = (&source.host, source.port);
        return Some(match &lead.source_trouble {
            None => because(UnwritableReason::Standby, format!("{name} follows {host}:{port}.")),
            Some(why) => {
                because(UnwritableReason::SourceNotFollowed, format!("{name} is not in sync with {host}:{port}: {why}"))
            }
        });
    }
    if report.disk_failing {
        let message = format!("The primary, {name}, cannot write to its disk. Its log says why.");
        return Some(because(UnwritableReason::DiskFailing, message));
    }
    if lead.leased && lead.enough_replicas {
        return None;
    }
    if settling {
        return Some(starting());
    }
    let rule = record.rule()?;
    let message = if lead.enough_replicas {
        let heard = |id: &SeatId| lead.peers.iter().any(|peer| peer.seat == *id && peer.contact == Contact::Heard);
        let silent = rule.voters.iter().copied().filter(|id| *id != primary.id && !heard(id));
        match names(record, silent) {
            silent if silent.is_empty() => {
                format!("The voters answer the primary, {name}, too slowly to keep its lease.")
            }
            silent => format!("Too few voters vouch for the primary, {name}. It does not hear {silent}."),
        }
    } else {
        let needed = rule.policy.min_replicas;
        format!("The primary, {name}, has fewer replicas in sync than minReplicasToWrite ({needed}).")
    };
    Some(because(UnwritableReason::NotEnoughReplicas, message))
}

fn member(survey: &Survey, record: Option<&Record>, pod: &Pod) -> MemberView {
    let report = survey.reports().map(|(_, report)| report).find(|report| report.process.pod_uid == pod.uid);
    let is_deposed = report.zip(record).is_some_and(|(report, it)| it.term().is_some() && report.epoch < it.epoch);
    let state = match report.map(|report| (report.standing, report.synced)) {
        None if pod.address.is_none() => MemberState::Pending,
        None | Some((Standing::Stuck, _)) => MemberState::Unreachable,
        Some((Standing::Fenced | Standing::Stopping, _)) => MemberState::Fenced,
        Some((Standing::Following, false)) => MemberState::Syncing,
        Some((Standing::Following, true)) => MemberState::Replica,
        // The last word of a primary that has hung may be older than its successor.
        Some((Standing::Leading, _)) if is_deposed => MemberState::Unreachable,
        Some((Standing::Leading, _)) => MemberState::Primary,
    };
    let seats = || record.into_iter().flat_map(|record| &record.seats);
    // A pod that has yet to start will inherit the seat that goes with its volume.
    let inherits = |seat: &&Seat| seat.process.name == pod.name && seat.process.volume.is_some();
    let seat = seats().find(|seat| seat.process.pod_uid == pod.uid).or_else(|| seats().find(inherits));
    let seated = record.zip(seat);
    MemberView {
        name: pod.name.clone(),
        pod_uid: pod.uid.clone(),
        state,
        voter: seated.is_some_and(|(record, seat)| record.rule().is_some_and(|rule| rule.voters.contains(&seat.id))),
        safe_to_stop: (pod.retiring || survey.inputs.hibernate)
            && seated.is_none_or(|(record, seat)| is_safe_to_stop(survey, record, seat)),
    }
}

fn is_safe_to_stop(survey: &Survey, record: &Record, seat: &Seat) -> bool {
    // A member that is down may need the restart to get anywhere, as with a bad image, and its volume loses nothing.
    let comes_back = survey.inputs.pods.len() <= survey.inputs.size;
    let nothing_to_lose = comes_back && survey.is_unreachable(seat) && seat.process.volume.is_some();
    let term = match &record.phase {
        Phase::Electing(election) if survey.inputs.hibernate => {
            return election.former_stopped
                || election.former.and_then(|id| record.seat(id)).is_none_or(|former| survey.is_unreachable(former));
        }
        Phase::Electing(_) => return nothing_to_lose,
        Phase::Serving(_) if survey.inputs.hibernate => return false,
        Phase::Serving(term) => term,
    };
    if seat.id == term.primary {
        return survey.inputs.size == 1 && survey.inputs.pods.len() == 1;
    }
    if !record.counts(seat.id) {
        return true;
    }
    // W needs every member, so a pause in writes cannot be avoided. Keep it to one member at a time.
    let [rule] = record.rules.as_slice() else { return false };
    let in_sync = |seat: &Seat| seat.id == term.primary || survey.report(seat).is_some_and(|report| report.synced);
    let others_in_sync = record.seats.iter().filter(|other| other.id != seat.id).all(in_sync);
    let is_indispensable =
        survey.inputs.pods.len() <= rule.policy.min_replicas + 1 && rule.policy == survey.inputs.policy;
    nothing_to_lose || (is_indispensable && others_in_sync)
}
