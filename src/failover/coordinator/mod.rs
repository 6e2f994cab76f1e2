//! The operator's half of the protocol.
//!
//! The driver keeps a question open to each of [`Coordinator::targets`], asking again at once when
//! [`Coordinator::round`] changes, and feeds back what it learns through the `on_*` methods. It calls
//! [`Coordinator::poll`] after each of them and at [`Coordinator::next_poll`], and carries out what that returns.
//!
//! Nothing here needs to survive a restart. Each decision is a function of the record, the inputs and reports that were
//! asked for after that record was read, and takes effect only by compare-and-swap. So a coordinator that is slow,
//! paused or racing another one merely loses the swap.

mod describe;
mod election;
#[cfg(test)]
pub(super) mod sabotage;
mod seating;
mod serving;
mod survey;
mod voters;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use self::survey::{Draft, Survey};
use super::Time;
use super::inputs::Inputs;
use super::messages::Report;
use super::record::{Address, Phase, Record};
use super::view::{Event, View};

/// How long a standby lets a needed change wait before it makes it.
const STANDBY_DELAY: Duration = Duration::from_millis(300);
/// Having stepped in, a standby carries on without delay for this long.
const STANDBY_TENURE: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);

/// An operation on the stored record. Only one is under way at a time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Storage {
    /// Answer with [`Coordinator::on_loaded`] or [`Coordinator::on_storage_error`]. The read must not be stale.
    Load,
    /// Answer with [`Coordinator::on_swapped`] or [`Coordinator::on_storage_error`].
    Swap { expected: Option<u64>, next: Box<Record> },
}

pub struct Coordinator {
    inputs: Inputs,
    record: Option<Record>,
    /// False until the first load, and whenever the record is known to be out of date.
    up_to_date: bool,
    /// Members have obeyed a later record than the stored one, as after a restore of the API server's database.
    rolled_back: bool,
    pending: Option<Pending>,
    retry_at: Time,
    retry_delay: Duration,
    links: BTreeMap<Address, Link>,
    round: u64,
    clocks: Clocks,
    wake_at: Cell<Option<Time>>,
    /// Every link has answered or failed at least once, so the view means something.
    informed: bool,
}

enum Pending {
    Load { obeyed: u64 },
    Swap(Box<Draft>),
}

#[derive(Default)]
struct Link {
    /// The latest report and the round that it answers. Forgotten when the link fails.
    report: Option<(u64, Report)>,
    down: bool,
}

/// When this coordinator first saw each state of affairs. All are lower bounds on how long it has lasted.
#[derive(Clone, Copy, Default)]
struct Clocks {
    record: Time,
    /// The round in which the record was first sent.
    record_round: u64,
    epoch: Time,
    handover: Time,
    handover_failed: Option<Time>,
    /// When enough voters lost the primary, and the round in which it was asked whether it is still there.
    suspicion: Option<(Time, u64)>,
    change_wanted: Option<Time>,
    changed: Option<Time>,
}

impl Coordinator {
    pub fn new(inputs: Inputs) -> Coordinator {
        let mut coordinator = Coordinator {
            inputs,
            record: None,
            up_to_date: false,
            rolled_back: false,
            pending: None,
            retry_at: Time::ZERO,
            retry_delay: FIRST_RETRY,
            links: BTreeMap::new(),
            round: 0,
            clocks: Clocks::default(),
            wake_at: Cell::new(None),
            informed: false,
        };
        coordinator.relink();
        coordinator
    }

    pub fn set_inputs(&mut self, inputs: Inputs) {
        self.inputs = inputs;
        self.relink();
    }

    pub fn targets(&self) -> impl Iterator<Item = Address> {
        self.links.keys().copied()
    }

    pub fn round(&self) -> u64 {
        self.round
    }

    /// The record to send with this round's questions.
    pub fn record(&self) -> Option<&Record> {
        self.record.as_ref()
    }

    /// How long a member may take to answer before its link counts as down.
    pub fn patience(&self) -> Duration {
        self.inputs.policy.timeout()
    }

    /// `round` is the one in which the question was sent.
    pub fn on_report(&mut self, from: Address, round: u64, report: Report) {
        if let Some(link) = self.links.get_mut(&from) {
            *link = Link { report: Some((round, report)), down: false };
        }
    }

    pub fn on_link_down(&mut self, to: Address) {
        if let Some(link) = self.links.get_mut(&to) {
            *link = Link { report: None, down: true };
        }
    }

    pub fn on_loaded(&mut self, now: Time, record: Option<Record>) {
        let Some(Pending::Load { obeyed }) = self.pending.take() else { return };
        self.rolled_back = obeyed > record.as_ref().map_or(0, |record| record.revision);
        self.adopt(now, record);
    }

    /// Returns what the change brought about, if it was made.
    pub fn on_swapped(&mut self, now: Time, swapped: bool) -> Vec<Event> {
        let Some(Pending::Swap(draft)) = self.pending.take() else { return Vec::new() };
        if !swapped {
            // A race is lost only once to each record, so a second refusal is no reason to hurry.
            let at_once = self.retry_delay == FIRST_RETRY;
            self.on_storage_error(now);
            if at_once {
                self.retry_at = now;
            }
            return Vec::new();
        }
        self.rolled_back = false;
        self.clocks.changed = Some(now);
        self.adopt(now, Some(draft.record));
        draft.events
    }

    /// The operation failed or timed out; a swap may have taken effect all the same.
    pub fn on_storage_error(&mut self, now: Time) {
        self.pending = None;
        self.up_to_date = false;
        self.retry_at = now + self.retry_delay;
        self.retry_delay = (self.retry_delay * 2).min(SLOWEST_RETRY);
    }

