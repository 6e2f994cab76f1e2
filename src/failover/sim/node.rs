//! A pod: the production [`Member`] over a model of the data thread.

use std::collections::BTreeMap;

use super::data::{Data, DataThread, Feed, Pull};
use super::operator::OperatorEvent;
use super::world::{Clock, Event, Party, STORE, World, ms};
use crate::failover::{
    Address, Duty, Effect, Errand, Heartbeat, LONG_POLL, Lead, Member, Process, Progress, Question, Report, Time, Vouch,
};

pub struct Node {
    pub ordinal: usize,
    pub uid: String,
    pub address: Option<Address>,
    /// The Pod object exists.
    pub listed: bool,
    pub retiring: bool,
    pub shunned: bool,
    pub terminating: bool,
    pub ended: bool,
    pub starts_at: Time,
    pub process: Option<Running>,
}

pub struct Running {
    pub run_id: String,
    pub member: Member,
    pub thread: DataThread,
    pub clock: Clock,
    /// As the write gate knows it, on this process's clock.
    pub lease_until: Time,
    pub frozen_until: Time,
    next_poll: Time,
    /// By operator.
    watchers: BTreeMap<usize, Watcher>,
}

struct Watcher {
    address: Address,
    /// The question that waits for news, and until when.
    waiting: Option<(u64, Time)>,
    reported: Option<Report>,
}

#[derive(Clone)]
pub enum NodeEvent {
    Poll,
    Errand { run_id: String, errand: Errand },
    Question { operator: usize, id: u64, question: Question },
    Heartbeat { from: usize, heartbeat: Heartbeat },
    Vouch(Vouch),
    PrimaryDisconnected { epoch: u64 },
    PeerDisconnected { run_id: String },
    Pull(Pull),
    Feed(Feed),
    Terminate,
}

impl Running {
    pub fn lead(&self) -> Option<&Lead> {
        if let Duty::Lead(lead) = &self.thread.duty { Some(lead) } else { None }
    }

    fn progress(&self, now: Time) -> Progress {
        let thread = &self.thread;
        Progress {
            history: thread.data.history.clone(),
            offset: thread.data.log.len() as u64,
            has_keys: !thread.data.log.is_empty(),
            disk_failing: false,
            source_trouble: None,
            link_up: thread.fed_at.is_some_and(|at| now < at + ms(1000)),
            enough_replicas: self.has_enough_replicas(now),
            acknowledged: thread.replicas.iter().map(|(id, (_, offset, _))| (id.clone(), *offset as u64)).collect(),
        }
    }

    fn has_enough_replicas(&self, now: Time) -> bool {
        self.lead().is_some_and(|lead| {
            let good = self.thread.replicas.values().filter(|(_, _, at)| now < *at + ms(lead.policy.max_lag_ms));
            good.count() >= lead.policy.min_replicas
        })
    }
}

impl World {
    pub fn node_at(&self, address: Address) -> Option<usize> {
        self.nodes.iter().position(|node| node.address == Some(address) && !node.ended)
    }

    pub fn boot(&mut self, index: usize) {
        let (run_id, clock) = (format!("run{}", self.serial()), self.dice.clock());
        let node = &mut self.nodes[index];
        let volume = self.cluster.volumes.get(&node.ordinal);
        let mut data = volume.map_or_else(Data::default, |volume| volume.promised.clone());
        if data.history.is_empty() {
            data.wipe(run_id.clone());
        }
        let process = Process {
            name: format!("pod-{}", node.ordinal),
            pod_uid: node.uid.clone(),
            volume: volume.map(|volume| volume.id.clone()),
            run_id: run_id.clone(),
            sentinel_port: None,
        };
        let (history, offset) = (data.history.clone(), data.log.len() as u64);
        let progress = Progress { history, offset, has_keys: offset > 0, ..Progress::default() };
        let member =
            Member::new(clock.read(self.now), STORE.into(), process, data.lineage.clone(), data.intact, progress);
        let (duty, replicas) = (Duty::Idle, BTreeMap::new());
        node.process = Some(Running {
            run_id: run_id.clone(),
            member,
            thread: DataThread { data, duty, fed_at: None, replicas, held: None, busy_until: Time::ZERO },
            clock,
            lease_until: Time::ZERO,
            frozen_until: Time::ZERO,
            next_poll: Time::ZERO,
            watchers: BTreeMap::new(),
        });
        self.trace(|world| {
            format!("node {index} (pod-{}) boots as {run_id} at offset {offset}", world.nodes[index].ordinal)
        });
        self.poll_member(index);
    }

