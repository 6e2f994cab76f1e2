//! Planning while every member is fenced: make sure that the former primary cannot write, then choose the next.

use std::cmp::Reverse;
use std::time::Duration;

#[cfg(test)]
use super::sabotage::{Sabotage, removed};
use super::seating::absentees;
use super::survey::{Draft, Survey, list, names};
use crate::failover::inputs::Request;
use crate::failover::lineage::Position;
use crate::failover::messages::{Report, Standing};
use crate::failover::outlast;
use crate::failover::record::{Cause, Durability, Election, Phase, Record, Rule, Seat, SeatId, Term};
use crate::failover::view::EventReason;

/// When every member that has answered was restarted too, how long the others get to come back with newer data.
const RESTART_GRACE: Duration = Duration::from_secs(30);

/// A fenced member and what it holds.
#[derive(Clone, Copy)]
struct Answer<'a> {
    seat: &'a Seat,
    report: &'a Report,
}

pub(super) enum Outcome {
    Promote(Choice),
    /// Answers or a lease's end are due in a moment. The seat is the likely winner.
    Soon(Option<SeatId>),
    /// Nothing will change until members return; the text says which.
    Blocked(String),
}

pub(super) struct Choice {
    pub winner: SeatId,
    position: Position,
    assurance: Assurance,
    /// Every member that answered.
    present: Vec<SeatId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Assurance {
    /// The winner has every acknowledged write.
    Whole,
    /// Async: the winner lacks at most the writes that had not reached a replica.
    Recent,
    /// Async: no copy is known to be up to date, and the winner is the best that is left.
    BestLeft,
    /// No copy of this store's data exists.
    Afresh,
    Forced,
}

pub(super) fn plan(survey: &Survey, draft: &mut Draft, mut election: Election) {
    if let Some(request) = survey.inputs.force.as_ref().filter(|request| draft.is_pending(request))
        && let Some(favourite) = accept_force(survey, draft, request)
    {
        election = Election { forced: true, favourite, ..election };
    }
    let record = &draft.record;
    let winding_down = survey.inputs.hibernate || election.cause == Cause::Shutdown;
    let former_is_leaving = election.former.and_then(|id| record.seat(id)).is_some_and(|seat| survey.is_leaving(seat));
    let former_must_go = winding_down && former_is_leaving && !election.former_stopped;
    let outcome = (!survey.inputs.hibernate && !former_must_go).then(|| decide(survey, record, &election));
    let stalled = match outcome {
        Some(Outcome::Promote(choice)) => return promote(survey, draft, &election, choice),
        Some(Outcome::Soon(_)) => false,
        Some(Outcome::Blocked(_)) => survey.has_lasted(survey.clocks.epoch, survey.timeout(record)),
        None => true,
    };
    // The proof may not be there to be had later. Noting it costs a round, so that waits until there is time to spare.
    if stalled || winding_down {
        election.former_stopped |= former_has_stopped(survey, record, &election);
        draft.dismiss(|_, seat| {
            let has_spoken = election.former_stopped || election.former != Some(seat.id);
            survey.is_leaving(seat) && has_spoken && (winding_down || seat.process.volume.is_some())
        });
    }
    draft.record.phase = Phase::Electing(election);
}

/// Takes up a request to force a promotion. Returns the seat that it names, if any, unless it is refused or must wait.
pub(super) fn accept_force(survey: &Survey, draft: &mut Draft, request: &Request) -> Option<Option<SeatId>> {
    let seats = &draft.record.seats;
    if seats.iter().any(|seat| survey.report(seat).is_none() && !survey.is_unreachable(seat)) {
        return None;
    }
    let mut running = seats.iter().filter(|seat| survey.report(seat).is_some() && !seat.dismissed);
    let verdict = match &request.to {
        _ if survey.inputs.hibernate => Err("The store is hibernating.".to_owned()),
        Some(name) => running
            .find(|seat| seat.process.name == *name)
            .map(|seat| Some(seat.id))
            .ok_or_else(|| format!("{name} is not a member that answers.")),
        None => running.next().map(|_| None).ok_or_else(|| "No member answers.".to_owned()),
    };
    draft.mark_handled(survey.inputs, request);
    verdict.map_err(|message| draft.announce(EventReason::ForceRefused, message)).ok()
}

fn fenced<'a>(survey: &Survey<'a>, record: &Record, seat: &Seat) -> Option<&'a Report> {
    survey.report(seat).filter(|report| report.epoch == record.epoch && report.standing == Standing::Fenced)
}

