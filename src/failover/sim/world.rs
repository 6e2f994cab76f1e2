//! Time, chance and the network.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BTreeSet, BinaryHeap};
use std::time::Duration;

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use slab::Slab;

use super::checks::{Checks, Promise, Violation};
use super::cluster::Cluster;
use super::faults::Weather;
use super::node::{Node, NodeEvent};
use super::operator::{Operator, OperatorEvent};
use crate::failover::{Record, Time};

pub const STORE: &str = "store";
const RECOVERY_LIMIT: Duration = Duration::from_secs(90);

pub fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Node(usize),
    Operator(usize),
    Api,
}

#[derive(Clone)]
pub enum Event {
    Node(usize, NodeEvent),
    Operator(usize, OperatorEvent),
    Upkeep,
    Write,
    Fault,
    Mend(Vec<(Party, Party)>),
}

pub struct Dice(ChaCha8Rng);

impl Dice {
    pub fn below(&mut self, bound: usize) -> usize {
        (self.0.next_u64() % bound as u64) as usize
    }

    pub fn percent(&mut self, chance: usize) -> bool {
        self.below(100) < chance
    }

    pub fn up_to(&mut self, longest: Duration) -> Duration {
        Duration::from_micros(self.below(longest.as_micros() as usize + 1) as u64)
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> Option<T> {
        (!choices.is_empty()).then(|| choices[self.below(choices.len())])
    }

    /// Up to 4 % fast or slow, and set to anything.
    pub fn clock(&mut self) -> Clock {
        Clock { per_mille: 960 + self.below(81) as u32, offset: self.up_to(ms(100_000)) }
    }
}

#[derive(Clone, Copy)]
pub struct Clock {
    per_mille: u32,
    offset: Duration,
}

impl Clock {
    pub fn read(self, now: Time) -> Time {
        self.offset + now * self.per_mille / 1000
    }

    /// The true time at which the clock has reached `reading`.
    pub fn when(self, reading: Time) -> Time {
        reading.saturating_sub(self.offset) * 1000 / self.per_mille + Duration::from_micros(1)
    }
}

pub struct World {
    pub now: Time,
    pub steps: u64,
    pub dice: Dice,
    pub weather: Weather,
    pub cluster: Cluster,
    /// Every pod that has ever existed.
    pub nodes: Vec<Node>,
    pub operators: Vec<Operator>,
    pub record: Option<Record>,
    pub checks: Checks,
    /// Messages from the first to the second are lost.
    pub cuts: BTreeSet<(Party, Party)>,
    pub stormy: bool,
    /// Each event's time in nanoseconds, its serial number, and its place in `events`.
    queue: BinaryHeap<Reverse<(u64, u64, usize)>>,
    events: Slab<Event>,
    serial: u64,
    tracing: bool,
}

impl World {
    pub fn new(seed: u64) -> World {
        let mut dice = Dice(ChaCha8Rng::seed_from_u64(seed));
        let (weather, cluster) = (Weather::draw(&mut dice), Cluster::draw(&mut dice));
        let mut world = World {
            now: Time::ZERO,
            steps: 0,
            checks: Checks::default(),
            dice,
            weather,
            cluster,
            nodes: Vec::new(),
            operators: Vec::new(),
            record: None,
            cuts: BTreeSet::new(),
            stormy: false,
            queue: BinaryHeap::new(),
            events: Slab::new(),
            serial: 0,
            tracing: std::env::var_os("SIM_TRACE").is_some(),
        };
        world.operators = (0..2).map(|index| world.new_operator(index)).collect();
        world.schedule(Time::ZERO, Event::Upkeep);
        world.schedule(Time::ZERO, Event::Write);
        world
    }

    pub fn run(&mut self) -> Result<(), Violation> {
        self.trace(|world| format!("{:?}\n{:?}", world.weather, world.cluster));
        if !self.weather.strikes_at_birth {
            self.recover()?;
        }
        self.stormy = true;
        self.schedule(Time::ZERO, Event::Fault);
        self.run_for(self.cluster.policy.timeout() * 12)?;
        self.heal();
        self.recover()
    }

    pub fn recover(&mut self) -> Result<(), Violation> {
        let mut blocked_since = self.now;
        let deadline = self.now + RECOVERY_LIMIT;
        while self.now < deadline {
            self.run_for(ms(200))?;
            if self.is_whole() {
                return Ok(());
            }
            if !self.asks_for_force() {
                blocked_since = self.now;
            } else if self.cluster.evidence_destroyed && self.now > blocked_since + ms(4000) {
                self.request_force();
                blocked_since = self.now;
            }
        }
        self.trace(|world| format!("{:?}", world.leader_view()));
        let detail = format!("{:?}", self.leader_view().and_then(|view| view.unwritable));
        Err(Violation { promise: Promise::Recovery, detail })
    }

    pub fn run_for(&mut self, duration: Duration) -> Result<(), Violation> {
        let end = self.now + duration;
        let is_due = |next: &PeekMut<Reverse<(u64, _, _)>>| Time::from_nanos(next.0.0) <= end;
        while let Some(Reverse((at, _, place))) = self.queue.peek_mut().filter(is_due).map(PeekMut::pop) {
            self.now = Time::from_nanos(at);
            self.steps += 1;
            match self.events.remove(place) {
                Event::Node(index, event) => self.on_node_event(index, event),
                Event::Operator(index, event) => self.on_operator_event(index, event),
                Event::Upkeep => self.upkeep(),
                Event::Write => self.write_everywhere(),
                Event::Fault => self.strike(),
                Event::Mend(cuts) => self.cuts.retain(|cut| !cuts.contains(cut)),
            }
            self.check_one_writer();
            self.checks.violation.take().map_or(Ok(()), Err)?;
        }
        self.now = end;
        Ok(())
    }

    pub fn serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn schedule(&mut self, after: Duration, event: Event) {
        let entry = ((self.now + after).as_nanos() as u64, self.serial(), self.events.insert(event));
        self.queue.push(Reverse(entry));
    }

    /// Delivers `event` once, late, twice or never.
    pub fn send(&mut self, from: Party, to: Party, event: Event) {
        let involves_operator = matches!(from, Party::Operator(_)) || matches!(to, Party::Operator(_));
        let noise =
            if self.stormy && (involves_operator || self.weather.harms_members()) { self.weather.noise } else { 0 };
        if self.cuts.contains(&(from, to)) || self.dice.percent(noise) {
            return;
        }
        if self.dice.percent(noise) && to != Party::Api {
            let delay = self.dice.up_to(ms(4000));
            self.schedule(delay, event.clone());
        }
        let longest = if self.dice.percent(noise) { ms(1500) } else { self.weather.latency };
        let delay = self.dice.up_to(longest);
        self.schedule(delay, event);
    }

    pub fn trace(&self, line: impl FnOnce(&World) -> String) {
        if self.tracing {
            println!("{:>9.3} {}", self.now.as_secs_f64(), line(self));
        }
    }
}