    /// Ends the process. Unless the machine went with it, its connections are reset.
    pub fn halt(&mut self, index: usize, resets: bool) -> Option<Data> {
        let process = self.nodes[index].process.take()?;
        if resets {
            if let Some(epoch) = process.lead().map(|lead| lead.epoch) {
                for peer in process.member.peers().filter_map(|(_, address)| self.node_at(address)).collect::<Vec<_>>()
                {
                    self.send_to_node(index, peer, NodeEvent::PrimaryDisconnected { epoch });
                }
            }
            for (operator, Watcher { address, waiting, .. }) in process.watchers {
                if let Some((id, _)) = waiting {
                    let failure = Event::Operator(operator, OperatorEvent::Failure { address, id });
                    self.send(Party::Node(index), Party::Operator(operator), failure);
                }
            }
        }
        Some(process.thread.data)
    }

    fn send_to_node(&mut self, from: usize, to: usize, event: NodeEvent) {
        self.send(Party::Node(from), Party::Node(to), Event::Node(to, event));
    }

    pub fn on_node_event(&mut self, index: usize, event: NodeEvent) {
        let (now, address) = (self.now, self.nodes[index].address);
        let Some(process) = &mut self.nodes[index].process else { return self.refuse(index, event) };
        let needs_data = matches!(event, NodeEvent::Errand { .. } | NodeEvent::Pull(_) | NodeEvent::Feed(_));
        let free_at = process.frozen_until.max(if needs_data { process.thread.busy_until } else { Time::ZERO });
        if now < free_at {
            return self.schedule(free_at - now, Event::Node(index, event));
        }
        let (member, local) = (&mut process.member, process.clock.read(now));
        match event {
            NodeEvent::Poll if now < process.next_poll => return,
            NodeEvent::Poll => {}
            NodeEvent::Errand { run_id, errand } if run_id == process.run_id => self.run_errand(index, errand),
            NodeEvent::Errand { .. } => return,
            NodeEvent::Question { operator, id, question } => {
                let Some(address) = address else { return };
                let watcher =
                    process.watchers.entry(operator).or_insert(Watcher { address, waiting: None, reported: None });
                let until = if question.wait { now + LONG_POLL } else { now };
                watcher.waiting = watcher.waiting.max(Some((id, until)));
                member.on_question(local, question);
            }
            NodeEvent::Heartbeat { from, heartbeat } => {
                let vouch = member.on_heartbeat(local, heartbeat);
                self.send_to_node(index, from, NodeEvent::Vouch(vouch));
            }
            NodeEvent::Vouch(vouch) => member.on_vouch(local, vouch),
            NodeEvent::PrimaryDisconnected { epoch } => member.on_primary_disconnected(epoch),
            NodeEvent::PeerDisconnected { run_id } => member.on_peer_disconnected(&run_id),
            NodeEvent::Pull(pull) => return self.on_pull(index, pull),
            NodeEvent::Feed(feed) => return self.on_feed(index, feed),
            NodeEvent::Terminate => member.on_terminate(local),
        }
        self.poll_member(index);
    }

    fn refuse(&mut self, index: usize, event: NodeEvent) {
        match (event, self.nodes[index].address) {
            (NodeEvent::Question { operator, id, .. }, Some(address)) => {
                let failure = Event::Operator(operator, OperatorEvent::Failure { address, id });
                self.send(Party::Node(index), Party::Operator(operator), failure);
            }
            (NodeEvent::Heartbeat { from, heartbeat }, _) => {
                self.send_to_node(index, from, NodeEvent::PeerDisconnected { run_id: heartbeat.to });
            }
            _ => {}
        }
    }

