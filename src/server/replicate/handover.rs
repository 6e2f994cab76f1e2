//! `FAILOVER`: a primary that nobody manages hands its role to one of its replicas.
//!
//! Writes pause until the target has acknowledged the whole stream. The primary then follows it, with a `PSYNC` that
//! asks it to promote itself. If that is refused, the old primary takes its role back.

use std::time::Instant;

use super::{Upstream, random_id};
use crate::commands::{Error, Outcome, integer, is};
use crate::server::{ClientKey, Server};

pub struct Handover {
    target: Option<(String, u16)>,
    deadline: Option<Instant>,
    /// At the deadline, go on rather than give up.
    force: bool,
}

impl Server {
    pub(super) fn failover(&mut self, key: ClientKey, mut args: &[&[u8]]) -> Outcome {
        if matches!(args, [word] if is(word, "abort")) {
            self.replication.handover.as_ref().ok_or("ERR No failover in progress.")?;
            self.abort_handover("it was aborted by a client");
            self.clients[key].out.ok();
            return Ok(());
        }
        let mut handover = Handover { target: None, deadline: None, force: false };
        while !args.is_empty() {
            args = match args {
                [word, timeout, rest @ ..] if is(word, "timeout") && handover.deadline.is_none() => {
                    let timeout = u64::try_from(integer(timeout)?).ok().filter(|&timeout| timeout > 0);
                    handover.deadline =
                        self.deadline_after(timeout.ok_or("ERR FAILOVER timeout must be greater than 0")?);
                    rest
                }
                [word, host, port, rest @ ..] if is(word, "to") && handover.target.is_none() => {
                    let port = integer(port)?.try_into().or(Err(Error::NOT_INTEGER))?;
                    handover.target = Some((String::from_utf8_lossy(host).into_owned(), port));
                    rest
                }
                [word, rest @ ..] if is(word, "force") && !handover.force => {
                    handover.force = true;
                    rest
                }
                _ => return Err(Error::SYNTAX),
            };
        }
        self.check_handover(&handover).map_err(|reason| format!("ERR FAILOVER {reason}"))?;
        self.replication.handover = Some(handover);
        self.pauses.for_handover = true;
        self.clients[key].out.ok();
        Ok(())
    }

    fn check_handover(&self, handover: &Handover) -> Result<(), &'static str> {
        let replicas = &self.replication.replicas;
        if self.replication.handover.is_some() {
            return Err("already in progress.");
        }
        if !self.replication.is_primary() {
            return Err("is not valid when server is a replica.");
        }
        if replicas.is_empty() {
            return Err("requires connected replicas.");
        }
        if handover.force && (handover.deadline.is_none() || handover.target.is_none()) {
            return Err("with force option requires both a timeout and target HOST and IP.");
        }
        let Some(target) = &handover.target else { return Ok(()) };
        let replica = replicas.iter().find(|replica| self.address_of(replica) == *target);
        let replica = replica.ok_or("target HOST and PORT is not a replica.")?;
        if replica.is_online() { Ok(()) } else { Err("target replica is not online.") }
    }

    pub fn advance_handover(&mut self) {
        let Some(handover) = self.replication.handover.as_ref().filter(|_| self.replication.is_primary()) else {
            return;
        };
        let offset = self.replication.offset();
        let caught_up = self.replication.replicas.iter().filter(|replica| replica.acknowledged == Some(offset));
        let mut addresses = caught_up.map(|replica| self.address_of(replica));
        let chosen = addresses.find(|address| handover.target.as_ref().is_none_or(|target| target == address));
        let is_late = handover.deadline.is_some_and(|deadline| deadline <= self.now);
        match chosen.or_else(|| handover.target.clone().filter(|_| is_late && handover.force)) {
            Some((host, port)) => self.follow(Upstream::at(host, port)),
            None if is_late => self.abort_handover("no replica caught up in time"),
            None => {}
        }
    }

    pub(super) fn end_handover(&mut self) -> bool {
        self.pauses.for_handover = false;
        self.replication.handover.take().is_some()
    }

    pub(super) fn abort_handover(&mut self, reason: &str) {
        if self.end_handover() {
            tracing::warn!("FAILOVER is given up: {reason}");
            if !self.replication.is_primary() {
                self.promote(random_id());
            }
        }
    }
}
