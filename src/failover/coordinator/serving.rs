//! Planning while there is a primary: whether to replace it, and by which way.

use super::survey::{Draft, Survey, names};
use super::voters;
use crate::failover::inputs::Request;
use crate::failover::messages::{Contact, LeadReport, Standing};
use crate::failover::record::{Cause, Handover, Phase, Record, Seat, SeatId, Term};
use crate::failover::view::EventReason;

pub(super) fn plan(survey: &Survey, draft: &mut Draft, term: Term) {
    let Some(primary) = draft.record.seat(term.primary).cloned() else { return };
    if survey.inputs.hibernate {
        draft.announce(EventReason::Hibernating, "Fencing every member, so that the pods can stop.".to_owned());
        return draft.call_election(Cause::Hibernation, Some(primary.id));
    }
    if draft.record.source.is_some() && draft.record.source != survey.inputs.source {
        return draft.call_election(Cause::SourceChange, Some(primary.id));
    }
    if let Some(request) = survey.inputs.force.as_ref().filter(|request| draft.is_pending(request)) {
        force(survey, draft, &primary, request);
    } else if let Some(cause) = failure(survey, &draft.record, &primary) {
        let deaf = names(&draft.record, deaf_members(survey, &draft.record));
        let message = format!("The primary, {}, is no longer heard by {deaf}.", primary.process.name);
        draft.announce(EventReason::FailoverStarted, message);
        draft.call_election(cause, None);
    }
    if draft.record.term().is_none() {
        return;
    }

    let report = survey.report(&primary).filter(|report| report.revision == draft.record.revision);
    let lead = report.and_then(|report| report.lead.as_ref());
    if let Some(handover) = &term.handover {
        return finish_handover(survey, draft, handover, lead);
    }
    if let Some(lead) = lead {
        voters::plan(survey, draft, primary.id, lead);
        begin_handover(survey, draft, &primary, lead);
    }
    // A voter that could not be dropped is stopping all the same, and its replacement cannot start until it has.
    let serving = draft.record.term().is_some();
    draft.dismiss(|record, seat| {
        let stays_voter = lead.is_some() && record.rule().is_some_and(|rule| rule.voters.contains(&seat.id));
        serving && seat.id != primary.id && survey.is_leaving(seat) && (stays_voter || !record.counts(seat.id))
    });
}

fn deaf_members(survey: &Survey, record: &Record) -> Vec<SeatId> {
    let is_deaf = |seat: &&Seat| survey.report(seat).is_some_and(|report| report.epoch == record.epoch && report.deaf);
    record.seats.iter().filter(is_deaf).map(|seat| seat.id).collect()
}

/// Whether so many voters have lost the primary that fencing them would end its lease.
pub(super) fn is_deserted(survey: &Survey, record: &Record) -> bool {
    let Some(term) = record.term() else { return false };
    let deaf = deaf_members(survey, record);
    let has_left = |seat: &Seat| seat.ended || deaf.contains(&seat.id);
    !deaf.is_empty() && record.starves(term.primary, has_left)
}

fn failure(survey: &Survey, record: &Record, primary: &Seat) -> Option<Cause> {
    let (since, round) = survey.clocks.suspicion.filter(|_| is_deserted(survey, record))?;
    let Some(report) = Survey { since_round: round, ..*survey }.report(primary) else {
        let given_up = survey.is_unreachable(primary) || survey.has_lasted(since, survey.timeout(record) / 4);
        return given_up.then_some(Cause::Unheard);
    };
    if report.standing != Standing::Leading {
        return Some(Cause::Unheard);
    }
    // The primary is alive and has the newest data. Unless only the others can meet W, it is they who are dropped.
    let min_replicas = record.rule()?.policy.min_replicas;
    let lapsed = report.lead.as_ref().is_some_and(|lead| !lead.leased);
    let others_suffice = min_replicas > 0 && deaf_members(survey, record).len() > min_replicas;
    (lapsed && others_suffice && survey.has_lasted(since, survey.timeout(record) / 4)).then_some(Cause::Isolated)
}

fn force(survey: &Survey, draft: &mut Draft, primary: &Seat, request: &Request) {
    if survey.report(primary).is_some_and(|report| report.standing == Standing::Leading) {
        draft.mark_handled(survey.inputs, request);
        let message = format!("The primary, {}, is running. Ask for a switchover instead.", primary.process.name);
        draft.announce(EventReason::ForceRefused, message);
    } else if (survey.is_unreachable(primary) || survey.report(primary).is_some())
        && let Some(favourite) = super::election::accept_force(survey, draft, request)
    {
        draft.call_election(Cause::Forced, favourite);
    }
}

