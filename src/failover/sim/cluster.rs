//! A model of Kubernetes and of the operator's reconciler: pods come and go as the spec and the coordinator say.

use std::collections::BTreeMap;
use std::fmt;
use std::net::Ipv4Addr;

use super::data::Volume;
use super::node::{Node, NodeEvent};
use super::operator::OperatorEvent;
use super::world::{Dice, Event, Party, World, ms};
use crate::failover::{Durability, Duty, Inputs, MemberState, Pod, Policy, Request, UnwritableReason, View, launch};

const MOST_PODS: usize = 7;

pub struct Cluster {
    pub size: usize,
    pub policy: Policy,
    pub has_storage: bool,
    pub hibernate: bool,
    pub switchover: Option<Request>,
    pub force: Option<Request>,
    pub leader: usize,
    /// By ordinal.
    pub volumes: BTreeMap<usize, Volume>,
    /// A copy of the data, or the proof of a process's end, has been destroyed: a store may then need force.
    pub evidence_destroyed: bool,
}

impl fmt::Debug for Cluster {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{} pods, storage {}, {:?}", self.size, self.has_storage, self.policy)
    }
}

impl Cluster {
    pub fn draw(dice: &mut Dice) -> Cluster {
        let (size, policy) = draw_spec(dice);
        Cluster {
            size,
            policy,
            has_storage: dice.percent(50),
            hibernate: false,
            switchover: None,
            force: None,
            leader: 0,
            volumes: BTreeMap::new(),
            evidence_destroyed: false,
        }
    }
}

/// Any spec that the API accepts, of 1 to 7 pods.
pub fn draw_spec(dice: &mut Dice) -> (usize, Policy) {
    let size = [1, 2, 2, 3, 3, 3, 3, 3, 4, 4, 5, 5, 6, 7][dice.below(14)];
    let quorum = size > 1 && dice.percent(65);
    let min_replicas = match (quorum, dice.percent(60)) {
        (true, true) => size / 2,
        (true, false) => 1 + dice.below(size - 1),
        (false, true) => (size - 1) / 2,
        (false, false) => dice.below(size),
    };
    let durability = if quorum { Durability::Quorum } else { Durability::Async };
    (size, Policy { durability, min_replicas, max_lag_ms: 3000, timeout_ms: [600, 1000, 1000, 1500][dice.below(4)] })
}

impl World {
    pub fn inputs(&self, operator: usize) -> Inputs {
        let cluster = &self.cluster;
        let pods = self.nodes.iter().filter(|node| node.listed).map(|node| Pod {
            name: format!("pod-{}", node.ordinal),
            uid: node.uid.clone(),
            address: node.address,
            retiring: node.retiring || node.terminating || node.ordinal >= cluster.size,
            shunned: node.shunned,
        });
        let ended = self.nodes.iter().filter(|node| node.ended && node.terminating);
        Inputs {
            size: cluster.size,
            policy: cluster.policy,
            source: None,
            pods: pods.collect(),
            ended_pods: ended.map(|node| node.uid.clone()).collect(),
            unmounted_volumes: Vec::new(),
            hibernate: cluster.hibernate,
            switchover: cluster.switchover.clone(),
            force: cluster.force.clone(),
            standby: operator != cluster.leader,
        }
    }

    pub fn leader_view(&self) -> Option<View> {
        let leader = &self.operators[self.cluster.leader];
        let reaches_api = !self.cuts.contains(&(Party::Operator(self.cluster.leader), Party::Api));
        leader.view(self.now).filter(|_| reaches_api && self.now >= leader.frozen_until)
    }

    pub fn upkeep(&mut self) {
        let View { members, needed, .. } = self.leader_view().unwrap_or_default();
        for ordinal in 0..MOST_PODS {
            let is_wanted = ordinal < self.cluster.size || needed.contains(&format!("pod-{ordinal}"));
            if is_wanted
                && !self.cluster.hibernate
                && !self.nodes.iter().any(|node| node.listed && node.ordinal == ordinal)
            {
                self.create_pod(ordinal);
            }
        }
        for index in 0..self.nodes.len() {
            let node = &self.nodes[index];
            if !node.listed {
                continue;
            }
            let is_unwanted = node.retiring || node.ordinal >= self.cluster.size || self.cluster.hibernate;
            if is_unwanted && members.iter().any(|member| member.pod_uid == node.uid && member.safe_to_stop) {
                self.delete_pod(index);
            } else if node.process.is_none() && self.now >= node.starts_at {
                self.start_container(index);
            }
        }
        for index in 0..self.operators.len() {
            let inputs = OperatorEvent::Inputs { version: self.serial(), inputs: self.inputs(index) };
            self.send(Party::Api, Party::Operator(index), Event::Operator(index, inputs));
        }
        self.schedule(ms(250), Event::Upkeep);
    }

