//! Deciding whether a request may run now. The one write gate is here: plain commands, transactions, scripts and
//! woken blockers all pass through [`Server::write_gate`].

use std::time::Instant;

use crate::commands::row::*;
use crate::commands::{Command, Error, Outcome};
use crate::server::clients::Peer;
use crate::server::net::TOO_MANY_CLIENTS;
use crate::server::{ClientKey, Server, acl};

const OUT_OF_MEMORY: Error = Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");
const READ_ONLY: Error = Error::fixed("READONLY You can't write against a read only replica.");
const NO_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const PRIMARY_DOWN: Error =
    Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const IS_LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
/// The commands that look at the data, directly or through others.
pub const USES_DATA: Flags = WRITE | READONLY | SCRIPTING;

pub enum Gate {
    Open,
    /// Ask again in a later turn.
    Wait,
    Refuse(Error),
}

pub enum Busy {
    Loading,
    /// With the error that other clients get.
    Script(&'static str),
}

/// The reasons for which requests wait. While writes do, the stream stands still: no expiry, eviction or pings.
#[derive(Default)]
pub struct Pauses {
    /// `CLIENT PAUSE`: until when, and whether reads wait too.
    pub by_client: Option<(Instant, bool)>,
    pub for_handover: bool,
    pub for_shutdown: bool,
    pub by_operator: bool,
}

impl Pauses {
    #[inline]
    pub fn stops_writes(&self) -> bool {
        self.by_client.is_some() || self.for_handover || self.for_shutdown || self.by_operator
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.by_client.map(|(until, _)| until)
    }
}

impl Server {
    /// Checks a request whose arity is right. `Ok(false)` means that it must wait.
    #[inline]
    pub(super) fn admit(&mut self, key: ClientKey, command: &'static Command, args: &[&[u8]]) -> Outcome<bool> {
        self.check_access(key, command, args)?;
        let flags = self.effective_flags(key, command, args);
        match self.busy {
            Some(Busy::Script(error)) if !command.has(ALLOW_BUSY) => return Err(error.into()),
            Some(Busy::Loading) if flags & LOADING == 0 => return Err(IS_LOADING),
            _ => {}
        }
        if self.pauses.stops_writes() && self.clients[key].peer == Peer::Normal {
            let stops_all = self.pauses.by_client.is_some_and(|(_, all)| all) && !self.clients[key].is_internal;
            if stops_all || flags & (WRITE | MAY_REPLICATE) != 0 {
                return Ok(false);
            }
        }
        if self.config.maxmemory > 0 && self.busy.is_none() {
            self.make_room();
        }
        // Whatever is queued takes memory.
        let grows = flags & DENY_OOM != 0
            || (self.clients[key].transaction.is_some() && !command.has(TRANSACTION) && !command.has(NO_AUTH));
        let gate = match flags & WRITE != 0 {
            true => self.write_gate(grows),
            false if grows && self.upkeep.is_out_of_memory => Gate::Refuse(OUT_OF_MEMORY),
            false if flags & (USES_DATA | MAY_REPLICATE) != 0 => self.managed_gate(false),
            false => Gate::Open,
        };
        match gate {
            Gate::Open => {}
            Gate::Wait => return Ok(false),
            Gate::Refuse(error) => return Err(error),
        }
        if !self.replication.is_primary() {
            if flags & STALE == 0 && self.is_stale() {
                return Err(PRIMARY_DOWN);
            }
            if flags & LOADING == 0 && self.is_loading() {
                return Err(IS_LOADING);
            }
        }
        self.clients[key].output.saw_data |= flags & USES_DATA != 0;
        Ok(true)
    }

