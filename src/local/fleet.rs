//! Keeps the right processes running, and stops one only when the coordinator says that it is safe.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use rustix::process::Signal;

use super::manifest::Wish;
use super::pod::Pod;
use super::workspace::Workspace;
use crate::api::names;
use crate::failover::{self, Inputs, MemberState, MemberView, View};

/// How many ended pods the coordinator is told of. It copies them into the record at once.
const REMEMBERED_ENDS: usize = 32;
/// One more than the highest ordinal that a store can have.
const ORDINALS: u8 = 9;

pub struct Fleet<'a> {
    workspace: &'a Workspace,
    pods: BTreeMap<u8, Pod>,
    ended: Vec<String>,
    /// The pod whose turn it is to be replaced by one with the new template.
    outdated: Option<u8>,
    epoch: u64,
    stopping: bool,
}

impl<'a> Fleet<'a> {
    pub fn new(workspace: &'a Workspace) -> Self {
        Fleet { workspace, pods: BTreeMap::new(), ended: Vec::new(), outdated: None, epoch: 0, stopping: false }
    }

    pub fn pods(&self) -> impl Iterator<Item = &Pod> {
        self.pods.values()
    }

    /// Stops every process: in good order the first time, at once the second.
    pub fn stop(&mut self) {
        if std::mem::replace(&mut self.stopping, true) {
            self.pods().for_each(|pod| pod.signal(Signal::KILL));
        } else {
            tracing::info!("stopping");
        }
    }

    pub fn has_stopped(&self) -> bool {
        self.stopping && self.pods.is_empty()
    }

    /// Whether exactly the wanted processes run, with the wanted configuration.
    pub fn is_as_wished(&self, wish: &Wish) -> bool {
        let size = if wish.hibernate { 0 } else { wish.size };
        self.pods.keys().copied().eq(0..size)
            && self.pods().all(|pod| pod.template == wish.template && !pod.is_stopping())
    }

    pub fn reconcile(&mut self, wish: &Wish, view: &View) -> anyhow::Result<()> {
        self.epoch = view.epoch;
        let member = |pod: &Pod| view.members.iter().find(|member| member.pod_uid == pod.uid);
        for (ordinal, mut pod) in std::mem::take(&mut self.pods) {
            let may_be_mended = pod.cannot_start() && pod.template != wish.template;
            if self.stopping || may_be_mended || member(&pod).is_some_and(|member| member.safe_to_stop) {
                pod.stop();
            }
            if pod.tend(self.workspace, self.epoch > 0)? {
                self.pods.insert(ordinal, pod);
            } else {
                self.ended.insert(0, pod.uid);
                self.ended.truncate(REMEMBERED_ENDS);
            }
        }
        if self.stopping || wish.hibernate {
            return Ok(());
        }
        for ordinal in 0..ORDINALS {
            let name = names::pod(&wish.name, ordinal);
            if (ordinal < wish.size || view.needed.contains(&name)) && !self.pods.contains_key(&ordinal) {
                self.pods.insert(ordinal, Pod::start(self.workspace, name, &wish.template)?);
            }
        }

        let is_outdated = |pod: &Pod| pod.template != wish.template;
        self.outdated = self.outdated.filter(|ordinal| self.pods.get(ordinal).is_some_and(is_outdated));
        if self.outdated.is_none() && self.pods().all(|pod| member(pod).is_some_and(is_serving)) {
            // The primary goes last, so that there is one switchover.
            let outdated = self.pods.iter().filter(|(_, pod)| is_outdated(pod));
            let next = outdated.min_by_key(|(_, pod)| view.primary.as_ref() == Some(&pod.name));
            self.outdated = next.map(|(ordinal, _)| *ordinal);
        }
        Ok(())
    }

    /// A member to ask for the primary. Another is preferred to the primary, which cannot report its own failure.
    pub fn sentinel(&self, view: &View) -> Option<SocketAddr> {
        let rank = |pod: &Pod| match view.members.iter().find(|member| member.pod_uid == pod.uid)?.state {
            MemberState::Pending | MemberState::Unreachable => None,
            state => Some((state == MemberState::Replica, view.primary.as_ref() != Some(&pod.name))),
        };
        self.pods().filter_map(|pod| Some((rank(pod), pod.sentinel()?))).max().map(|(_, address)| address)
    }

    pub fn inputs(&self, wish: &Wish) -> Inputs {
        let pods = self.pods.iter().map(|(ordinal, pod)| failover::Pod {
            name: pod.name.clone(),
            uid: pod.uid.clone(),
            address: Some(pod.address),
            retiring: *ordinal >= wish.size || self.outdated == Some(*ordinal) || pod.is_stopping(),
            shunned: false,
        });
        Inputs {
            size: wish.size.into(),
            policy: wish.policy,
            source: wish.source.clone(),
            pods: pods.collect(),
            ended_pods: self.ended.clone(),
            unmounted_volumes: self.unmounted_volumes(wish),
            hibernate: wish.hibernate || self.stopping,
            switchover: wish.switchover.clone(),
            force: wish.force.clone().filter(|(epoch, _)| *epoch == self.epoch).map(|(_, request)| request),
            standby: false,
        }
    }

    /// The data folders of an earlier, larger run. They matter only until the store has a record.
    fn unmounted_volumes(&self, wish: &Wish) -> Vec<String> {
        if self.epoch > 0 || !wish.template.storage {
            return Vec::new();
        }
        let folders = (wish.size..ORDINALS).map(|ordinal| self.workspace.data(&names::pod(&wish.name, ordinal)));
        folders.filter(|folder| folder.exists()).map(|folder| folder.display().to_string()).collect()
    }
}

pub fn is_serving(member: &MemberView) -> bool {
    member.voter && matches!(member.state, MemberState::Primary | MemberState::Replica)
}
