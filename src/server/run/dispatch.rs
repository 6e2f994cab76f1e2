//! From a request to its handler, and from its effects to the replication stream.

use std::time::{Duration, Instant};

use super::{Wait, WaitingFor, owned};
use crate::commands::row::*;
use crate::commands::{Area, Call, Command, Error, ExpiryMode, Outcome, TABLE};
use crate::resp::Reply;
use crate::server::clients::{Peer, ReplyMode};
use crate::server::{ClientKey, Server, command_info, migrate, monitor};

#[derive(PartialEq, Eq)]
pub enum Flow {
    Done,
    /// Nothing happened; the request must be offered again.
    Postponed,
}

impl Server {
    /// Runs a client's request, whose encoding is `bytes`.
    #[inline]
    pub fn execute(&mut self, key: ClientKey, args: &[&[u8]], bytes: &[u8]) -> Flow {
        let (mut start, was_replica) = (self.clients[key].out.len(), self.clients[key].peer == Peer::Replica);
        match TABLE.resolve(args) {
            Err(error) => self.reject(key, None, &error),
            Ok(command) if !command.accepts(args.len()) => {
                self.reject(key, Some(command), &Error::arity(&command.full_name));
            }
            Ok(command) => {
                let admission = self.admit(key, command, args);
                // Eviction may have pushed messages, which are no part of the reply.
                start = self.clients[key].out.len();
                match admission {
                    Err(error) => self.reject(key, Some(command), &error),
                    Ok(false) => {
                        self.start_waiting(key, Wait { reason: WaitingFor::Admission, deadline: None });
                        return Flow::Postponed;
                    }
                    Ok(true) if self.clients[key].transaction.is_some() && self.enqueue(key, command, args) => {}
                    // A subscription is confirmed by messages, which `CLIENT REPLY OFF` does not silence.
                    Ok(true) if command.has(PUBSUB) && !was_replica && command.name.ends_with("subscribe") => {
                        self.run_unit(key, command, args, Some(bytes));
                        start = self.clients[key].out.len();
                    }
                    Ok(true) => self.run_unit(key, command, args, Some(bytes)),
                }
            }
        }

        let client = &mut self.clients[key];
        if client.reply_mode != ReplyMode::On {
            client.out.truncate(start);
            if let ReplyMode::Skip(left) = client.reply_mode {
                client.reply_mode = if left > 1 { ReplyMode::Skip(left - 1) } else { ReplyMode::On };
            }
        }
        client.output.release_deferred(&mut client.out);
        if was_replica && client.out.len() > start {
            self.close_client(key, "it sent a command whose reply would corrupt the stream");
        }
        if self.busy.is_none() {
            self.serve_ready_keys();
        }
        Flow::Done
    }

    #[cold]
    fn reject(&mut self, key: ClientKey, command: Option<&'static Command>, error: &Error) {
        let client = &mut self.clients[key];
        client.last_command = command;
        match &mut client.transaction {
            Some(transaction) => transaction.is_doomed = true,
            None => self.tracking.end_exception(client.id),
        }
        let Some(command) = command else { return self.reply_error(key, error) };
        self.stats.commands[command.id].rejected += 1;
        if command.name == "exec" {
            self.discard_transaction(key);
            self.tracking.end_exception(self.clients[key].id);
            let reason = error.0.strip_prefix("ERR ").unwrap_or(&error.0);
            self.reply_error(key, &format!("EXECABORT Transaction discarded because of: {reason}").into());
        } else {
            self.reply_error(key, error);
        }
    }

    pub fn reply_error(&mut self, key: ClientKey, error: &Error) {
        self.stats.count_error(&error.0);
        self.clients[key].out.error(error.0.as_bytes());
    }

    /// Runs an admitted request. If `bytes` is given and replicas need the request unchanged, they get those.
    #[inline]
    pub(super) fn run_unit(&mut self, key: ClientKey, command: &'static Command, args: &[&[u8]], bytes: Option<&[u8]>) {
        self.clients[key].last_command = Some(command);
        if self.busy.is_some() {
            // This runs inside another unit, whose effects are not complete.
            return drop(self.call(key, command, args, None));
        }
        self.begin_unit();
        self.context.may_block = true;
        self.context.no_touch = self.clients[key].no_touch && command.name != "touch";
        let before = self.replication.offset();
        let _ = self.call(key, command, args, bytes);
        self.end_unit();
        if self.replication.offset() != before && self.replication.is_primary() {
            self.clients[key].write_offset = self.replication.offset();
        }
        if let Some(mut blocked) = self.context.blocked.take() {
            let args = blocked.retry_as.take().unwrap_or_else(|| owned(args));
            self.block_on_keys(key, command, args, blocked);
        }
        if self.tracking.is_active() {
            if command.name != "caching" && self.clients[key].transaction.is_none() {
                self.tracking.end_exception(self.clients[key].id);
            }
            self.send_invalidations();
        }
    }

    /// Prepares for changes to the data, by a command or by the server itself.
    #[inline]
    pub fn begin_unit(&mut self) {
        self.context.expiry = if self.may_extend_stream() { ExpiryMode::Delete } else { ExpiryMode::Hide };
        self.refresh_observers();
    }

    #[inline]
    pub fn end_unit(&mut self) {
        self.deliver_changes();
        if !self.context.effects.is_empty() {
            self.replication.append_unit(&self.context.effects);
            self.context.effects.clear();
        }
    }

