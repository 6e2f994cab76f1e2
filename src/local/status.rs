//! Tells people (on standard output) and scripts (in `status.json`) how the store is.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::fleet::{Fleet, is_serving};
use super::manifest::Wish;
use super::workspace::{self, Workspace};
use crate::api::names::FORCE_ANNOTATION;
use crate::failover::{MemberState, MemberView, Unwritable, UnwritableReason, View};

pub struct Status {
    root: PathBuf,
    name: String,
    address: SocketAddr,
    pub sentinel: Option<SocketAddr>,
    written: Value,
    /// What was last said on standard output.
    shown: String,
}

impl Status {
    pub fn new(workspace: &Workspace, name: &str, address: SocketAddr) -> Status {
        Status {
            root: workspace.root.clone(),
            name: name.into(),
            address,
            sentinel: None,
            written: Value::Null,
            shown: String::new(),
        }
    }

    pub fn update(&mut self, wish: &Wish, view: &View, fleet: &Fleet) -> anyhow::Result<()> {
        let members = || fleet.pods().map(|pod| (pod, view.members.iter().find(|member| member.pod_uid == pod.uid)));
        let writable = view.primary.is_some() && view.unwritable.is_none();
        let healthy = (if wish.source.is_some() { view.follows_source() } else { writable })
            && view.settled
            && view.policy == Some(wish.policy)
            && fleet.is_as_wished(wish)
            && members().all(|(_, member)| member.is_some_and(is_serving));
        let state = |member: Option<&MemberView>| {
            format!("{:?}", member.map_or(MemberState::Unreachable, |member| member.state))
        };
        let status = json!({
            "address": self.address,
            "sentinel": self.sentinel,
            "epoch": view.epoch,
            "primary": view.primary,
            "writable": writable,
            "healthy": healthy,
            "reason": view.unwritable.as_ref().map(|unwritable| format!("{:?}", unwritable.reason)),
            "message": view.unwritable.as_ref().map(|unwritable| explain(unwritable, view.epoch)),
            "policy": view.policy,
            "members": members().map(|(pod, member)| json!({
                "name": pod.name,
                "pid": pod.pid(),
                "state": state(member),
                "voter": member.is_some_and(|member| member.voter),
                "ports": {
                    "data": pod.address.data_port,
                    "primary": pod.address.primary_port,
                    "control": pod.address.control_port,
                    "http": pod.ports.http,
                    "sentinel": pod.sentinel().map(|address| address.port()),
                },
            })).collect::<Value>(),
        });
        if status == self.written {
            return Ok(());
        }
        let draft = self.root.join("status.json.new");
        workspace::write(&draft, &format!("{status:#}\n"))?;
        std::fs::rename(draft, self.root.join("status.json"))?;
        self.written = status;

        let (name, address) = (&self.name, self.address);
        let summary = match &view.unwritable {
            _ if healthy => {
                let mut text = format!("{name} is ready at {address}; try `redis-cli -p {}`\n", address.port());
                for (pod, member) in members() {
                    let (pid, port) = (pod.pid().unwrap_or_default(), pod.address.data_port);
                    text += &format!("  {}  {:<7}  port {port}  pid {pid}\n", pod.name, state(member));
                }
                if let Some(sentinel) = self.sentinel {
                    text += &format!("  Sentinel discovery is at {sentinel}\n");
                }
                text + &format!("  Logs and status.json are in {}\n", self.root.display())
            }
            Some(unwritable) if is_lasting(unwritable, view) => {
                format!("{name} takes no writes. {}\n", explain(unwritable, view.epoch))
            }
            _ => return Ok(()),
        };
        if summary != self.shown {
            // Nobody may be reading.
            let _ = std::io::stdout().write_all(summary.as_bytes());
            self.shown = summary;
        }
        Ok(())
    }
}

fn explain(unwritable: &Unwritable, epoch: u64) -> String {
    let message = &unwritable.message;
    match unwritable.reason {
        UnwritableReason::NoSafePromotion => {
            format!(
                "{message} To go on and accept the loss, annotate the manifest with {FORCE_ANNOTATION}: \"{epoch}\"."
            )
        }
        _ => message.clone(),
    }
}

/// Leaves out the moments that every start and failover passes through.
fn is_lasting(unwritable: &Unwritable, view: &View) -> bool {
    match unwritable.reason {
        UnwritableReason::FailingOver | UnwritableReason::Hibernated | UnwritableReason::Standby => false,
        UnwritableReason::SourceNotFollowed => true,
        UnwritableReason::NoSafePromotion | UnwritableReason::NotEnoughReplicas | UnwritableReason::DiskFailing => true,
        UnwritableReason::Starting => {
            let answers = |member: &MemberView| member.state == MemberState::Fenced;
            view.epoch == 0 && !view.members.is_empty() && view.members.iter().all(answers)
        }
    }
}