    /// The checks that depend only on who asks, and in what state the connection is.
    #[inline]
    fn check_access(&mut self, key: ClientKey, command: &'static Command, args: &[&[u8]]) -> Outcome {
        if self.clients[key].is_over_limit && !matches!(command.name, "ping" | "auth") {
            self.stats.total.rejected_connections += 1;
            self.close_after_replies(key);
            return Err(TOO_MANY_CLIENTS.into());
        }
        let client = &self.clients[key];
        if client.must_log_in(&self.acl) && !command.has(NO_AUTH) {
            return Err("NOAUTH Authentication required.".into());
        }
        if client.transaction.is_some() && command.has(NO_MULTI) {
            return Err("ERR Command not allowed inside a transaction".into());
        }
        if client.peer == Peer::Replica && command.has(USES_DATA | MAY_REPLICATE) {
            return Err("ERR Replica can't interact with the keyspace".into());
        }
        if !client.subscriptions.is_empty() && !client.out.is_resp3() && !is_for_subscribers(command) {
            let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
            return Err(format!("ERR Can't execute '{}': only {allowed}", command.full_name).into());
        }
        let context = if client.transaction.is_some() { acl::Context::Transaction } else { acl::Context::TopLevel };
        if let Err(denial) = self.check_permission(key, command, args, context) {
            return Err(denial.error(command, args).into());
        }
        match &self.managed {
            Some(managed) if command.has(ADMIN) && !self.clients[key].is_internal => managed.restrict(command, args),
            _ => Ok(()),
        }
    }

    /// Applies the user's ACL, and logs a denial.
    #[inline]
    pub fn check_permission(
        &mut self,
        key: ClientKey,
        command: &Command,
        args: &[&[u8]],
        context: acl::Context,
    ) -> Result<(), acl::Denial> {
        self.clients[key].user.check(command, args).inspect_err(|&denial| {
            let event = acl::Event::denied(denial, &self.clients[key].user, command, args, context);
            self.acl.log.record(event, self.describe_client(key), self.config.acllog_max_len);
        })
    }

    /// The flags of what a request will really do: a script's follow from its header, `EXEC`'s from its queue.
    #[inline]
    pub(super) fn effective_flags(&mut self, key: ClientKey, command: &'static Command, args: &[&[u8]]) -> Flags {
        match &self.clients[key].transaction {
            Some(transaction) if command.name == "exec" => transaction.flags(),
            _ if command.has(SCRIPTING) => self.script_flags(command, args),
            _ => command.flags,
        }
    }

    /// Whether a write may happen now; `grows` if it may need memory.
    #[inline]
    pub fn write_gate(&mut self, grows: bool) -> Gate {
        if let gate @ (Gate::Wait | Gate::Refuse(_)) = self.managed_gate(true) {
            return gate;
        }
        let is_primary = self.replication.is_primary();
        let refusal = if grows && self.upkeep.is_out_of_memory {
            OUT_OF_MEMORY
        } else if !is_primary && (self.config.replica_read_only || self.managed.is_some()) {
            READ_ONLY
        } else if let Some(error) = self.disk.refusal() {
            error.to_owned().into()
        } else if is_primary
            && self.managed.is_none()
            && self.good_replicas().is_some_and(|good| good < self.config.min_replicas_to_write)
        {
            NO_REPLICAS
        } else {
            return Gate::Open;
        };
        Gate::Refuse(refusal)
    }

    #[inline]
    fn managed_gate(&mut self, write: bool) -> Gate {
        self.managed.as_mut().map_or(Gate::Open, |managed| managed.gate(write))
    }

    /// Whether the server may add to the stream of its own accord: expiry, eviction and pings.
    #[inline]
    pub fn may_extend_stream(&self) -> bool {
        self.replication.is_primary() && !self.pauses.stops_writes()
    }

    /// Whether this is a replica that must not serve what it has.
    pub fn is_stale(&self) -> bool {
        !self.config.replica_serve_stale_data && !self.replication.is_primary() && !self.replication.is_link_up()
    }
}

fn is_for_subscribers(command: &Command) -> bool {
    command.name.ends_with("subscribe") || matches!(command.name, "ping" | "quit" | "reset")
}