fn begin_handover(survey: &Survey, draft: &mut Draft, primary: &Seat, lead: &LeadReport) {
    let record = &draft.record;
    let request = survey.inputs.switchover.as_ref().filter(|request| draft.is_pending(request));
    let going = survey.is_going(primary);
    if request.is_none() && !going && !survey.is_shunned(primary) {
        return;
    }
    let others = || record.seats.iter().filter(|seat| seat.id != primary.id);
    if others().any(|seat| survey.report(seat).is_none() && !survey.is_unreachable(seat))
        && !survey.has_lasted(survey.clocks.record, survey.timeout(record) / 4)
    {
        return;
    }
    let staying = || others().filter(|seat| survey.report(seat).is_some() && !survey.is_going(seat));
    // A replica's own word, which the status shows, is a heartbeat ahead of the primary's.
    let is_heard = |seat: &Seat| lead.peers.iter().any(|peer| peer.seat == seat.id && peer.contact == Contact::Heard);
    let fit = || staying().filter(|seat| is_heard(seat) && survey.report(seat).is_some_and(|report| report.synced));

    let name = &primary.process.name;
    let target = request.and_then(|request| request.to.as_ref());
    let mut heirs: Vec<SeatId> = match target {
        Some(target) => fit().filter(|seat| seat.process.name == *target).map(|seat| seat.id).collect(),
        None => fit().filter(|seat| !survey.is_shunned(seat)).map(|seat| seat.id).collect(),
    };
    if heirs.is_empty() && target.is_none() && (going || request.is_some()) {
        heirs = fit().map(|seat| seat.id).collect();
    }
    // With no volume, the primary's data lasts only if it waits for a replacement pod to copy it.
    let heir_may_come = staying().next().is_some() || (primary.process.volume.is_none() && survey.inputs.size > 1);
    // Each attempt pauses writes, so failed ones are spaced out.
    let rest = survey.timeout(record) * if survey.is_leaving(primary) { 2 } else { 10 };

    if let Some(request) = request {
        draft.mark_handled(survey.inputs, request);
        if heirs.is_empty() {
            let message = match target {
                Some(target) if target == name => format!("{name} is the primary already."),
                Some(target) => format!("{target} is not a synced replica, so {name} remains the primary."),
                None => format!("No replica is in sync, so {name} remains the primary."),
            };
            return draft.announce(EventReason::SwitchoverFailed, message);
        }
    } else if heirs.is_empty() {
        if survey.is_leaving(primary) && !heir_may_come {
            let message = format!("The primary, {name}, is stopping and no replica can take over.");
            draft.announce(EventReason::FailoverStarted, message);
            draft.call_election(Cause::Shutdown, None);
        }
        return;
    } else if survey.clocks.handover_failed.is_some_and(|failed| !survey.has_lasted(failed, rest)) {
        return;
    }
    let why = match request {
        Some(_) => "on request",
        None if going => "because it is to stop",
        None if survey.report(primary).is_some_and(|report| report.disk_failing) => "because its disk is failing",
        None => "because its node is to be avoided",
    };
    draft.announce(EventReason::SwitchoverStarted, format!("Moving the primary away from {name} {why}."));
    set_handover(draft, Some(Handover { heirs }));
}

fn finish_handover(survey: &Survey, draft: &mut Draft, handover: &Handover, lead: Option<&LeadReport>) {
    let peers = lead.into_iter().flat_map(|lead| &lead.peers);
    if let Some(heir) = peers.into_iter().find(|peer| peer.level && handover.heirs.contains(&peer.seat)) {
        draft.call_election(Cause::Switchover, Some(heir.seat));
    } else if survey.has_lasted(survey.clocks.handover, survey.timeout(&draft.record)) {
        let heirs = names(&draft.record, handover.heirs.iter().copied());
        let message = format!("{heirs} did not catch up within the failover timeout, so writes have resumed.");
        draft.announce(EventReason::SwitchoverFailed, message);
        set_handover(draft, None);
    }
}

fn set_handover(draft: &mut Draft, handover: Option<Handover>) {
    if let Phase::Serving(term) = &mut draft.record.phase {
        term.handover = handover;
    }
}
