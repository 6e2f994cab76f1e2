//! A primary's view of its peers: the lease, and the confirmation of a new rule.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Effect;
use super::duty::{Lead, Progress};
use crate::failover::Time;
use crate::failover::messages::{Contact, Heartbeat, LeadReport, PeerReport, Promise, Vouch};
use crate::failover::record::{Address, Record, Rule, SeatId, Source, Term};

/// Silence after which a voter is reported absent, unless the failover timeout is longer still.
const ABSENCE: Duration = Duration::from_secs(30);

pub(super) struct Leader {
    history: String,
    source: Option<Source>,
    rule: Rule,
    /// By run ID, so that nothing a process said is credited to its successor.
    peers: BTreeMap<String, Peer>,
    /// The offset at which the data thread took up the rule, until that much is confirmed under it.
    unconfirmed: Option<u64>,
    /// The pause for a handover ends by itself, in case the coordinator is gone.
    pause_until: Option<Time>,
    next_beat: Time,
}

struct Peer {
    seat: SeatId,
    address: Address,
    heard_at: Time,
    broken: bool,
    promise: Option<Promise>,
    revision: u64,
    synced: bool,
}

impl Leader {
    pub fn new(history: String, source: Option<Source>, rule: Rule) -> Leader {
        let peers = BTreeMap::new();
        Leader { history, source, rule, peers, unconfirmed: None, pause_until: None, next_beat: Time::ZERO }
    }

    pub fn obey(&mut self, now: Time, record: &Record, term: &Term, rule: &Rule) {
        let mut known = std::mem::take(&mut self.peers);
        for seat in record.seats.iter().filter(|seat| seat.id != term.primary && !seat.ended) {
            let (id, address) = (seat.id, seat.address);
            let peer = match known.remove(&seat.process.run_id) {
                Some(peer) => Peer { seat: id, address, ..peer },
                None => {
                    Peer { seat: id, address, heard_at: now, broken: false, promise: None, revision: 0, synced: false }
                }
            };
            self.peers.insert(seat.process.run_id.clone(), peer);
        }
        self.rule = rule.clone();
        self.pause_until = term.handover.as_ref().map(|_| self.pause_until.unwrap_or(now + rule.policy.timeout()));
        self.next_beat = now;
    }

    pub fn duty(&self, now: Time, epoch: u64) -> Lead {
        Lead {
            epoch,
            history: self.history.clone(),
            source: self.source.clone(),
            policy: self.rule.policy,
            replicas: self.peers.keys().cloned().collect(),
            voters: self.voters().map(|(run_id, _)| run_id.clone()).collect(),
            paused: self.pause_until.is_some_and(|until| now < until),
        }
    }

    fn voters(&self) -> impl Iterator<Item = (&String, &Peer)> {
        self.peers.iter().filter(|(_, peer)| self.rule.voters.contains(&peer.seat))
    }

    pub fn addresses(&self) -> impl Iterator<Item = (&str, Address)> {
        self.peers.iter().map(|(run_id, peer)| (run_id.as_str(), peer.address))
    }

    pub fn lease_until(&self) -> Time {
        let Some(index) = self.rule.vouchers_needed().checked_sub(1) else { return Time::MAX };
        // A coordinator waits for no longer than the leases in its record, so a shortened lease applies at once.
        let end = |promise: Promise| promise.sent.saturating_add(promise.lease.min(self.rule.policy.lease()));
        let mut ends: Vec<Time> = self.voters().filter_map(|(_, peer)| peer.promise.map(end)).collect();
        ends.sort_unstable_by(|a, b| b.cmp(a));
        ends.get(index).copied().unwrap_or_default()
    }

    /// `progress` is that of the data thread, if it has taken up the present duty.
    pub fn beat(
        &mut self,
        now: Time,
        store: &str,
        record: &Record,
        progress: Option<&Progress>,
        effects: &mut Vec<Effect>,
    ) {
        if now < self.next_beat {
            return;
        }
        self.next_beat = now + super::beat_interval(self.rule.policy.timeout());
        effects.extend(self.peers.iter().map(|(run_id, peer)| {
            Effect::Heartbeat(Box::new(Heartbeat {
                store: store.to_owned(),
                to: run_id.clone(),
                epoch: record.epoch,
                revision: record.revision,
                record: (peer.revision < record.revision).then(|| record.clone()),
                promise: Promise { sent: now, lease: self.rule.policy.lease() },
                offset: progress.map(|progress| progress.offset),
                history: progress.map(|progress| progress.history.clone()),
                synced: self.synced(now),
            }))
        }));
    }

    pub fn synced(&self, now: Time) -> Vec<SeatId> {
        let is_heard = |peer: &Peer| !peer.broken && now < peer.heard_at + self.rule.policy.timeout();
        self.peers.values().filter(|peer| peer.synced && is_heard(peer)).map(|peer| peer.seat).collect()
    }

    pub fn next_beat(&self) -> Time {
        self.next_beat
    }

    pub fn on_vouch(&mut self, now: Time, vouch: &Vouch) {
        let Some(peer) = self.peers.get_mut(&vouch.from) else { return };
        peer.revision = peer.revision.max(vouch.revision);
        if let Some(promise) = vouch.promise
            && promise.sent <= now
            && peer.promise.is_none_or(|earlier| earlier.sent <= promise.sent)
        {
            *peer = Peer { heard_at: now, broken: false, promise: Some(promise), synced: vouch.synced, ..*peer };
        }
    }

    pub fn on_broken_link(&mut self, run_id: &str) {
        if let Some(peer) = self.peers.get_mut(run_id) {
            peer.broken = true;
        }
    }

    /// Silence during a stall of this process says nothing about the peers.
    pub fn excuse(&mut self, now: Time, stall: Duration) {
        self.peers.values_mut().for_each(|peer| peer.heard_at = now.min(peer.heard_at + stall));
    }

    pub fn on_progress(&mut self, now: Time, before: Option<&Lead>, applied: &Lead, progress: &Progress) {
        if before != Some(applied) {
            self.next_beat = now;
        }
        if before.is_none_or(|before| before.policy != applied.policy || before.voters != applied.voters) {
            self.unconfirmed = Some(progress.offset);
        }
        if applied.confirmed(progress.acknowledgements()) >= self.unconfirmed {
            self.unconfirmed = None;
        }
    }

    pub fn report(&self, now: Time, applied: &Lead, progress: &Progress) -> LeadReport {
        let timeout = self.rule.policy.timeout();
        // Waiting for the quorum too means that the fence cuts off no held reply.
        let drained = applied.paused && applied.confirmed(progress.acknowledgements()) >= Some(progress.offset);
        let peers = self.peers.iter().map(|(run_id, peer)| {
            let silence = now.saturating_sub(peer.heard_at);
            let contact = if silence >= ABSENCE.max(timeout) {
                Contact::Absent
            } else if silence >= timeout || peer.broken {
                Contact::Silent
            } else {
                Contact::Heard
            };
            let holds_all = || progress.acknowledgements().any(|(id, held)| id == run_id && held >= progress.offset);
            // A source cannot be paused, and will send the heir whatever it lacks.
            let level = drained && if self.source.is_some() { peer.synced } else { holds_all() };
            PeerReport { seat: peer.seat, contact, synced: peer.synced && contact == Contact::Heard, level }
        });
        LeadReport {
            leased: now < self.lease_until(),
            enough_replicas: progress.enough_replicas,
            confirmed: self.unconfirmed.is_none(),
            peers: peers.collect(),
            source_trouble: progress.source_trouble.clone(),
        }
    }
}