    pub fn poll(&mut self, now: Time) -> Option<Storage> {
        self.wake_at.set(None);
        if self.pending.is_some() {
            return None;
        }
        let obeyed = self.highest_obeyed();
        if !self.up_to_date || (obeyed > self.revision() && !self.rolled_back) {
            if now < self.retry_at {
                self.wake_at.set(Some(self.retry_at));
                return None;
            }
            self.pending = Some(Pending::Load { obeyed });
            return Some(Storage::Load);
        }
        self.informed |= self.links.values().all(|link| link.down || link.report.is_some());
        self.watch_for_suspicion(now);

        let Some(draft) = self.plan(now) else {
            self.clocks.change_wanted = None;
            self.retry_delay = FIRST_RETRY;
            return None;
        };
        let wanted = *self.clocks.change_wanted.get_or_insert(now);
        let acting = !self.inputs.standby || self.clocks.changed.is_some_and(|at| now < at + STANDBY_TENURE);
        if !acting && !self.survey(now).has_lasted(wanted, STANDBY_DELAY) {
            return None;
        }
        let expected = self.record.as_ref().map(|record| record.revision);
        let next = Box::new(draft.record.clone());
        self.pending = Some(Pending::Swap(Box::new(draft)));
        Some(Storage::Swap { expected, next })
    }

    /// What the swap under way would bring about, which the simulator must know even if its answer is lost.
    #[cfg(test)]
    pub(super) fn proposed_events(&self) -> &[Event] {
        if let Some(Pending::Swap(draft)) = &self.pending { &draft.events } else { &[] }
    }

    pub fn next_poll(&self) -> Option<Time> {
        self.wake_at.get()
    }

    /// `None` until the record has been read and every member asked.
    pub fn view(&self, now: Time) -> Option<View> {
        // Earlier rounds are good enough to describe the store, and keep the description from flickering.
        let survey = Survey { since_round: 0, ..self.survey(now) };
        self.informed.then(|| describe::view(&survey, self.record.as_ref()))
    }

    fn plan(&self, now: Time) -> Option<Draft> {
        let survey = self.survey(now);
        let Some(record) = self.record.as_ref().filter(|_| !self.rolled_back) else {
            return seating::found(&survey, self.record.as_ref());
        };
        let mut draft = Draft { record: record.clone(), events: Vec::new() };
        seating::update(&survey, &mut draft);
        // Reports say nothing about an election that has only just been drafted.
        if draft.record.epoch == record.epoch {
            match draft.record.phase.clone() {
                Phase::Serving(term) => serving::plan(&survey, &mut draft, term),
                Phase::Electing(election) => election::plan(&survey, &mut draft, election),
            }
        }
        (draft.record != *record).then(|| {
            draft.record.revision += 1;
            draft
        })
    }

    /// When the voters lose the primary, starts a new round to hear its side.
    fn watch_for_suspicion(&mut self, now: Time) {
        let survey = self.survey(now);
        if !self.record.as_ref().is_some_and(|record| serving::is_deserted(&survey, record)) {
            self.clocks.suspicion = None;
        } else if self.clocks.suspicion.is_none() {
            self.round += 1;
            self.clocks.suspicion = Some((now, self.round));
        }
    }

    fn survey(&self, now: Time) -> Survey<'_> {
        Survey {
            now,
            inputs: &self.inputs,
            links: &self.links,
            since_round: self.clocks.record_round,
            clocks: self.clocks,
            wake_at: &self.wake_at,
        }
    }

    fn adopt(&mut self, now: Time, record: Option<Record>) {
        self.up_to_date = true;
        if record == self.record && self.round > 0 {
            return;
        }
        // Not for every read that succeeds, since an API server may serve reads while it refuses writes.
        self.retry_delay = FIRST_RETRY;
        let epoch = |record: &Option<Record>| record.as_ref().map(|record| record.epoch);
        let handing_over = |record: &Option<Record>| {
            record.as_ref().and_then(Record::term).is_some_and(|term| term.handover.is_some())
        };
        if epoch(&record) != epoch(&self.record) {
            self.clocks.epoch = now;
            self.clocks.handover = now;
            self.clocks.handover_failed = None;
        } else if handing_over(&record) && !handing_over(&self.record) {
            self.clocks.handover = now;
        } else if handing_over(&self.record) && !handing_over(&record) {
            self.clocks.handover_failed = Some(now);
        }
        self.round += 1;
        self.clocks =
            Clocks { record: now, record_round: self.round, suspicion: None, change_wanted: None, ..self.clocks };
        self.record = record;
        self.relink();
    }

    /// Seats are asked as well as pods, because a process can outlive its Pod object.
    fn relink(&mut self) {
        let pods = self.inputs.pods.iter().filter_map(|pod| pod.address);
        let seats = self.record.iter().flat_map(|record| &record.seats).filter(|seat| !seat.ended);
        let mut known = std::mem::take(&mut self.links);
        for address in pods.chain(seats.map(|seat| seat.address)) {
            self.links.entry(address).or_insert_with(|| known.remove(&address).unwrap_or_default());
        }
    }

    fn revision(&self) -> u64 {
        self.record.as_ref().map_or(0, |record| record.revision)
    }

    fn highest_obeyed(&self) -> u64 {
        self.links
            .values()
            .filter_map(|link| link.report.as_ref())
            .map(|(_, report)| report.revision)
            .max()
            .unwrap_or(0)
    }
}
