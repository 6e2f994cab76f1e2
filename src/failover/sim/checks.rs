//! The promises, judged from what the members really hold and do.

use std::collections::{BTreeMap, BTreeSet};

use super::world::World;
use crate::failover::record::{Cause, Phase, Rule};
use crate::failover::{Durability, Event, EventReason, Lead, Lineage, Record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    OneWriter,
    /// In Quorum, or in any mode while every change is a planned one.
    NothingLost,
    RestartNeverWipes,
    NoNeedlessFailover,
    Recovery,
}

#[derive(Debug)]
pub struct Violation {
    pub promise: Promise,
    pub detail: String,
}

#[derive(Default)]
pub struct Checks {
    pub violation: Option<Violation>,
    /// The causes of elections and the reasons of events that have occurred.
    pub seen: BTreeSet<String>,
    pub last_acknowledged_in: u64,
    /// The log up to the last write that must never be lost.
    owed: Vec<u64>,
    /// What each epoch's primary began with.
    promotions: BTreeMap<u64, Vec<u64>>,
    /// A person, or the loss of every copy, has released the epochs before this one from the promises.
    pardoned_before: u64,
    forced_in: u64,
}

impl Checks {
    fn fail(&mut self, promise: Promise, detail: String) {
        self.violation.get_or_insert(Violation { promise, detail });
    }

    pub fn on_acknowledged(&mut self, lead: &Lead, log: &[u64], even_async: bool) {
        self.last_acknowledged_in = self.last_acknowledged_in.max(lead.epoch);
        if lead.epoch < self.pardoned_before || (lead.policy.durability == Durability::Async && !even_async) {
            return;
        }
        if let Some((later, _)) = self.promotions.range(lead.epoch + 1..).find(|(_, began)| !began.starts_with(log)) {
            let detail = format!("epoch {} acknowledged a write that epoch {later} does not have", lead.epoch);
            self.fail(Promise::NothingLost, detail);
        }
        if log.len() > self.owed.len() {
            self.owed = log.to_vec();
        }
    }
}

impl World {
    /// Stricter than the promise: a primary's gate must be shut before its successor's can open, even while it is frozen.
    pub fn check_one_writer(&mut self) {
        let Some(latest) = self.checks.promotions.keys().next_back().copied() else { return };
        for process in self.nodes.iter().filter_map(|node| node.process.as_ref()) {
            if let Some(lead) = process.lead()
                && (self.checks.forced_in..latest).contains(&lead.epoch)
                && process.clock.read(self.now) < process.lease_until
            {
                let detail = format!("{} can write in epoch {} after {latest} has begun", process.run_id, lead.epoch);
                self.checks.fail(Promise::OneWriter, detail);
            }
        }
    }

    pub fn check_promotion(&mut self, index: usize) {
        let Some(process) = &self.nodes[index].process else { return };
        let (Some(lead), log, checks) = (process.lead(), &process.thread.data.log, &mut self.checks) else { return };
        let is_latest = checks.promotions.keys().all(|epoch| *epoch < lead.epoch);
        if checks.promotions.insert(lead.epoch, log.clone()).is_some() {
            checks.fail(Promise::OneWriter, format!("epoch {} has a second primary", lead.epoch));
        }
        if is_latest && lead.epoch >= checks.pardoned_before && !log.starts_with(&checks.owed) {
            let detail =
                format!("{} leads epoch {} without all of {} writes", process.run_id, lead.epoch, checks.owed.len());
            checks.fail(Promise::NothingLost, detail);
        }
    }

    pub fn check_record(&mut self, next: &Record, events: &[Event]) {
        self.checks.seen.extend(events.iter().map(|event| format!("{:?}", event.reason)));
        let announces = |reason| events.iter().any(|event| event.reason == reason);
        if let Phase::Electing(election) = &next.phase {
            self.checks.seen.insert(format!("{:?}", election.cause));
            let is_failure = matches!(election.cause, Cause::Unheard | Cause::Isolated);
            if (is_failure && !self.weather.harms_members()) || (next.epoch > 1 && !self.weather.allows_elections()) {
                self.checks.fail(Promise::NoNeedlessFailover, format!("{:?}", election.cause));
            }
        }

        if announces(EventReason::ForcedPromotion) {
            self.checks.forced_in = next.epoch;
            self.cluster.evidence_destroyed |= !self.has_intact_primary(next);
        } else if announces(EventReason::Promoted) {
            self.check_winner_is_not_empty(next);
        }
        let is_async = |rule: &Rule| rule.policy.durability == Durability::Async;
        // One record can both complete a change to Async and propose Quorum again.
        let passes_through_async = self.record.as_ref().is_some_and(|earlier| {
            earlier.rule().is_some_and(is_async)
                && earlier.rules.iter().any(|rule| !is_async(rule) && !next.rules.contains(rule))
        });
        let is_async = passes_through_async || next.rules.iter().all(is_async);
        if announces(EventReason::ForcedPromotion) || (announces(EventReason::DataLost) && self.weather.harms_members())
        {
            self.checks.pardoned_before = next.epoch;
            self.checks.owed.clear();
        } else if is_async && !self.weather.is_lossless() {
            self.checks.owed.clear();
        }
    }

    /// One that is not, and stops before it takes office, cannot be told from one that lost what it acknowledged.
    fn has_intact_primary(&self, record: &Record) -> bool {
        let mut processes = self.nodes.iter().filter_map(|node| node.process.as_ref());
        record
            .primary()
            .is_some_and(|seat| processes.any(|it| it.run_id == seat.process.run_id && it.thread.data.intact))
    }

    /// No voter that can still come back may hold an epoch's data while an empty member is promoted.
    fn check_winner_is_not_empty(&mut self, next: &Record) {
        let (Some(earlier), Some(winner)) = (&self.record, next.primary()) else { return };
        let Some(running) = self
            .nodes
            .iter()
            .filter_map(|node| node.process.as_ref())
            .find(|process| process.run_id == winner.process.run_id)
        else {
            return;
        };
        let data = &running.thread.data;
        if !data.log.is_empty() || data.lineage != Lineage::default() {
            return;
        }
        for seat in earlier.seats.iter().filter(|seat| earlier.counts(seat.id)) {
            let node = self.nodes.iter().find(|node| node.listed && node.uid == seat.process.pod_uid);
            let in_memory = node.and_then(|node| node.process.as_ref()).map(|process| &process.thread.data);
            let volume = self.cluster.volumes.values().find(|volume| Some(&volume.id) == seat.process.volume.as_ref());
            if in_memory.or(volume.map(|volume| &volume.promised)).is_some_and(|data| !data.log.is_empty()) {
                let detail = format!("{} is empty and {} is not", winner.process.name, seat.process.name);
                self.checks.fail(Promise::RestartNeverWipes, detail);
            }
        }
    }
}