    /// Calls the handler and writes its reply, also when it returns the error.
    #[inline]
    pub fn call(&mut self, key: ClientKey, command: &'static Command, args: &[&[u8]], bytes: Option<&[u8]>) -> Outcome {
        let (began, start, db) = (self.now, self.clients[key].out.len(), self.clients[key].db);
        if command.has(WRITE) {
            self.clients[key].output.saw_write = true;
            self.replication.has_own_writes |= key != ClientKey::REPLAY && !self.replication.is_primary();
        }
        let outcome = match command.run {
            Run::Data(handler) => {
                let mut call = Call::new(args, &mut self.clients[key].out, &mut self.keyspace, &mut self.context, db);
                let outcome = handler(&mut call);
                if call.replicates_verbatim() && self.replication.is_primary() {
                    match bytes {
                        Some(bytes) if self.context.effects.is_empty() => self.replication.append_command(db, bytes),
                        _ => self.context.effects.push(db, args),
                    }
                }
                outcome
            }
            _ => self.call_server(key, command, args),
        };
        if let Err(error) = &outcome {
            self.clients[key].out.truncate(start);
            self.reply_error(key, error);
            self.stats.commands[command.id].failed += 1;
        }
        self.deliver_changes();

        self.stats.total.commands += 1;
        // Reading the clock would cost a replica a tenth of its work, for figures that its primary has too.
        if key != ClientKey::REPLAY {
            self.now = Instant::now();
        }
        let took = self.now.saturating_duration_since(began);
        let stats = &mut self.stats.commands[command.id];
        stats.calls += u64::from(!self.context.is_retry);
        stats.time += took;
        let is_slow = self.config.slowlog_log_slower_than.is_some_and(|threshold| took >= threshold);
        if is_slow || !self.monitors.is_empty() || self.tracking.is_active() || took > Duration::from_millis(1) {
            self.observe_call(key, command, args, db, is_slow.then_some(took));
            if bytes.is_some() {
                self.read_clock();
            }
        }
        outcome
    }

    /// Like [`Server::call`] for a script: the reply goes to `out`, and the command never blocks.
    pub fn call_nested(
        &mut self,
        key: ClientKey,
        command: &'static Command,
        args: &[&[u8]],
        out: &mut Reply,
    ) -> Outcome {
        self.context.may_block = false;
        std::mem::swap(&mut self.clients[key].out, out);
        self.clients[key].output.own_resp3 = Some(out.is_resp3());
        let outcome = self.call(key, command, args, None);
        self.clients[key].output.own_resp3 = None;
        std::mem::swap(&mut self.clients[key].out, out);
        outcome
    }

    /// Adds a command to what the running unit sends to replicas.
    pub fn propagate(&mut self, key: ClientKey, args: &[&[u8]]) {
        if self.replication.is_primary() {
            self.context.effects.push(self.clients[key].db, args);
        }
    }

    #[cold]
    fn observe_call(&mut self, key: ClientKey, command: &Command, args: &[&[u8]], db: usize, slow: Option<Duration>) {
        let client = &self.clients[key];
        if let Some(took) = slow.filter(|_| !command.has(SKIP_SLOWLOG) && !self.context.in_script) {
            self.slowlog.record(command, args, took, (&client.address, &client.name), self.config.slowlog_max_len);
        }
        if self.tracking.is_active() && command.has(READONLY) && !command.has(SCRIPTING) {
            self.tracking.remember(client.id, command.keys_of(args).into_iter().map(|(at, _)| args[at]));
        }
        if !command.has(SKIP_MONITOR | ADMIN) && !self.context.is_retry {
            self.feed_monitors(key, command, args, db);
        }
    }

    pub fn feed_monitors(&mut self, key: ClientKey, command: &Command, args: &[&[u8]], db: usize) {
        if !self.monitors.is_empty() {
            let origin = if self.context.in_script { "lua" } else { &self.clients[key].address };
            let line = monitor::line(command, args, db, origin);
            self.monitors.clone().into_iter().for_each(|monitor| self.push_to(monitor, |out| out.raw(&line)));
        }
    }

    fn call_server(&mut self, key: ClientKey, command: &'static Command, args: &[&[u8]]) -> Outcome {
        let client = &mut self.clients[key];
        let area = match command.run {
            Run::Server(area) => area,
            Run::Help(lines) => {
                let name = String::from_utf8_lossy(args[0]).to_uppercase();
                client.out.array(lines.len() + 2);
                client.out.status(format!("{name} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:"));
                lines.iter().chain(&["HELP"]).for_each(|line| client.out.status(line));
                return Ok(());
            }
            Run::Data(_) | Run::Container => return Err(Error::arity(command.name)),
        };
        match area {
            Area::Acl => self.acl_command(key, command, args),
            Area::Admin => self.admin_command(key, command, args),
            Area::Client => self.client_command(key, command, args),
            Area::Command => command_info::run(command, args, &mut client.out),
            Area::Config => self.config_command(key, command, args),
            Area::Connection => self.connection_command(key, command, args),
            Area::Disk => self.disk_command(key, command, args),
            Area::Function | Area::RunScript | Area::Script => self.script_command(key, area, command, args),
            Area::Memory => self.memory_command(key, command),
            Area::Migrate => {
                let mut call = Call::new(args, &mut client.out, &mut self.keyspace, &mut self.context, client.db);
                migrate::migrate(&mut call, self.config.tls_cluster.then_some(&self.tls))
            }
            Area::PubSub => self.pubsub_command(key, command, args),
            Area::Replication => self.replication_command(key, command, args),
            Area::SlowLog => self.slowlog.run(command, args, &mut client.out),
            Area::Transaction => self.transaction_command(key, command, args),
        }
    }
}
