//! A managed server's half of the protocol.
//!
//! The driver feeds a [`Member`] through the `on_*` methods, and calls [`Member::poll`] after each of them and at
//! [`Member::next_poll`]. It must hand [`Member::lease_until`] to the write gate before it sends any message.
//!
//! A member runs apart from the data thread, so that a long command delays no heartbeat. It reaches that thread through
//! one [`Errand`] at a time, and reports as done only what an errand has confirmed.

mod duty;
mod leader;
mod overview;

use std::time::Duration;

pub use self::duty::{Duty, Errand, Lead, Progress};
use self::leader::Leader;
pub use self::overview::Overview;
use super::launch::LEAVE_LIMIT_SECONDS;
use super::lineage::{Lineage, Position, history_id};
use super::messages::{Heartbeat, LONG_POLL, Question, Report, Standing, Vouch};
use super::record::{Address, FORMAT, Process, Record, SeatId};
use super::{Time, outlast};

/// A data thread that takes this long over one command has failed, unless the failover timeout is longer still.
const STUCK_AFTER: Duration = Duration::from_secs(60);
/// With no question for this long, no coordinator is watching.
const UNWATCHED_AFTER: Duration = LONG_POLL.saturating_mul(3);
/// How long a member stays after the Services have ceased to name it: kube-proxy may take a second to follow.
const LINGER: Duration = Duration::from_millis(1500);
/// Stands in for the failover timeout until there is a rule.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const SHORTEST_POLL: Duration = Duration::from_millis(2);
/// How many heartbeats pass between two visits to a data thread that has nothing to do.
const BEATS_PER_IDLE_PROBE: u32 = 5;

fn beat_interval(timeout: Duration) -> Duration {
    (timeout / 10).clamp(SHORTEST_POLL, Duration::from_millis(250))
}

#[derive(Debug, PartialEq, Eq)]
pub enum Effect {
    /// Answer with [`Member::on_progress`].
    Errand(Errand),
    /// Send to the one of [`Member::peers`] that it names. It replaces any earlier one that is still unsent.
    Heartbeat(Box<Heartbeat>),
    /// This primary is cut off from everyone but its clients: close their connections, so that they look elsewhere.
    DropClients,
    Exit,
}

pub struct Member {
    store: String,
    process: Process,
    booted: Time,
    record: Option<Record>,
    role: Role,
    lineage: Lineage,
    intact: bool,
    /// The data thread's latest answer, and the duty that it had then.
    progress: Progress,
    applied: Duty,
    /// That answer was the same as the one before it.
    unchanged: bool,
    /// The errand under way, and when it was sent.
    errand: Option<(Duty, Time)>,
    probed_at: Time,
    /// The last event that others may be waiting on. Progress is sampled closely after it, then less and less.
    stirred_at: Time,
    polled_at: Time,
    promised_until: Time,
    synced_at: Option<Time>,
    asked_at: Option<Time>,
    led_at: Option<Time>,
    /// When a primary last had a lease or a coordinator, or dropped its clients for want of both.
    connected_at: Time,
    leaving_since: Option<Time>,
    exiting: bool,
}

enum Role {
    None,
    Follower(Follower),
    Leader(Leader),
}

struct Follower {
    history: String,
    heard_at: Time,
    broken: bool,
    /// An offset that the primary had after it learnt of this process, so past all that a predecessor acknowledged.
    target: Option<u64>,
    /// From the latest heartbeat.
    synced: Vec<SeatId>,
}

impl Member {
    /// `lineage` and `intact` are what the last process left with the data, and `progress` describes that data.
    pub fn new(now: Time, store: String, process: Process, lineage: Lineage, intact: bool, progress: Progress) -> Self {
        let mut member = Member {
            store,
            process,
            booted: now,
            record: None,
            role: Role::None,
            lineage,
            intact,
            progress,
            applied: Duty::Idle,
            unchanged: false,
            errand: None,
            probed_at: now,
            stirred_at: now,
            polled_at: now,
            promised_until: now,
            synced_at: None,
            asked_at: None,
            led_at: None,
            connected_at: now,
            leaving_since: None,
            exiting: false,
        };
        member.intact &= member.position().ours;
        member
    }