fn former_has_stopped(survey: &Survey, record: &Record, election: &Election) -> bool {
    let Some(former) = election.former.filter(|_| !election.former_stopped) else { return true };
    if record.seat(former).is_some_and(|seat| fenced(survey, record, seat).is_some()) {
        return true;
    }
    record.starves(former, |seat| {
        if seat.ended {
            return survey.has_lasted(survey.clocks.record, outlast(record.longest_lease()));
        }
        // Vouching ends with the epoch, even if the data thread is slow to stop.
        let report = survey.report(seat).filter(|report| report.epoch == record.epoch);
        #[cfg(test)]
        if removed(Sabotage::LeaseWait) {
            return report.is_some();
        }
        report.is_some_and(|report| !report.bound)
    })
}

pub(super) fn decide(survey: &Survey, record: &Record, election: &Election) -> Outcome {
    let candidates = || record.seats.iter().filter(|seat| !seat.dismissed && !seat.ended);
    let mut answers: Vec<Answer> =
        candidates().filter_map(|seat| Some(Answer { seat, report: fenced(survey, record, seat)? })).collect();
    let present: Vec<SeatId> = answers.iter().map(|answer| answer.seat.id).collect();

    // Safety needs only some answers, but the most advanced member should win if it is there to be asked.
    let awaited = |seat: &Seat| match election.cause {
        Cause::Switchover if election.favourite.is_some_and(|id| present.contains(&id)) => {
            election.former == Some(seat.id)
        }
        Cause::Unheard => election.former != Some(seat.id),
        _ => true,
    };
    if candidates().any(|seat| awaited(seat) && !present.contains(&seat.id) && !survey.is_unreachable(seat))
        && !survey.has_lasted(survey.clocks.record, survey.timeout(record))
    {
        return Outcome::Soon(election.favourite);
    }

    if election.cause == Cause::Isolated {
        // Electing it again would mend nothing.
        let others: Vec<Answer> =
            answers.iter().copied().filter(|answer| election.former != Some(answer.seat.id)).collect();
        if record.rules.iter().all(|rule| is_covered(record, rule, &others)) {
            answers = others;
        }
    }
    let Some(best) = answers.iter().copied().max_by_key(|answer| preference(survey, record, election, answer)) else {
        return Outcome::Blocked("No member answers.".to_owned());
    };
    let chosen = answers.iter().copied().find(|answer| election.forced && election.favourite == Some(answer.seat.id));
    let chosen = chosen.unwrap_or(best);

    let stopped = former_has_stopped(survey, record, election);
    if !stopped && answers.iter().any(|answer| answer.report.bound) {
        return Outcome::Soon(Some(chosen.seat.id));
    }
    let assurance = match assess(survey, record, election, &answers) {
        Ok(assurance) if stopped && chosen.report.position == best.report.position => assurance,
        _ if election.forced => Assurance::Forced,
        Err(message) => return Outcome::Blocked(message),
        Ok(_) => return Outcome::Blocked(unfenced(survey, record, election.former)),
    };
    Outcome::Promote(Choice { winner: chosen.seat.id, position: chosen.report.position, assurance, present })
}

fn preference(survey: &Survey, record: &Record, election: &Election, answer: &Answer) -> impl Ord + use<> {
    let Answer { seat, report } = *answer;
    let welcome = (!survey.is_going(seat), election.favourite == Some(seat.id), !survey.is_shunned(seat));
    // A standby's stream never stands still, and after a change of the source's history a higher offset may be older.
    let is_designated = record.source.is_some() && report.intact && election.favourite == Some(seat.id);
    (
        is_designated,
        report.position,
        welcome,
        report.intact,
        election.former != Some(seat.id),
        Reverse(seat.process.name.clone()),
    )
}

