//! An operator process: the production [`Coordinator`], driven as `control` drives it, and the API server behind it.

use std::collections::BTreeMap;

use super::node::NodeEvent;
use super::world::{Clock, Event, Party, STORE, World, ms};
use crate::failover::{self, Address, Coordinator, Inputs, LONG_POLL, Question, Record, Report, Storage, Time, View};

pub struct Operator {
    coordinator: Coordinator,
    clock: Clock,
    pub frozen_until: Time,
    links: BTreeMap<Address, Link>,
    /// The storage operation under way.
    storing: u64,
    inputs_version: u64,
    next_poll: Option<Time>,
}

#[derive(Default)]
struct Link {
    /// The open question: its ID, its round, and whether it is a long poll.
    asking: Option<(u64, u64, bool)>,
    answered_round: Option<u64>,
    obeyed: u64,
    retry_at: Time,
}

#[derive(Clone)]
pub enum OperatorEvent {
    Poll,
    Inputs {
        version: u64,
        inputs: Inputs,
    },
    Report {
        address: Address,
        id: u64,
        report: Report,
    },
    Failure {
        address: Address,
        id: u64,
    },
    /// This one happens at the API server.
    Store {
        id: u64,
        operation: Storage,
        events: Vec<failover::Event>,
    },
    Loaded {
        id: u64,
        record: Option<Record>,
    },
    Swapped {
        id: u64,
        swapped: bool,
    },
    StorageTimeout {
        id: u64,
    },
}

impl Operator {
    pub fn view(&self, now: Time) -> Option<View> {
        self.coordinator.view(self.clock.read(now))
    }
}

impl World {
    pub fn new_operator(&mut self, index: usize) -> Operator {
        Operator {
            coordinator: Coordinator::new(self.inputs(index)),
            clock: self.dice.clock(),
            frozen_until: Time::ZERO,
            links: BTreeMap::new(),
            storing: 0,
            inputs_version: self.serial(),
            next_poll: None,
        }
    }

    pub fn on_operator_event(&mut self, index: usize, event: OperatorEvent) {
        if let OperatorEvent::Store { id, operation, events } = event {
            return self.serve_api(index, id, operation, &events);
        }
        let (now, operator) = (self.now, &mut self.operators[index]);
        if now < operator.frozen_until {
            let delay = operator.frozen_until - now;
            return self.schedule(delay, Event::Operator(index, event));
        }
        let (coordinator, local) = (&mut operator.coordinator, operator.clock.read(now));
        let mut answered = |address, id| {
            let link = operator.links.get_mut(&address)?;
            let (_, round, _) = link.asking.take_if(|(asked, _, _)| *asked == id)?;
            Some(round)
        };
        match event {
            OperatorEvent::Poll => {}
            OperatorEvent::Inputs { version, inputs } if version > operator.inputs_version => {
                operator.inputs_version = version;
                coordinator.set_inputs(inputs);
            }
            OperatorEvent::Report { address, id, report } => {
                let Some(round) = answered(address, id) else { return };
                let link = Link { answered_round: Some(round), obeyed: report.revision, ..Link::default() };
                operator.links.insert(address, link);
                coordinator.on_report(address, round, report);
            }
            OperatorEvent::Failure { address, id } => {
                let Some(_) = answered(address, id) else { return };
                operator.links.insert(address, Link { retry_at: now + ms(150), ..Link::default() });
                coordinator.on_link_down(address);
                self.schedule(ms(150), Event::Operator(index, OperatorEvent::Poll));
            }
            OperatorEvent::Loaded { id, record } if id == operator.storing => {
                operator.storing = 0;
                coordinator.on_loaded(local, record);
            }
            OperatorEvent::Swapped { id, swapped } if id == operator.storing => {
                operator.storing = 0;
                coordinator.on_swapped(local, swapped);
            }
            OperatorEvent::StorageTimeout { id } if id == operator.storing => {
                operator.storing = 0;
                coordinator.on_storage_error(local);
            }
            _ => return,
        }
        self.poll_operator(index);
    }

    fn poll_operator(&mut self, index: usize) {
        let (now, me, id) = (self.now, Party::Operator(index), self.serial());
        let operator = &mut self.operators[index];
        let coordinator = &mut operator.coordinator;
        let operation = coordinator.poll(operator.clock.read(now));
        let (round, patience) = (coordinator.round(), coordinator.patience());

        let mut questions = Vec::new();
        let mut known = std::mem::take(&mut operator.links);
        for address in coordinator.targets() {
            let mut link = known.remove(&address).unwrap_or_default();
            if link.asking.is_none_or(|(_, asked, waits)| waits && asked != round) && now >= link.retry_at {
                let wait = link.answered_round == Some(round);
                let record = coordinator.record().filter(|record| record.revision > link.obeyed).cloned();
                link.asking = Some((id, round, wait));
                questions.push((address, Question { store: STORE.into(), record, wait }));
            }
            operator.links.insert(address, link);
        }
        let next_poll = coordinator.next_poll().map(|at| operator.clock.when(at));
        let rescheduled = next_poll.filter(|_| std::mem::replace(&mut operator.next_poll, next_poll) != next_poll);

        if let Some(operation) = operation {
            operator.storing = id;
            let events = coordinator.proposed_events().to_vec();
            self.send(me, Party::Api, Event::Operator(index, OperatorEvent::Store { id, operation, events }));
            self.schedule(ms(1000), Event::Operator(index, OperatorEvent::StorageTimeout { id }));
        }
        if let Some(at) = rescheduled {
            self.schedule(at.saturating_sub(now), Event::Operator(index, OperatorEvent::Poll));
        }
        for (address, question) in questions {
            let limit = if question.wait { patience + LONG_POLL } else { patience };
            self.schedule(limit, Event::Operator(index, OperatorEvent::Failure { address, id }));
            if let Some(node) = self.node_at(address) {
                self.send(
                    me,
                    Party::Node(node),
                    Event::Node(node, NodeEvent::Question { operator: index, id, question }),
                );
            }
        }
    }

    fn serve_api(&mut self, index: usize, id: u64, operation: Storage, events: &[failover::Event]) {
        let answer = match operation {
            Storage::Load => OperatorEvent::Loaded { id, record: self.record.clone() },
            Storage::Swap { expected, next } => {
                let swapped = self.record.as_ref().map(|record| record.revision) == expected;
                if swapped {
                    self.trace(|_| format!("operator {index} stores {}", summary(&next, events)));
                    self.check_record(&next, events);
                    self.record = Some(*next);
                }
                OperatorEvent::Swapped { id, swapped }
            }
        };
        self.send(Party::Api, Party::Operator(index), Event::Operator(index, answer));
    }
}

fn summary(record: &Record, events: &[failover::Event]) -> String {
    let mut text = format!("#{} epoch {} {:?}\n{:10}", record.revision, record.epoch, record.phase, "");
    for seat in &record.seats {
        let marks =
            [(seat.ended, " ended"), (seat.dismissed, " dismissed")].map(|(set, mark)| if set { mark } else { "" });
        text += &format!("{}={}/{}{} ", seat.id, seat.process.name, seat.process.run_id, marks.concat());
    }
    for rule in &record.rules {
        text += &format!("{:?}:{:?}/{} ", rule.voters, rule.policy.durability, rule.policy.min_replicas);
    }
    events.iter().fold(text, |text, event| format!("{text}\n{:10}{:?}: {}", "", event.reason, event.message))
}