    /// Returns false if the question was meant for another store.
    pub fn on_question(&mut self, now: Time, question: Question) -> bool {
        if question.store != self.store {
            return false;
        }
        self.asked_at = Some(now);
        if let Some(record) = question.record {
            self.obey(now, record);
        }
        true
    }

    pub fn on_heartbeat(&mut self, now: Time, heartbeat: Heartbeat) -> Vouch {
        let from = self.process.run_id.clone();
        let mut vouch = Vouch { from, epoch: heartbeat.epoch, revision: 0, promise: None, synced: false, record: None };
        if heartbeat.store != self.store {
            return vouch;
        }
        if let Some(record) = heartbeat.record {
            self.obey(now, record);
        }
        let Some(record) = &self.record else { return vouch };
        vouch.revision = record.revision;
        vouch.record = (record.revision > heartbeat.revision).then(|| record.clone());
        if let Role::Follower(follower) = &mut self.role
            && heartbeat.epoch == record.epoch
            && heartbeat.to == self.process.run_id
        {
            follower.heard_at = now;
            follower.broken = false;
            follower.synced = heartbeat.synced;
            if let Some(history) = heartbeat.history.filter(|history| *history != follower.history) {
                (follower.history, follower.target) = (history, None);
            }
            if follower.target.is_none() && heartbeat.offset.is_some() {
                follower.target = heartbeat.offset;
                self.stirred_at = now;
            }
            let lease = heartbeat.promise.lease.min(Duration::from_secs(u32::MAX.into()));
            self.promised_until = self.promised_until.max(now + outlast(lease));
            vouch.promise = Some(heartbeat.promise);
            vouch.synced = self.is_synced();
        }
        vouch
    }

    pub fn on_vouch(&mut self, now: Time, mut vouch: Vouch) {
        if let Some(record) = vouch.record.take() {
            self.obey(now, record);
        }
        if vouch.epoch == self.epoch()
            && let Role::Leader(leader) = &mut self.role
        {
            leader.on_vouch(now, &vouch);
        }
    }

    /// The connection that brought the latest heartbeat of `epoch` was closed.
    pub fn on_primary_disconnected(&mut self, epoch: u64) {
        if epoch == self.epoch()
            && let Role::Follower(follower) = &mut self.role
        {
            follower.broken = true;
        }
    }

    /// A heartbeat could not be delivered.
    pub fn on_peer_disconnected(&mut self, run_id: &str) {
        if let Role::Leader(leader) = &mut self.role {
            leader.on_broken_link(run_id);
        }
    }

    /// The process has been told to stop. [`Effect::Exit`] follows once its duties have passed to others.
    pub fn on_terminate(&mut self, now: Time) {
        self.leaving_since.get_or_insert(now);
    }

    pub fn on_progress(&mut self, now: Time, progress: Progress) {
        let Some((duty, _)) = self.errand.take() else { return };
        let before = std::mem::replace(&mut self.applied, duty);
        self.unchanged = progress == self.progress;
        self.progress = progress;
        self.probed_at = now;
        // A replica may have dropped its data to make room for a full sync.
        self.intact &= self.position().ours;
        self.intact |= self.applied.makes_intact();

        let epoch = self.epoch();
        let mut in_sync = self.is_synced();
        if let (Role::Leader(leader), Duty::Lead(applied)) = (&mut self.role, &self.applied)
            && applied.epoch == epoch
        {
            let before = if let Duty::Lead(before) = &before { Some(before) } else { None };
            leader.on_progress(now, before, applied, &self.progress);
            self.led_at = Some(now);
            in_sync = applied.source.is_none() || self.progress.link_up;
        }
        if in_sync {
            if self.is_standby() {
                self.lineage.adopt(&self.store, &self.progress.history, epoch);
            }
            self.intact = true;
            self.synced_at = Some(now);
        }
    }

