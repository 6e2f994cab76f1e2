//! Keeps the record's seats in step with the processes that answer.

use super::survey::{Draft, Survey, names};
use crate::failover::record::{Cause, Election, FORMAT, Phase, Record, Seat, SeatId};
use crate::failover::view::EventReason;

/// The first record of a store, or one to replace a record that its members have outlived.
///
/// Every pod must answer first: any of them may hold the newest data, or have obeyed a later record.
pub(super) fn found(survey: &Survey, outdated: Option<&Record>) -> Option<Draft> {
    if survey.inputs.hibernate || !absentees(survey).is_empty() || !survey.inputs.unmounted_volumes.is_empty() {
        return None;
    }
    let (mut revision, mut epoch) = outdated.map_or((0, 0), |record| (record.revision, record.epoch));
    for (_, report) in survey.reports() {
        revision = revision.max(report.revision);
        epoch = epoch.max(report.epoch).max(report.position.epoch);
    }
    let election = Election { cause: Cause::Start, former: None, former_stopped: true, favourite: None, forced: false };
    let record = Record {
        format: FORMAT,
        revision: revision + 1,
        epoch: epoch + 1,
        phase: Phase::Electing(election),
        seats: Vec::new(),
        rules: Vec::new(),
        source: survey.inputs.source.clone(),
        // Requests older than the record were not meant for it.
        handled: survey
            .inputs
            .switchover
            .iter()
            .chain(&survey.inputs.force)
            .map(|request| request.id.clone())
            .collect(),
    };
    let mut draft = Draft { record, events: Vec::new() };
    update(survey, &mut draft);
    Some(draft)
}

/// The pods that should exist but have not answered, by name where they have one.
pub(super) fn absentees(survey: &Survey) -> Vec<String> {
    let pods = || survey.inputs.pods.iter().filter(|pod| !survey.inputs.ended_pods.contains(&pod.uid));
    let silent = pods().filter(|pod| !survey.reports().any(|(_, report)| report.process.pod_uid == pod.uid));
    let mut absent: Vec<String> = silent.map(|pod| pod.name.clone()).collect();
    match survey.inputs.size.saturating_sub(pods().count()) {
        0 => {}
        1 => absent.push("1 pod that does not exist yet".to_owned()),
        count => absent.push(format!("{count} pods that do not exist yet")),
    }
    absent
}

pub(super) fn update(survey: &Survey, draft: &mut Draft) {
    let mut gone: Vec<SeatId> = Vec::new();
    let seats = &mut draft.record.seats;
    for (address, report) in survey.reports() {
        let process = &report.process;
        if survey.inputs.ended_pods.contains(&process.pod_uid) {
            continue;
        }
        if let Some(seat) = seats.iter_mut().find(|seat| seat.process.run_id == process.run_id) {
            if survey.report(seat).is_none() {
                seat.address = address;
            }
        } else if let Some(seat) = seats.iter_mut().find(|seat| seat.process.excludes(process)) {
            // It answered after the record that names the other was written, so it is the later of the two.
            if !gone.contains(&seat.id) {
                gone.push(seat.id);
                *seat = Seat { id: seat.id, process: process.clone(), address, ended: false, dismissed: false };
            }
        } else if survey.inputs.pods.iter().any(|pod| pod.uid == process.pod_uid) {
            let id = (0..).find(|id| seats.iter().all(|seat| seat.id != *id)).unwrap_or_default();
            seats.push(Seat { id, process: process.clone(), address, ended: false, dismissed: false });
        }
    }
    for seat in seats.iter_mut().filter(|seat| !seat.ended && survey.inputs.ended_pods.contains(&seat.process.pod_uid))
    {
        seat.ended = true;
        gone.push(seat.id);
    }

    match &mut draft.record.phase {
        Phase::Serving(term) if gone.contains(&term.primary) => {
            let primary = term.primary;
            let message = format!("The process of the primary, {}, has ended.", names(&draft.record, [primary]));
            draft.announce(EventReason::FailoverStarted, message);
            draft.call_election(Cause::Ended, None);
        }
        Phase::Serving(_) => {
            // Only while serving, so that an election can rely on its seats.
            let record = draft.record.clone();
            let vacant = |seat: &Seat| seat.ended || (survey.pod(seat).is_none() && survey.is_unreachable(seat));
            draft.record.seats.retain(|seat| record.counts(seat.id) || !vacant(seat));
        }
        Phase::Electing(election) => election.former_stopped |= election.former.is_some_and(|id| gone.contains(&id)),
    }
}