    fn poll_member(&mut self, index: usize) {
        let now = self.now;
        let Some(process) = &mut self.nodes[index].process else { return };
        let local = process.clock.read(now);
        let effects = process.member.poll(local);
        process.lease_until = process.member.lease_until();

        let mut answers = Vec::new();
        let mut report = None;
        for (operator, watcher) in &mut process.watchers {
            let Some((id, until)) = watcher.waiting else { continue };
            let report = report.get_or_insert_with(|| process.member.report(local));
            if now >= until || watcher.reported.as_ref().is_none_or(|earlier| report.is_news_since(earlier)) {
                (watcher.waiting, watcher.reported) = (None, Some(report.clone()));
                answers
                    .push((*operator, OperatorEvent::Report { address: watcher.address, id, report: report.clone() }));
            }
        }
        let (run_id, next_poll) = (process.run_id.clone(), process.clock.when(process.member.next_poll(local)));
        if next_poll < process.next_poll || process.next_poll <= now {
            process.next_poll = next_poll;
            self.schedule(next_poll.saturating_sub(now), Event::Node(index, NodeEvent::Poll));
        }
        for (operator, answer) in answers {
            self.send(Party::Node(index), Party::Operator(operator), Event::Operator(operator, answer));
        }
        for effect in effects {
            match effect {
                Effect::Errand(errand) => {
                    let delay = self.dice.up_to(ms(2));
                    self.schedule(delay, Event::Node(index, NodeEvent::Errand { run_id: run_id.clone(), errand }));
                }
                Effect::Heartbeat(heartbeat) => {
                    let peers = self.nodes[index].process.iter().flat_map(|process| process.member.peers());
                    let address =
                        peers.filter(|(run_id, _)| *run_id == heartbeat.to).map(|(_, address)| address).next();
                    if let Some(peer) = address.and_then(|address| self.node_at(address)) {
                        self.send_to_node(index, peer, NodeEvent::Heartbeat { from: index, heartbeat: *heartbeat });
                    }
                }
                Effect::DropClients => {}
                Effect::Exit => self.stop_cleanly(index),
            }
        }
    }

    fn run_errand(&mut self, index: usize, Errand { duty, lineage, intact }: Errand) {
        let now = self.now;
        let Some(process) = &mut self.nodes[index].process else { return };
        let thread = &mut process.thread;
        (thread.data.lineage, thread.data.intact) = (lineage, intact);
        let is_new_epoch = duty.epoch() != thread.duty.epoch();
        if is_new_epoch {
            assert!(duty == Duty::Idle || thread.duty == Duty::Idle, "a member must rest between epochs");
            (thread.fed_at, thread.held) = (None, None);
            thread.replicas.clear();
        }
        if let Duty::Lead(lead) = &duty {
            thread.data.rotate(&lead.history);
            thread.replicas.retain(|run_id, _| lead.replicas.contains(run_id));
        }
        thread.duty = duty;
        let progress = process.progress(now);
        process.member.on_progress(process.clock.read(now), progress);
        if is_new_epoch && process.lead().is_some() {
            self.check_promotion(index);
        }
        self.release_replies(index);
        self.pull(index);
    }

    /// Whatever is acknowledged is on the volume first.
    fn store(&mut self, index: usize) {
        let node = &self.nodes[index];
        if let (Some(process), Some(volume)) = (&node.process, self.cluster.volumes.get_mut(&node.ordinal)) {
            if volume.promised.differs_from(&process.thread.data) {
                volume.promised = process.thread.data.clone();
            }
            if self.dice.percent(3) {
                volume.checkpoint = volume.promised.clone();
            }
        }
    }

    fn pull(&mut self, index: usize) {
        let Some(Running { run_id, thread, .. }) = &self.nodes[index].process else { return };
        let Duty::Follow { epoch, primary } = thread.duty else { return };
        let (run_id, history, offset) = (run_id.clone(), thread.data.history.clone(), thread.data.log.len());
        self.store(index);
        let target =
            self.nodes.iter().position(|node| !node.ended && node.address.is_some_and(|at| at.data() == primary));
        if let Some(target) = target {
            self.send_to_node(index, target, NodeEvent::Pull(Pull { node: index, run_id, epoch, history, offset }));
        }
    }

