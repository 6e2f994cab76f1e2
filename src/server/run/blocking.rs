//! Clients that wait: for a key, for replicas, or to be admitted at all.
//!
//! A command that blocks on keys is simply run again when one of them changes, in the order in which the clients
//! blocked. It passes the write gate again, and its effects follow those of the unit that woke it.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::{Gate, borrowed};
use crate::commands::row::WRITE;
use crate::commands::{Blocked, Command, Error};
use crate::server::clients::ReplyMode;
use crate::server::{ClientKey, Server, acl};

pub struct Wait {
    pub reason: WaitingFor,
    pub deadline: Option<Instant>,
}

pub enum WaitingFor {
    /// Its next request is still in its input, and is offered again each turn.
    Admission,
    Keys(Box<KeyWait>),
    /// `WAIT`, or with `fsyncs` `WAITAOF`.
    Replicas {
        offset: u64,
        replicas: usize,
        fsyncs: Option<usize>,
        is_silent: bool,
    },
    Shutdown,
}

pub struct KeyWait {
    command: &'static Command,
    args: Vec<Vec<u8>>,
    blocked: Blocked,
    /// Its place in line.
    ticket: u64,
    /// `CLIENT REPLY` asked for no reply to it.
    is_silent: bool,
}

impl KeyWait {
    pub fn args(&self) -> &[Vec<u8>] {
        &self.args
    }
}

/// The clients that wait for one key, by ticket.
#[derive(Default)]
struct Line {
    all: BTreeMap<u64, ClientKey>,
    /// Those to wake even if the key is gone.
    on_any_change: BTreeMap<u64, ClientKey>,
}

#[derive(Default)]
pub struct Blocking {
    /// By database and key.
    by_key: HashMap<(usize, Vec<u8>), Line>,
    next_ticket: u64,
    changed_keys: VecDeque<(usize, Vec<u8>)>,
    /// Changed keys whose clients the gate kept waiting.
    gated_keys: Vec<(usize, Vec<u8>)>,
    deadlines: BTreeSet<(Instant, ClientKey)>,
    postponed: Vec<ClientKey>,
    pub for_replicas: BTreeSet<ClientKey>,
}

impl Blocking {
    #[inline]
    pub fn has_keys(&self) -> bool {
        !self.by_key.is_empty()
    }

    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.first().map(|&(deadline, _)| deadline)
    }

    pub(super) fn signal(&mut self, db: usize, key: &[u8]) {
        if self.has_keys() {
            let name = (db, key.to_vec());
            if self.by_key.contains_key(&name) && self.changed_keys.back() != Some(&name) {
                self.changed_keys.push_back(name);
            }
        }
    }

    pub(super) fn signal_all(&mut self, db: usize) {
        self.changed_keys.extend(self.by_key.keys().filter(|name| name.0 == db).cloned());
    }
}

impl Server {
    /// `None` is for ever, which a timeout of zero asks for.
    pub fn deadline_after(&self, timeout_ms: u64) -> Option<Instant> {
        self.now.checked_add(Duration::from_millis(timeout_ms)).filter(|_| timeout_ms > 0)
    }

    pub(super) fn block_on_keys(
        &mut self,
        key: ClientKey,
        command: &'static Command,
        args: Vec<Vec<u8>>,
        blocked: Blocked,
    ) {
        self.blocking.next_ticket += 1;
        let inherited = self.clients[key].departure.as_mut().and_then(|departure| departure.unblock_at.take());
        let deadline = self.deadline_after(blocked.timeout_ms).map(|own| own.min(inherited.unwrap_or(own)));
        let is_silent = self.clients[key].reply_mode != ReplyMode::On;
        let wait = KeyWait { command, args, blocked, ticket: self.blocking.next_ticket, is_silent };
        self.start_waiting(key, Wait { reason: WaitingFor::Keys(Box::new(wait)), deadline });
    }

    pub fn start_waiting(&mut self, key: ClientKey, wait: Wait) {
        match &wait.reason {
            WaitingFor::Admission => self.blocking.postponed.push(key),
            WaitingFor::Keys(wait) => {
                for name in &wait.blocked.keys {
                    let line = self.blocking.by_key.entry((self.clients[key].db, name.clone())).or_default();
                    line.all.insert(wait.ticket, key);
                    if wait.blocked.wake_on_any_change {
                        line.on_any_change.insert(wait.ticket, key);
                    }
                }
            }
            WaitingFor::Replicas { .. } => drop(self.blocking.for_replicas.insert(key)),
            WaitingFor::Shutdown => {}
        }
        self.blocking.deadlines.extend(wait.deadline.map(|deadline| (deadline, key)));
        self.clients[key].wait = Some(wait);
    }

