//! What goes wrong. Each run draws its own few kinds of fault, so that runs differ in character.

use std::time::Duration;

use super::cluster::draw_spec;
use super::world::{Dice, Event, Party, World, ms};
use crate::failover::Request;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Kill,
    KillAll,
    /// The machine fails, and an unsynced log loses its tail.
    PowerLoss,
    LoseVolume,
    Freeze,
    /// The node loses some of the others, perhaps in one direction only.
    Partition,
    /// The node loses every other node, and perhaps the operators.
    Isolate,
    /// The Pod object goes and is replaced while the process lives on.
    ForceDelete,
    Delete,
    DeleteAll,
    Force,

    Respec,
    Switchover,
    Restart,
    Cordon,
    Hibernate,

    /// A long script.
    BusyDataThread,
    KillOperator,
    FreezeOperator,
    CutOperator,
    ApiOutage,
}

const HARMFUL: &[Fault] = {
    use Fault::*;
    &[Kill, KillAll, PowerLoss, LoseVolume, Freeze, Partition, Isolate, ForceDelete, Delete, DeleteAll, Force]
};
const PLANNED: &[Fault] = &[Fault::Respec, Fault::Switchover, Fault::Restart, Fault::Cordon, Fault::Hibernate];
const HARMLESS: &[Fault] =
    &[Fault::BusyDataThread, Fault::KillOperator, Fault::FreezeOperator, Fault::CutOperator, Fault::ApiOutage];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Climate {
    /// Nothing here may cause an election.
    Harmless,
    /// Nothing here may lose a write, even in Async.
    Planned,
    Harsh,
}

#[derive(Debug)]
pub struct Weather {
    climate: Climate,
    faults: Vec<Fault>,
    longest_calm: Duration,
    /// The percentage of messages lost, and likewise of those repeated and those delayed.
    pub noise: usize,
    pub latency: Duration,
    /// The most writes that a replica takes at once.
    pub batch: usize,
    /// Replicas may drop their data before a full sync.
    pub drops_data: bool,
    pub strikes_at_birth: bool,
}

impl Weather {
    pub fn draw(dice: &mut Dice) -> Weather {
        let climate = match dice.below(20) {
            0 => Climate::Harmless,
            1..=3 => Climate::Planned,
            _ => Climate::Harsh,
        };
        let harsh = climate == Climate::Harsh;
        let mut faults = match climate {
            Climate::Harmless => HARMLESS.to_vec(),
            Climate::Planned => PLANNED.to_vec(),
            Climate::Harsh => [HARMFUL, PLANNED, HARMLESS].concat(),
        };
        faults.retain(|_| !harsh || dice.percent(30));
        if harsh {
            faults.extend([Fault::Partition, Fault::Isolate, Fault::Kill].into_iter().filter(|_| dice.percent(60)));
        }
        Weather {
            climate,
            faults,
            longest_calm: ms([300, 1000, 1000, 3000][dice.below(4)]),
            noise: if climate == Climate::Planned { 0 } else { [0, 0, 1, 5, 15][dice.below(5)] },
            latency: ms([2, 10, 25][dice.below(3)]),
            batch: [3, 10, 100][dice.below(3)],
            drops_data: harsh && dice.percent(20),
            strikes_at_birth: harsh && dice.percent(10),
        }
    }

    /// No faults but those that a test inflicts itself.
    pub fn still() -> Weather {
        Weather {
            climate: Climate::Harsh,
            faults: Vec::new(),
            longest_calm: Duration::ZERO,
            noise: 0,
            latency: ms(5),
            batch: 100,
            drops_data: false,
            strikes_at_birth: false,
        }
    }

    pub fn harms_members(&self) -> bool {
        self.climate == Climate::Harsh
    }

    pub fn is_lossless(&self) -> bool {
        self.climate != Climate::Harsh
    }

    pub fn allows_elections(&self) -> bool {
        self.climate != Climate::Harmless
    }
}

impl World {
    pub fn strike(&mut self) {
        if !self.stormy {
            return;
        }
        let running: Vec<usize> = (0..self.nodes.len()).filter(|index| self.nodes[*index].process.is_some()).collect();
        let leads = |index: &usize| self.nodes[*index].process.as_ref().is_some_and(|process| process.lead().is_some());
        let primaries: Vec<usize> = running.iter().copied().filter(leads).collect();
        let victims = if !primaries.is_empty() && self.dice.percent(45) { &primaries } else { &running };
        if let (Some(fault), Some(victim)) = (self.dice.pick(&self.weather.faults), self.dice.pick(victims)) {
            let (operator, lasting) = (self.dice.below(2), self.dice.up_to(self.cluster.policy.timeout() * 5));
            self.trace(|_| format!("{fault:?}: node {victim} or operator {operator}, for {lasting:?}"));
            self.inflict(fault, victim, operator, &running, lasting);
        }
        // Faults that come close together find the narrow windows.
        let longest = if self.dice.percent(25) { ms(60) } else { self.weather.longest_calm };
        let calm = self.dice.up_to(longest);
        self.schedule(calm, Event::Fault);
    }