    fn on_pull(&mut self, index: usize, pull: Pull) {
        let Some(Running { thread, .. }) = &mut self.nodes[index].process else { return };
        let Duty::Lead(lead) = &thread.duty else { return };
        if lead.epoch != pull.epoch || !lead.replicas.contains(&pull.run_id) {
            return;
        }
        let data = &thread.data;
        let mut feed =
            Feed { to: pull.run_id, epoch: pull.epoch, history: data.history.clone(), after: None, writes: Vec::new() };
        if data.can_resume(&pull.history, pull.offset) {
            if pull.history == data.history {
                let known = thread.replicas.get(&feed.to).map_or(0, |(_, offset, _)| *offset);
                thread.replicas.insert(feed.to.clone(), (pull.node, known.max(pull.offset), self.now));
            }
            let batch = 1 + self.dice.below(self.weather.batch);
            feed.writes = data.log[pull.offset..].iter().copied().take(batch).collect();
            feed.after = Some((pull.history, pull.offset));
        } else {
            feed.writes.clone_from(&data.log);
        }
        self.send_to_node(index, pull.node, NodeEvent::Feed(feed));
        self.release_replies(index);
    }

    fn on_feed(&mut self, index: usize, feed: Feed) {
        let fresh_history = format!("wiped{}", self.serial());
        let Some(Running { run_id, thread, .. }) = &mut self.nodes[index].process else { return };
        if *run_id != feed.to || !matches!(thread.duty, Duty::Follow { epoch, .. } if epoch == feed.epoch) {
            return;
        }
        let data = &mut thread.data;
        let is_idle = feed.writes.is_empty() && data.history == feed.history;
        match feed.after {
            Some((history, offset)) if history == data.history && offset == data.log.len() => {
                data.rotate(&feed.history)
            }
            None if data.history != feed.history && self.stormy && self.weather.drops_data && self.dice.percent(30) => {
                self.cluster.evidence_destroyed = true;
                return data.wipe(fresh_history);
            }
            None if data.history != feed.history => data.wipe(feed.history),
            _ => return,
        }
        data.log.extend(feed.writes);
        thread.fed_at = Some(self.now);
        if !is_idle {
            self.pull(index);
        }
    }

    /// Clients reach every pod, whatever else is cut.
    pub fn write_everywhere(&mut self) {
        for index in 0..self.nodes.len() {
            let (now, write) = (self.now, self.serial());
            let Some(process) = &mut self.nodes[index].process else { continue };
            let Some(epoch) = process.lead().filter(|lead| !lead.paused).map(|lead| lead.epoch) else { continue };
            let is_running = now >= process.frozen_until.max(process.thread.busy_until);
            if !is_running || process.clock.read(now) >= process.lease_until || !process.has_enough_replicas(now) {
                continue;
            }
            let DataThread { data, replicas, held, .. } = &mut process.thread;
            let after = Some((data.history.clone(), data.log.len()));
            let feed = Feed { to: String::new(), epoch, history: data.history.clone(), after, writes: vec![write] };
            data.log.push(write);
            *held = Some(data.log.len());
            for (to, (node, _, _)) in replicas.clone() {
                self.send_to_node(index, node, NodeEvent::Feed(Feed { to, ..feed.clone() }));
            }
            self.release_replies(index);
        }
        let pause = self.dice.up_to(self.cluster.policy.timeout() / 6);
        self.schedule(pause, Event::Write);
    }

    fn release_replies(&mut self, index: usize) {
        let Some(Running { thread, .. }) = &mut self.nodes[index].process else { return };
        let (Duty::Lead(lead), Some(held)) = (&thread.duty, thread.held) else { return };
        let acknowledged = thread.replicas.iter().map(|(run_id, (_, offset, _))| (run_id.as_str(), *offset as u64));
        let Some(confirmed) = lead.confirmed(acknowledged) else { return };
        let released = held.min(usize::try_from(confirmed).unwrap_or(usize::MAX));
        self.checks.on_acknowledged(lead, &thread.data.log[..released], self.weather.is_lossless());
        if released == held {
            thread.held = None;
        }
        self.store(index);
    }
}
