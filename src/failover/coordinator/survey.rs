//! What planning reads, and what it writes.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use super::{Clocks, Link};
use crate::failover::Time;
use crate::failover::inputs::{Inputs, Pod, Request};
use crate::failover::messages::Report;
use crate::failover::record::{Address, Cause, Election, Phase, Record, Rule, Seat, SeatId};
use crate::failover::view::{Event, EventReason};

/// How many IDs of past requests a record keeps, beside those still in the inputs.
const REMEMBERED_REQUESTS: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Survey<'a> {
    pub now: Time,
    pub inputs: &'a Inputs,
    pub links: &'a BTreeMap<Address, Link>,
    /// Reports from earlier rounds are ignored.
    pub since_round: u64,
    pub clocks: Clocks,
    pub wake_at: &'a Cell<Option<Time>>,
}

impl<'a> Survey<'a> {
    pub fn reports(&self) -> impl Iterator<Item = (Address, &'a Report)> {
        self.links.iter().filter_map(|(address, link)| {
            let (round, report) = link.report.as_ref()?;
            (*round >= self.since_round).then_some((*address, report))
        })
    }

    pub fn report(&self, seat: &Seat) -> Option<&'a Report> {
        let (round, report) = self.links.get(&seat.address)?.report.as_ref()?;
        (*round >= self.since_round && report.process.run_id == seat.process.run_id).then_some(report)
    }

    /// Whether asking has shown that the seat's process does not answer, as opposed to not having answered yet.
    pub fn is_unreachable(&self, seat: &Seat) -> bool {
        let Some(link) = self.links.get(&seat.address) else { return true };
        let answered = link.report.as_ref().is_some_and(|(round, _)| *round >= self.since_round);
        seat.ended || link.down || (answered && self.report(seat).is_none())
    }

    pub fn pod(&self, seat: &Seat) -> Option<&'a Pod> {
        self.inputs.pods.iter().find(|pod| pod.uid == seat.process.pod_uid)
    }

    pub fn is_leaving(&self, seat: &Seat) -> bool {
        seat.dismissed || self.report(seat).is_some_and(|report| report.leaving)
    }

    /// Whether the seat's process is going to stop, of its own accord or the operator's.
    pub fn is_going(&self, seat: &Seat) -> bool {
        self.is_leaving(seat) || self.pod(seat).is_some_and(|pod| pod.retiring)
    }

    /// Whether the seat should be the primary only if no other can.
    pub fn is_shunned(&self, seat: &Seat) -> bool {
        self.pod(seat).is_some_and(|pod| pod.shunned) || self.report(seat).is_some_and(|report| report.disk_failing)
    }

    pub fn timeout(&self, record: &Record) -> Duration {
        record.rule().map_or(self.inputs.policy, |rule| rule.policy).timeout()
    }

    /// If `duration` has not yet passed, arranges for planning to run again when it has.
    pub fn has_lasted(&self, since: Time, duration: Duration) -> bool {
        let deadline = since + duration;
        if self.now < deadline {
            self.wake_at.set(Some(self.wake_at.get().map_or(deadline, |earlier| earlier.min(deadline))));
        }
        self.now >= deadline
    }
}

/// The next record, and what to announce once it is stored.
pub(super) struct Draft {
    pub record: Record,
    pub events: Vec<Event>,
}

impl Draft {
    pub fn announce(&mut self, reason: EventReason, message: String) {
        self.events.push(Event { reason, message });
    }

    pub fn call_election(&mut self, cause: Cause, favourite: Option<SeatId>) {
        let former = self.record.term().map(|term| term.primary);
        let (former_stopped, forced) = (cause == Cause::Ended, cause == Cause::Forced);
        self.record.epoch += 1;
        self.record.phase = Phase::Electing(Election { cause, former, former_stopped, favourite, forced });
    }

    /// Makes `rule` the one for the primary to obey.
    pub fn propose(&mut self, rule: Rule) {
        self.record.rules.retain(|earlier| *earlier != rule);
        self.record.rules.push(rule);
    }

    pub fn is_pending(&self, request: &Request) -> bool {
        !self.record.handled.contains(&request.id)
    }

    pub fn mark_handled(&mut self, inputs: &Inputs, request: &Request) {
        let handled = &mut self.record.handled;
        let current = |id: &String| inputs.switchover.iter().chain(&inputs.force).any(|request| request.id == *id);
        if handled.len() >= REMEMBERED_REQUESTS
            && let Some(oldest) = handled.iter().position(|id| !current(id))
        {
            handled.remove(oldest);
        }
        handled.push(request.id.clone());
    }

    pub fn dismiss(&mut self, should_go: impl Fn(&Record, &Seat) -> bool) {
        for index in 0..self.record.seats.len() {
            self.record.seats[index].dismissed |= should_go(&self.record, &self.record.seats[index]);
        }
    }
}

/// The pod names of some seats, for a message.
pub(super) fn names(record: &Record, seats: impl IntoIterator<Item = SeatId>) -> String {
    list(seats.into_iter().filter_map(|id| record.seat(id)).map(|seat| seat.process.name.as_str()))
}

pub(super) fn list<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let mut names: Vec<&str> = names.into_iter().collect();
    names.sort_unstable();
    names.dedup();
    names.join(", ")
}