    fn inflict(&mut self, fault: Fault, victim: usize, operator: usize, running: &[usize], lasting: Duration) {
        let (until, node) = (self.now + lasting, Party::Node(victim));
        let nodes = || running.iter().map(|index| Party::Node(*index));
        let operators = [Party::Operator(0), Party::Operator(1)];
        match fault {
            Fault::Kill => self.kill(victim, true),
            Fault::KillAll => running.iter().for_each(|index| self.kill(*index, true)),
            Fault::PowerLoss => {
                self.kill(victim, false);
                if let Some(volume) = self.cluster.volumes.get_mut(&self.nodes[victim].ordinal) {
                    volume.checkpoint.intact = false;
                    volume.promised = volume.checkpoint.clone();
                }
                self.cluster.evidence_destroyed = true;
            }
            Fault::LoseVolume => {
                self.nodes[victim].terminating = true;
                self.kill(victim, false);
                self.cluster.volumes.remove(&self.nodes[victim].ordinal);
                self.cluster.evidence_destroyed = true;
            }
            Fault::Freeze => self.nodes[victim].process.iter_mut().for_each(|process| process.frozen_until = until),
            Fault::BusyDataThread => {
                self.nodes[victim].process.iter_mut().for_each(|process| process.thread.busy_until = until);
            }
            Fault::Partition => {
                let links = nodes().chain(operators).flat_map(|other| [(node, other), (other, node)]);
                let cuts = links.filter(|_| self.dice.percent(40)).collect();
                self.cut(cuts, lasting);
            }
            Fault::Isolate => {
                let also = self.dice.percent(70);
                let others = nodes().chain(operators.into_iter().filter(|_| also));
                self.cut(others.flat_map(|other| [(node, other), (other, node)]).collect(), lasting);
            }
            Fault::ForceDelete if !self.nodes[victim].terminating => {
                self.nodes[victim].listed = false;
                self.cluster.evidence_destroyed = true;
            }
            Fault::ForceDelete => {}
            Fault::Delete => self.delete_pod(victim),
            Fault::DeleteAll => running.iter().for_each(|index| self.delete_pod(*index)),
            Fault::Force => self.request_force(),
            Fault::Respec => {
                (self.cluster.size, self.cluster.policy) = draw_spec(&mut self.dice);
                // A restart could now be that of the only copy.
                self.nodes.iter_mut().for_each(|node| node.retiring = false);
                self.trace(|world| format!("{:?}", world.cluster));
            }
            Fault::Switchover => {
                let to = self.dice.percent(50).then(|| format!("pod-{}", self.nodes[victim].ordinal));
                self.cluster.switchover = Some(Request { id: format!("switch{}", self.serial()), to });
            }
            // As the operator does it: one pod at a time, and never the only copy.
            Fault::Restart => {
                self.nodes[victim].retiring |= self.is_whole() && (self.cluster.has_storage || self.cluster.size > 1);
            }
            Fault::Cordon => self.nodes[victim].shunned ^= true,
            Fault::Hibernate => self.cluster.hibernate = self.cluster.has_storage && !self.cluster.hibernate,
            Fault::KillOperator => {
                self.cluster.leader = self.dice.below(2);
                self.operators[operator] = self.new_operator(operator);
            }
            Fault::FreezeOperator => self.operators[operator].frozen_until = until,
            Fault::CutOperator => {
                let me = operators[operator];
                self.cut(nodes().flat_map(|other| [(me, other), (other, me)]).collect(), lasting);
            }
            Fault::ApiOutage => {
                let cuts = operators.into_iter().flat_map(|other| [(Party::Api, other), (other, Party::Api)]);
                self.cut(cuts.collect(), lasting);
            }
        }
    }

    fn cut(&mut self, cuts: Vec<(Party, Party)>, lasting: Duration) {
        self.cuts.extend(&cuts);
        self.schedule(lasting, Event::Mend(cuts));
    }

    /// What was acknowledged stays on the volume; the rest may or may not have been written.
    pub fn kill(&mut self, index: usize, resets: bool) {
        let data = self.halt(index, resets);
        match (data, self.cluster.volumes.get_mut(&self.nodes[index].ordinal)) {
            (Some(data), Some(volume)) => {
                // A member that is not yet intact on disk counts as one that has lost data.
                if self.dice.percent(50) {
                    volume.promised = data;
                }
                self.cluster.evidence_destroyed |= !volume.promised.intact;
            }
            _ => self.cluster.evidence_destroyed = true,
        }
        self.after_exit(index);
    }

    pub fn heal(&mut self) {
        self.trace(|_| "healing".to_owned());
        self.stormy = false;
        self.cluster.hibernate = false;
        self.cuts.clear();
        for index in 0..self.nodes.len() {
            if !self.nodes[index].listed && self.nodes[index].process.is_some() {
                self.kill(index, true);
            }
        }
    }
}