/// Says who must answer before a silent primary can be replaced.
pub(super) fn unfenced(survey: &Survey, record: &Record, primary: Option<SeatId>) -> String {
    let silent = |seat: &&Seat| record.counts(seat.id) && !seat.ended && survey.report(seat).is_none();
    let silent = record.seats.iter().filter(silent).map(|seat| seat.id).chain(primary);
    format!("{} may still be taking writes. Waiting for {}.", names(record, primary), names(record, silent))
}

fn is_intact(answer: &Answer) -> bool {
    #[cfg(test)]
    if removed(Sabotage::Amnesia) {
        return true;
    }
    answer.report.intact
}

fn is_quorum(record: &Record, rule: &Rule) -> bool {
    rule.policy.durability == Durability::Quorum && record.source.is_none()
}

/// In Quorum a write is on W + 1 of N voters, so any N − W that have forgotten nothing include one that holds it.
fn is_covered(record: &Record, rule: &Rule, answers: &[Answer]) -> bool {
    let intact = answers.iter().filter(|answer| is_intact(answer) && rule.voters.contains(&answer.seat.id)).count();
    #[cfg(test)]
    if removed(Sabotage::ReadQuorum) {
        return intact > 0;
    }
    intact > 0 && (!is_quorum(record, rule) || intact + rule.policy.min_replicas >= rule.voters.len())
}

/// How good the best of `answers` is known to be, or whom to wait for.
fn assess(survey: &Survey, record: &Record, election: &Election, answers: &[Answer]) -> Result<Assurance, String> {
    // Being in the last epoch shows that the former primary's promotion, and all it began with, reached its disk.
    let led = |answer: &Answer| answer.report.position.ours && answer.report.position.epoch + 1 == record.epoch;
    if answers.iter().any(|answer| election.former == Some(answer.seat.id) && is_intact(answer) && led(answer)) {
        return Ok(Assurance::Whole);
    }

    let answered = |seat: &Seat| answers.iter().any(|answer| answer.seat.id == seat.id);
    let may_hold_data = |seat: &&Seat| match seat.process.volume {
        // Its volume was replaced if the name has come back with another.
        Some(_) => !answers.iter().any(|answer| answer.seat.process.name == seat.process.name),
        None => !answered(seat) && !seat.ended && (survey.pod(seat).is_some() || !survey.is_unreachable(seat)),
    };
    let missing = || record.seats.iter().filter(|seat| record.counts(seat.id)).filter(may_hold_data);
    let former_is_missing = missing().any(|seat| election.former == Some(seat.id));
    let mut missing: Vec<String> = missing().map(|seat| seat.process.name.clone()).collect();

    if !record.rules.is_empty() && record.rules.iter().all(|rule| is_covered(record, rule, answers)) {
        // Whatever a standby lacks, its source has.
        if (record.source.is_some() && survey.inputs.source.is_some())
            || record.rules.iter().all(|rule| is_quorum(record, rule))
        {
            return Ok(Assurance::Whole);
        }
        let is_overdue = || survey.has_lasted(survey.clocks.epoch, RESTART_GRACE);
        let may_go_on = match election.cause {
            // A primary that was stopped on purpose, with no handover, alone may hold the last writes.
            Cause::Hibernation if former_is_missing => false,
            Cause::Shutdown if former_is_missing => is_overdue(),
            _ => missing.is_empty() || answers.iter().any(|it| is_intact(it) && it.report.served) || is_overdue(),
        };
        if may_go_on {
            return Ok(Assurance::Recent);
        }
    } else {
        missing.extend(absentees(survey));
        let unheard = record.seats.iter().filter(|seat| survey.report(seat).is_some() && !answered(seat));
        missing.extend(unheard.filter(|seat| !seat.dismissed).map(|seat| seat.process.name.clone()));
        let newcomers = survey.reports().filter(|(_, report)| record.seat_of_run(&report.process.run_id).is_none());
        missing.extend(newcomers.map(|(_, report)| report.process.name.clone()));
    }

    if !missing.is_empty() {
        Err(format!("Waiting for {}, which may hold newer data.", list(missing.iter().map(String::as_str))))
    } else if record.rules.is_empty() {
        Ok(Assurance::Whole)
    } else if !answers.iter().any(|answer| answer.report.position.ours) {
        Ok(Assurance::Afresh)
    } else if record.rules.iter().filter(|rule| is_quorum(record, rule)).all(|rule| is_covered(record, rule, answers)) {
        Ok(Assurance::BestLeft)
    } else {
        let intact = |id: &SeatId| answers.iter().any(|answer| answer.seat.id == *id && is_intact(answer));
        let lost = record.rules.iter().flat_map(|rule| &rule.voters).copied().filter(|id| !intact(id));
        Err(format!("{} lost data, so no member is known to hold every acknowledged write.", names(record, lost)))
    }
}