    fn obey(&mut self, now: Time, record: Record) {
        let seat = record.seat_of_run(&self.process.run_id).map(|seat| seat.id);
        // A record that does not name this process may be older than what a predecessor was told.
        let is_newer = self.record.as_ref().map_or(seat.is_some(), |known| record.revision > known.revision);
        if !is_newer || record.format != FORMAT {
            return;
        }
        if record.epoch != self.epoch() {
            self.role = Role::None;
        }
        match (seat, record.term(), record.primary(), record.rule()) {
            (Some(seat), Some(term), Some(primary), Some(rule)) => {
                if matches!(self.role, Role::None) {
                    let history = history_id(record.epoch, &primary.process.run_id);
                    self.connected_at = now;
                    self.role = if seat == term.primary {
                        Role::Leader(Leader::new(history, record.source.clone(), rule.clone()))
                    } else {
                        Role::Follower(Follower {
                            history,
                            heard_at: now,
                            broken: false,
                            target: None,
                            synced: Vec::new(),
                        })
                    };
                }
                if let Role::Leader(leader) = &mut self.role {
                    leader.obey(now, &record, term, rule);
                }
            }
            _ => self.role = Role::None,
        }
        self.record = Some(record);
        self.stirred_at = now;
    }

    pub fn poll(&mut self, now: Time) -> Vec<Effect> {
        let mut effects = Vec::new();
        self.excuse_stall(now);

        if self.errand.is_none() {
            let duty = self.next_duty(now);
            if duty != self.applied || now >= self.next_probe() {
                effects.push(Effect::Errand(self.begin_errand(now, duty)));
            }
        }

        let is_applied = self.applied_lead(now).is_some();
        let (stuck, watched, timeout) = (self.is_stuck(now), self.is_watched(now), self.timeout());
        if let (Role::Leader(leader), Some(record)) = (&mut self.role, &self.record)
            && !stuck
        {
            leader.beat(now, &self.store, record, is_applied.then_some(&self.progress), &mut effects);
            if watched || now < leader.lease_until() {
                self.connected_at = now;
            } else if now >= self.connected_at + timeout {
                self.connected_at = now;
                effects.push(Effect::DropClients);
            }
        }

        if !self.exiting && self.may_exit(now) {
            self.exiting = true;
            effects.push(Effect::Exit);
        }
        effects
    }

    pub fn next_poll(&self, now: Time) -> Time {
        // Each heartbeat brings a poll, so a follower that hears them need not wake in between.
        let beats = if self.is_synced() && self.leaving_since.is_none() { 2 } else { 1 };
        let mut deadlines = [Some(now + beat_interval(self.timeout()) * beats), None, None];
        deadlines[1] = self.errand.is_none().then(|| self.next_probe());
        deadlines[2] = Some(match &self.role {
            Role::None => self.bound_until(),
            Role::Follower(follower) => follower.heard_at + self.timeout(),
            Role::Leader(leader) => leader.next_beat(),
        });
        deadlines.into_iter().flatten().filter(|deadline| *deadline > now).min().unwrap_or(now)
    }

    fn next_probe(&self) -> Time {
        let calm = self.probed_at.saturating_sub(self.stirred_at) / 2;
        let leads_freely = matches!(&self.applied, Duty::Lead(lead) if !lead.paused && self.progress.enough_replicas);
        let beats = if self.unchanged && (leads_freely || self.is_synced()) { BEATS_PER_IDLE_PROBE } else { 1 };
        self.probed_at + calm.clamp(SHORTEST_POLL, beat_interval(self.timeout()) * beats)
    }