    /// Lets the client go on with its next request; the caller writes the reply that it is owed.
    pub fn stop_waiting(&mut self, key: ClientKey) -> Option<Wait> {
        let wait = self.clients[key].wait.take()?;
        match &wait.reason {
            WaitingFor::Admission => self.blocking.postponed.retain(|&postponed| postponed != key),
            WaitingFor::Keys(wait) => {
                for name in wait.blocked.keys.iter().map(|name| (self.clients[key].db, name.clone())) {
                    let Some(line) = self.blocking.by_key.get_mut(&name) else { continue };
                    line.all.remove(&wait.ticket);
                    line.on_any_change.remove(&wait.ticket);
                    if line.all.is_empty() {
                        self.blocking.by_key.remove(&name);
                    }
                }
            }
            WaitingFor::Replicas { .. } => drop(self.blocking.for_replicas.remove(&key)),
            WaitingFor::Shutdown => {}
        }
        if let Some(deadline) = wait.deadline {
            self.blocking.deadlines.remove(&(deadline, key));
        }
        self.clients[key].last_heard = self.now;
        if self.clients[key].pending_input() > 0 {
            self.clients.mark_ready(key);
        }
        self.clients.mark_sending(key);
        Some(wait)
    }

    /// Ends a blocking command with an error, or else as its timeout would. Returns whether there was one.
    pub fn unblock(&mut self, key: ClientKey, error: Option<&Error>) -> bool {
        let reason = self.clients[key].wait.as_ref().map(|wait| &wait.reason);
        match (reason, error) {
            (None | Some(WaitingFor::Admission | WaitingFor::Shutdown), _) => return false,
            (Some(WaitingFor::Keys(wait)), _) if wait.is_silent => {}
            (Some(WaitingFor::Replicas { is_silent: true, .. }), _) => {}
            (_, Some(error)) => self.reply_error(key, error),
            (Some(&WaitingFor::Replicas { offset, fsyncs, .. }), None) => {
                self.answer_wait(key, offset, fsyncs.is_some())
            }
            (Some(WaitingFor::Keys(_)), None) => self.clients[key].out.null_array(),
        }
        self.stop_waiting(key).is_some()
    }

    /// Ends the waits whose time is up, and offers postponed requests again.
    pub fn resume_clients(&mut self) {
        while let Some(&(_, key)) = self.blocking.deadlines.first().filter(|(deadline, _)| *deadline <= self.now) {
            self.unblock(key, None);
        }
        self.pauses.by_client.take_if(|(until, _)| *until <= self.now);
        self.blocking.changed_keys.extend(self.blocking.gated_keys.drain(..));
        self.serve_ready_keys();
        for key in std::mem::take(&mut self.blocking.postponed) {
            if self.clients[key].wait.take().is_some() {
                self.serve_client(key);
            }
        }
    }

    #[inline]
    pub fn serve_ready_keys(&mut self) {
        while let Some(name) = self.blocking.changed_keys.pop_front() {
            let mut from = 0;
            while let Some(line) = self.blocking.by_key.get(&name) {
                // Once a list has been emptied, the rest of a long line must cost nothing.
                let concerned =
                    if self.keyspace[name.0].get(&name.1).is_some() { &line.all } else { &line.on_any_change };
                let Some((&ticket, &key)) = concerned.range(from..).next() else { break };
                self.offer_key(key, &name);
                from = ticket + 1;
            }
        }
    }

    /// Runs a blocked command again if the key suits it.
    fn offer_key(&mut self, key: ClientKey, name: &(usize, Vec<u8>)) {
        let Some(Wait { reason: WaitingFor::Keys(wait), .. }) = &self.clients[key].wait else { return };
        let kind = self.keyspace[name.0].get(&name.1).map(|entry| entry.value.kind());
        if kind != Some(wait.blocked.kind) && !wait.blocked.wake_on_any_change {
            return;
        }
        if wait.command.has(WRITE) && (self.pauses.stops_writes() || !matches!(self.write_gate(false), Gate::Open)) {
            if !self.blocking.gated_keys.contains(name) {
                self.blocking.gated_keys.push(name.clone());
            }
            return;
        }
        let Some(Wait { reason: WaitingFor::Keys(wait), deadline }) = self.stop_waiting(key) else { return };
        let args = borrowed(&wait.args);
        if let Err(denial) = self.check_permission(key, wait.command, &args, acl::Context::TopLevel) {
            if !wait.is_silent {
                self.reply_error(key, &denial.error(wait.command, &args).into());
            }
            return;
        }

        // The client that has just blocked may be the current one, with its hold open.
        let outer = self.current.replace(key);
        if outer != Some(key) {
            self.open_hold(key);
        }
        let start = self.clients[key].out.len();
        self.context.is_retry = true;
        self.run_unit(key, wait.command, &args, None);
        self.context.is_retry = false;
        let client = &mut self.clients[key];
        if wait.is_silent {
            client.out.truncate(start);
        }
        client.output.saw_data = true;
        client.output.release_deferred(&mut client.out);
        if outer != Some(key) {
            self.close_hold(key);
        }
        self.current = outer;

        // If it blocked again, it keeps its place and its deadline.
        if let Some(Wait { reason: WaitingFor::Keys(mut again), .. }) = self.stop_waiting(key) {
            (again.ticket, again.is_silent) = (wait.ticket, wait.is_silent);
            self.start_waiting(key, Wait { reason: WaitingFor::Keys(again), deadline });
        }
    }
}