fn promote(survey: &Survey, draft: &mut Draft, election: &Election, choice: Choice) {
    let Choice { winner, position, assurance, present } = choice;
    let record = &draft.record;
    let (name, epoch) = (names(record, [winner]), record.epoch);
    let absent = record.seats.iter().map(|seat| seat.id).filter(|id| record.counts(*id) && !present.contains(id));
    let absent = names(record, absent);
    let mut message = format!("{name} is the primary of epoch {epoch}, from offset {}.", position.offset);

    let last = record.rule().cloned();
    let mut rule = match &last {
        Some(last) if !matches!(assurance, Assurance::Afresh | Assurance::Forced) => last.clone(),
        _ => {
            draft.record.rules.clear();
            Rule { voters: present.clone(), policy: last.map_or(survey.inputs.policy, |last| last.policy) }
        }
    };
    if !rule.voters.contains(&winner) {
        rule.voters.push(winner);
    }
    rule.voters.sort_unstable();
    // A switchover does not wait for everyone's answer.
    let is_expected = |seat: &Seat| election.cause == Cause::Switchover && !survey.is_unreachable(seat);
    rule.secure_lease(|id| present.contains(&id) || draft.record.seat(id).is_some_and(is_expected));
    draft.propose(rule);
    draft.record.phase = Phase::Serving(Term { primary: winner, start: position.offset, handover: None });

    let stays_standby = draft.record.source.is_some() && survey.inputs.source.is_some();
    if draft.record.source.is_some() && draft.record.source != survey.inputs.source {
        draft.record.source.clone_from(&survey.inputs.source);
        let change = match &survey.inputs.source {
            Some(source) => format!("The store now follows {}:{}.", source.host, source.port),
            None => "The store has cut over: it no longer follows its source, and takes writes.".to_owned(),
        };
        draft.announce(EventReason::SourceChanged, change);
    }

    match assurance {
        Assurance::Whole => {}
        Assurance::BestLeft | Assurance::Afresh if stays_standby => {}
        Assurance::Recent => message.push_str(" Writes that had not reached it are lost."),
        Assurance::BestLeft => {
            let warning = format!("No voter kept all of its data. {name} has the newest copy that is left.");
            draft.announce(EventReason::PossibleDataLoss, warning);
        }
        Assurance::Afresh => {
            draft
                .announce(EventReason::DataLost, "No copy of the data is left, so the store starts afresh.".to_owned());
        }
        Assurance::Forced => {
            let mut warning = format!("{name} was promoted by force. Any write that it does not hold is lost.");
            if !absent.is_empty() {
                warning += &format!(" {absent} did not answer, and will be overwritten on returning.");
            }
            draft.announce(EventReason::ForcedPromotion, warning);
        }
    }
    if election.cause == Cause::Switchover && election.former == Some(winner) {
        draft.announce(EventReason::SwitchoverFailed, format!("No replica held every write, so {name} carries on."));
    }
    draft.announce(EventReason::Promoted, message);
}