    /// If this process was not scheduled for a while, the silence that it sees was its own.
    fn excuse_stall(&mut self, now: Time) {
        let gap = now.saturating_sub(std::mem::replace(&mut self.polled_at, now));
        if gap > self.timeout() / 2 {
            self.connected_at = now;
            match &mut self.role {
                Role::None => {}
                Role::Follower(follower) => follower.heard_at = now.min(follower.heard_at + gap),
                Role::Leader(leader) => leader.excuse(now, gap),
            }
        }
    }

    fn next_duty(&self, now: Time) -> Duty {
        let epoch = self.epoch();
        if self.applied.epoch().is_some_and(|applied| applied != epoch) {
            return Duty::Idle;
        }
        match (&self.role, self.record.as_ref().and_then(Record::primary)) {
            (Role::Leader(leader), _) => Duty::Lead(leader.duty(now, epoch)),
            (Role::Follower(Follower { target: Some(_), .. }), Some(primary)) => {
                Duty::Follow { epoch, primary: primary.address.data() }
            }
            _ => Duty::Idle,
        }
    }

    fn begin_errand(&mut self, now: Time, duty: Duty) -> Errand {
        let next = match (&duty, &self.role) {
            _ if self.is_standby() => None,
            (Duty::Lead(lead), _) => Some(&lead.history),
            (Duty::Follow { .. }, Role::Follower(follower)) => Some(&follower.history),
            _ => None,
        };
        if let (Duty::Idle, Some(next), Some(term)) = (&self.applied, next, self.record.as_ref().and_then(Record::term))
        {
            let (position, epoch) = (self.position(), self.epoch());
            self.lineage.join(&self.store, &self.progress.history, position, next, epoch, term.start);
        }
        let intact = self.intact || duty.makes_intact();
        self.errand = Some((duty.clone(), now));
        Errand { duty, lineage: self.lineage.clone(), intact }
    }

    fn may_exit(&self, now: Time) -> bool {
        let Some(since) = self.leaving_since else { return false };
        let Some(record) = &self.record else { return true };
        let lingers = matches!(self.role, Role::Follower(_)) && now < since.max(self.led_at.unwrap_or(since)) + LINGER;
        let dismissed = record.seat_of_run(&self.process.run_id).is_none_or(|seat| seat.dismissed);
        now >= since + Duration::from_secs(LEAVE_LIMIT_SECONDS) || (!lingers && (dismissed || !self.is_watched(now)))
    }

    pub fn report(&self, now: Time) -> Report {
        let at_rest = self.applied == Duty::Idle && self.errand.as_ref().is_none_or(|(duty, _)| *duty == Duty::Idle);
        let standing = match self.role {
            _ if self.is_stuck(now) => Standing::Stuck,
            Role::None if at_rest => Standing::Fenced,
            Role::None => Standing::Stopping,
            Role::Follower(_) => Standing::Following,
            Role::Leader(_) => Standing::Leading,
        };
        let lead = match (&self.role, self.applied_lead(now)) {
            (Role::Leader(leader), Some(applied)) if standing == Standing::Leading => {
                Some(leader.report(now, applied, &self.progress))
            }
            _ => None,
        };
        Report {
            process: self.process.clone(),
            revision: self.record.as_ref().map_or(0, |record| record.revision),
            epoch: self.epoch(),
            standing,
            position: self.position(),
            intact: self.intact,
            served: self.synced_at.is_some(),
            synced: self.is_synced(),
            ready: self.is_ready(now),
            bound: matches!(self.role, Role::Follower(_)) || now < self.bound_until(),
            deaf: self.is_deaf(now),
            disk_failing: self.progress.disk_failing,
            leaving: self.leaving_since.is_some(),
            lead,
        }
    }

    /// Until when this member may take writes.
    pub fn lease_until(&self) -> Time {
        match &self.role {
            Role::Leader(leader) if self.applied.epoch() == Some(self.epoch()) => leader.lease_until(),
            _ => Time::ZERO,
        }
    }