    fn create_pod(&mut self, ordinal: usize) {
        let (uid, starts_at) = (format!("uid{}", self.serial()), self.now + self.dice.up_to(ms(800)));
        let (listed, retiring, shunned, terminating, ended) = (true, false, false, false, false);
        let (address, process) = (None, None);
        self.nodes.push(Node {
            ordinal,
            uid,
            address,
            listed,
            retiring,
            shunned,
            terminating,
            ended,
            starts_at,
            process,
        });
    }

    fn start_container(&mut self, index: usize) {
        let ordinal = self.nodes[index].ordinal;
        if self.cluster.has_storage {
            if self.nodes.iter().any(|node| node.ordinal == ordinal && node.process.is_some()) {
                // A force-deleted pod still holds the volume's lock.
                return;
            }
            let id = format!("volume{}", self.serial());
            self.cluster.volumes.entry(ordinal).or_insert(Volume { id, ..Volume::default() });
        }
        if self.nodes[index].address.is_none() {
            // The lowest free one, so that addresses are reused all the time.
            let mut addresses = (1..=u8::MAX).map(|host| launch::pod_address(Ipv4Addr::new(10, 0, 0, host).into()));
            self.nodes[index].address = addresses.find(|address| self.node_at(*address).is_none());
        }
        self.boot(index);
    }

    pub fn delete_pod(&mut self, index: usize) {
        if std::mem::replace(&mut self.nodes[index].terminating, true) {
            return;
        }
        self.trace(|_| format!("node {index} is deleted"));
        match self.nodes[index].process {
            Some(_) => self.schedule(ms(0), Event::Node(index, NodeEvent::Terminate)),
            None => self.after_exit(index),
        }
    }

    pub fn stop_cleanly(&mut self, index: usize) {
        self.trace(|_| format!("node {index} exits"));
        let data = self.halt(index, true);
        match (data, self.cluster.volumes.get_mut(&self.nodes[index].ordinal)) {
            (Some(data), Some(volume)) => volume.promised = data,
            _ => self.cluster.evidence_destroyed |= self.weather.harms_members(),
        }
        self.after_exit(index);
    }

    /// The kubelet starts the container again, unless the pod has been deleted.
    pub fn after_exit(&mut self, index: usize) {
        let longest = if self.dice.percent(70) { ms(200) } else { ms(4000) };
        let (starts_at, node) = (self.now + self.dice.up_to(longest), &mut self.nodes[index]);
        node.starts_at = starts_at;
        if node.terminating || !node.listed {
            (node.listed, node.ended) = (false, true);
        }
    }

    pub fn asks_for_force(&self) -> bool {
        let unwritable = self.leader_view().and_then(|view| view.unwritable);
        unwritable.is_some_and(|unwritable| unwritable.reason == UnwritableReason::NoSafePromotion)
    }

    pub fn request_force(&mut self) {
        self.trace(|_| "a person forces a failover".to_owned());
        self.cluster.force = Some(Request { id: format!("force{}", self.serial()), to: None });
    }

    /// The view says that all is well, and the members bear it out.
    pub fn is_whole(&self) -> bool {
        let Some(view) = self.leader_view() else { return false };
        let listed = || self.nodes.iter().filter(|node| node.listed);
        let threads = || listed().filter_map(|node| node.process.as_ref()).map(|process| &process.thread);
        let Some(primary) = threads().find(|thread| matches!(thread.duty, Duty::Lead(_))) else { return false };
        let serves = |state| matches!(state, MemberState::Primary | MemberState::Replica);
        view.settled
            && view.unwritable.is_none()
            && view.policy == Some(self.cluster.policy)
            && view.members.iter().all(|member| member.voter && serves(member.state))
            && listed().all(|node| !node.retiring && !node.terminating)
            && [view.members.len(), listed().count(), threads().count()] == [self.cluster.size; 3]
            && threads().all(|thread| thread.duty.epoch() == Some(view.epoch) && thread.data.intact)
            && threads().all(|thread| thread.data.log == primary.data.log)
            && self.checks.last_acknowledged_in == view.epoch
    }
}
