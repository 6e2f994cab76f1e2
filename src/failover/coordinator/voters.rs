//! Changing the voters, W or the mode: propose a rule, wait for the primary to confirm it, then forget the earlier ones.

use super::survey::{Draft, Survey, names};
use crate::failover::messages::{Contact, LeadReport};
use crate::failover::record::{Durability, Policy, Record, Rule, Seat, SeatId};
use crate::failover::view::EventReason;

/// `lead` is the primary's report on the stored record. Its word decides who is present, not the coordinator's reach.
pub(super) fn plan(survey: &Survey, draft: &mut Draft, primary: SeatId, lead: &LeadReport) {
    let Some(current) = draft.record.rule().cloned() else { return };
    if lead.confirmed {
        draft.record.rules = vec![current.clone()];
    }
    let wanted = wanted_rule(survey, &draft.record, &current, primary, lead);
    if wanted.voters != current.voters {
        let message = format!("The voters are now {}.", names(&draft.record, wanted.voters.iter().copied()));
        draft.announce(EventReason::VotersChanged, message);
    }
    if wanted != current {
        draft.propose(wanted);
    }
}

fn wanted_rule(survey: &Survey, record: &Record, current: &Rule, primary: SeatId, lead: &LeadReport) -> Rule {
    let peer = |id: SeatId| lead.peers.iter().find(|peer| peer.seat == id);
    let heard = |id: SeatId| id == primary || peer(id).is_some_and(|peer| peer.contact == Contact::Heard);
    let synced = |id: SeatId| id == primary || peer(id).is_some_and(|peer| peer.synced);
    let others = || record.seats.iter().filter(|seat| seat.id != primary);

    // Only a member's own report shows that it is not leaving.
    let is_fit = |seat: &Seat| synced(seat.id) && !seat.ended && !survey.is_going(seat);
    let mut voters = current.voters.clone();
    let joining = others().filter(|seat| is_fit(seat) && survey.report(seat).is_some());
    voters.extend(joining.map(|seat| seat.id).filter(|id| !current.voters.contains(id)));

    let fit_voters = others().filter(|seat| is_fit(seat) && voters.contains(&seat.id)).count();
    let policy = reachable_policy(current.policy, survey.inputs.policy, fit_voters);
    // A replica that is to be stopped may not be until the rule is confirmed, so it must vote if W cannot do without it.
    for seat in others().filter(|seat| synced(seat.id) && !seat.ended && survey.report(seat).is_some()) {
        let is_needed = voters.iter().filter(|id| synced(**id)).count() <= policy.min_replicas;
        if is_needed && record.counts(seat.id) && !survey.is_leaving(seat) && !voters.contains(&seat.id) {
            voters.push(seat.id);
        }
    }
    voters.sort_unstable();
    let mut rule = Rule { voters, policy };

    for seat in others() {
        let replaced = || others().any(|other| other.process.name == seat.process.name && is_fit(other));
        let absent = peer(seat.id).is_some_and(|peer| peer.contact == Contact::Absent);
        if seat.ended || absent || (!heard(seat.id) && replaced()) {
            rule.drop_voter(seat.id);
        }
    }
    for seat in others().filter(|seat| survey.is_going(seat)) {
        let remaining = rule.voters.iter().filter(|id| **id != seat.id && synced(**id)).count();
        if !synced(seat.id) || remaining > policy.min_replicas {
            rule.drop_voter(seat.id);
        }
    }
    rule.secure_lease(heard);
    rule
}

/// A stricter policy waits until enough voters are in sync to meet it. Everything else applies at once.
fn reachable_policy(current: Policy, wanted: Policy, synced_replicas: usize) -> Policy {
    if synced_replicas >= wanted.min_replicas {
        return wanted;
    }
    let durability = if wanted.durability == Durability::Async { Durability::Async } else { current.durability };
    Policy { durability, min_replicas: wanted.min_replicas.min(current.min_replicas), ..wanted }
}

impl Rule {
    /// Losing voters never lowers W, so enough of them stay to meet it.
    fn drop_voter(&mut self, id: SeatId) {
        if self.voters.len() > self.policy.min_replicas + 1 {
            self.voters.retain(|voter| *voter != id);
        }
    }

    /// Drops voters that are not `present`, if that is what it takes for the primary (which is) to hold a lease.
    pub(super) fn secure_lease(&mut self, present: impl Fn(SeatId) -> bool) {
        let has_lease = |rule: &Rule| rule.voters.iter().filter(|id| present(**id)).count() > rule.vouchers_needed();
        if has_lease(self) {
            return;
        }
        let mut smaller = self.clone();
        self.voters.iter().filter(|id| !present(**id)).for_each(|id| smaller.drop_voter(*id));
        if has_lease(&smaller) {
            *self = smaller;
        }
    }
}

impl Record {
    /// Whether `primary` is left without a lease, whichever rule it obeys, if no voter that `withholds` vouches for it.
    pub(super) fn starves(&self, primary: SeatId, withholds: impl Fn(&Seat) -> bool) -> bool {
        // Rules that do not name it are from before its time.
        self.rules.iter().filter(|rule| rule.voters.contains(&primary)).all(|rule| {
            let others = rule.voters.iter().filter(|id| **id != primary);
            others.filter(|id| !self.seat(**id).is_some_and(&withholds)).count() < rule.vouchers_needed()
        })
    }
}