    /// The run ID and address of every member that heartbeats go to.
    pub fn peers(&self) -> impl Iterator<Item = (&str, Address)> {
        let leader = if let Role::Leader(leader) = &self.role { Some(leader) } else { None };
        leader.into_iter().flat_map(Leader::addresses)
    }

    /// Whether the data thread is the primary of the latest epoch that this member knows.
    fn is_leading(&self) -> bool {
        matches!(self.role, Role::Leader(_)) && self.applied.epoch() == Some(self.epoch())
    }

    /// Whether a new client of the primary belongs here. During a handover it had better wait for the outcome.
    pub fn takes_clients(&self) -> bool {
        self.is_leading() && matches!(&self.applied, Duty::Lead(lead) if !lead.paused)
    }

    /// The primary that this member follows, while it hears it.
    pub fn upstream(&self, now: Time) -> Option<Address> {
        let hears = matches!(self.role, Role::Follower(_)) && !self.is_deaf(now);
        self.primary_address().filter(|_| hears)
    }

    pub fn primary_address(&self) -> Option<Address> {
        self.record.as_ref()?.primary().map(|primary| primary.address)
    }

    pub fn timeout(&self) -> Duration {
        self.record.as_ref().and_then(Record::rule).map_or(DEFAULT_TIMEOUT, |rule| rule.policy.timeout())
    }

    /// The duty of a primary whose data thread has taken up the present record, and is about to be given no other.
    fn applied_lead(&self, now: Time) -> Option<&Lead> {
        let (Role::Leader(leader), Duty::Lead(applied)) = (&self.role, &self.applied) else { return None };
        let steady = self.errand.as_ref().is_none_or(|(duty, _)| *duty == self.applied);
        (steady && *applied == leader.duty(now, self.epoch())).then_some(applied)
    }

    fn epoch(&self) -> u64 {
        self.record.as_ref().map_or(0, |record| record.epoch)
    }

    pub fn is_standby(&self) -> bool {
        self.record.as_ref().is_some_and(|record| record.source.is_some())
    }

    fn position(&self) -> Position {
        self.lineage.position(&self.store, &self.progress.history, self.progress.offset, self.progress.has_keys)
    }

    /// A process does not know what its predecessor promised, so it assumes the most.
    fn bound_until(&self) -> Time {
        let inherited = self.booted + outlast(self.record.as_ref().map_or(Duration::ZERO, Record::longest_lease));
        self.promised_until.max(inherited)
    }

    fn is_synced(&self) -> bool {
        let Role::Follower(follower) = &self.role else { return false };
        let progress = &self.progress;
        self.applied.epoch() == Some(self.epoch())
            && progress.link_up
            && progress.history == follower.history
            && follower.target.is_some_and(|target| progress.offset >= target)
    }

    /// An election makes nobody unready; being out of sync for longer than `minReplicasMaxLag` does.
    fn is_ready(&self, now: Time) -> bool {
        let (Some(synced_at), Some(rule)) = (self.synced_at, self.record.as_ref().and_then(Record::rule)) else {
            return false;
        };
        let grace = Duration::from_millis(rule.policy.max_lag_ms).max(rule.policy.timeout() * 3);
        self.intact && (self.is_leading() || self.is_synced() || now < synced_at + grace)
    }

    fn is_deaf(&self, now: Time) -> bool {
        matches!(&self.role, Role::Follower(follower) if follower.broken || now >= follower.heard_at + self.timeout())
    }

    fn is_watched(&self, now: Time) -> bool {
        self.asked_at.is_some_and(|asked| now < asked + UNWATCHED_AFTER)
    }

    fn is_stuck(&self, now: Time) -> bool {
        self.errand.as_ref().is_some_and(|(_, sent)| now >= *sent + STUCK_AFTER.max(self.timeout()))
    }
}
