//! A script while it runs: the checks on each command that it calls, and serving others once it has run too long.

use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::commands::row::*;
use crate::commands::{Command, Error, Outcome, TABLE};
use crate::resp::Reply;
use crate::scripting::{self, Host, Program};
use crate::server::run::{Busy, Gate};
use crate::server::{ClientKey, Server, acl};

/// How often a busy script looks at the sockets.
const BUSY_POLL_INTERVAL: Duration = Duration::from_millis(1);

pub struct Running {
    client: ClientKey,
    pub name: Rc<str>,
    pub is_function: bool,
    /// The request, which is kept only for functions: `FUNCTION STATS` shows it.
    pub request: Vec<Vec<u8>>,
    pub started: Instant,
    next_poll: Option<Instant>,
    flags: scripting::Flags,
    is_read_only: bool,
    /// The write gate was open at the start, which is all that a plain command needs.
    began_writable: bool,
    has_read: bool,
    has_written: bool,
    is_killed: bool,
    /// The last error that a command gave the script, which the statistics have counted.
    counted_error: Option<Error>,
}

impl Running {
    pub fn busy_error(&self) -> &'static str {
        match self.is_function {
            true => "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.",
            false => "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
        }
    }
}

impl Server {
    pub(super) fn run_program(
        &mut self,
        key: ClientKey,
        command: &'static Command,
        args: &[&[u8]],
        program: &Program,
        key_count: usize,
    ) -> Outcome {
        if command.has(READONLY) && program.flags.is_some_and(|flags| !flags.no_writes()) {
            return Err("ERR Can not execute a script with write flag using *_ro command.".into());
        }
        let (flags, threshold) = (program.flags.unwrap_or_default(), self.config.busy_reply_threshold);
        let may_be_busy = !threshold.is_zero() && key != ClientKey::REPLAY;
        let is_read_only = command.has(READONLY) || flags.no_writes();
        let began_writable = !is_read_only && matches!(self.write_gate(false), Gate::Open);
        self.scripts.running = Some(Running {
            client: key,
            name: program.name.clone(),
            is_function: program.is_function,
            request: args.iter().filter(|_| program.is_function).map(|arg| arg.to_vec()).collect(),
            started: self.now,
            next_poll: self.now.checked_add(threshold).filter(|_| may_be_busy),
            flags,
            is_read_only,
            began_writable,
            has_read: false,
            has_written: false,
            is_killed: false,
            counted_error: None,
        });

        let (db, resp3) = (self.clients[key].db, self.clients[key].out.is_resp3());
        let (keys, arguments) = args[3..].split_at(key_count);
        self.context.in_script = true;
        let reply = program.run(self, keys, arguments, resp3);
        self.context.in_script = false;
        self.clients[key].db = db;
        self.clients[key].out.raw(reply.bytes());

        let Some(running) = self.scripts.running.take() else { return Ok(()) };
        if self.busy.take_if(|busy| matches!(busy, Busy::Script(_))).is_some() {
            tracing::warn!("the slow script {} ended after {:?}", running.name, running.started.elapsed());
        }
        // Client-side caches file a script's result under the keys that it declared.
        if running.has_read && self.tracking.is_active() {
            self.tracking.remember(self.clients[key].id, keys.iter().copied());
        }
        if let Some(error) = reply.bytes().strip_prefix(b"-") {
            self.stats.commands[command.id].failed += 1;
            if !running.counted_error.is_some_and(|counted| error.starts_with(counted.0.as_bytes())) {
                self.stats.count_error(String::from_utf8_lossy(error).trim_end());
            }
        }
        Ok(())
    }

    pub(super) fn kill_running(&mut self, as_function: bool) -> Outcome {
        let running = self.scripts.running.as_mut().ok_or("NOTBUSY No scripts in execution right now.")?;
        if running.has_written {
            return Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
                 the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            ));
        }
        if running.is_function != as_function {
            return Err(running.busy_error().into());
        }
        running.is_killed = true;
        Ok(())
    }

    fn running(&mut self) -> &mut Running {
        self.scripts.running.as_mut().expect("the engine calls its host only during a run")
    }

    fn admit_from_script(&mut self, command: &'static Command, args: &[&[u8]]) -> Outcome {
        if !command.accepts(args.len()) {
            return Err("ERR Wrong number of args calling Redis command from script".into());
        }
        if command.has(NO_SCRIPT) {
            return Err("ERR This Redis command is not allowed from script".into());
        }
        let &mut Running { client, flags, is_read_only, began_writable, has_written, .. } = self.running();
        if client == ClientKey::REPLAY {
            return Ok(());
        }
        if !command.has(STALE) && self.is_stale() {
            return Err("ERR Can not execute the command on a stale replica".into());
        }
        let permission = self.check_permission(client, command, args, acl::Context::Script);
        permission.map_err(|denial| denial.error_in_script(command, args))?;
        if is_read_only && command.has(WRITE | MAY_REPLICATE) {
            return Err("ERR Write commands are not allowed from read-only scripts.".into());
        }
        // Once a script has written it must be able to finish, or it would not be atomic.
        if command.has(WRITE) && !has_written {
            // A transaction can be admitted as read-only, and its function be replaced before `EXEC`.
            let is_handing_over = self.pauses.stops_writes() && self.pauses.by_client.is_none();
            match self.write_gate(command.has(DENY_OOM) && !flags.allow_oom()) {
                Gate::Refuse(error) => return Err(error),
                Gate::Open if !is_handing_over => {}
                Gate::Wait if began_writable && !is_handing_over => {}
                Gate::Open | Gate::Wait => return Err("TRYAGAIN Writes are on hold for the moment.".into()),
            }
        }
        let running = self.running();
        running.has_written |= command.has(WRITE);
        running.has_read |= command.has(READONLY);
        Ok(())
    }

    fn call_from_script(&mut self, args: &[&[u8]], reply: &mut Reply) -> Outcome {
        let admitted = TABLE.resolve(args).map_err(|_| "ERR Unknown Redis command called from script".into()).and_then(
            |command| {
                let admission = self.admit_from_script(command, args);
                self.stats.commands[command.id].rejected += u64::from(admission.is_err());
                admission.map(|()| command)
            },
        );
        let command = admitted.inspect_err(|Error(text)| {
            self.stats.count_error(text);
            reply.error(text.as_bytes());
        })?;
        let client = self.running().client;
        self.call_nested(client, command, args, reply)
    }
}

impl Host for Server {
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply) {
        if let Err(error) = self.call_from_script(args, reply) {
            self.running().counted_error = Some(error);
        }
    }

    fn may_call(&mut self, args: &[&[u8]]) -> Option<bool> {
        let command = TABLE.resolve(args).ok().filter(|command| command.accepts(args.len()))?;
        let client = self.running().client;
        Some(self.clients[client].user.check(command, args).is_ok())
    }

    fn should_stop(&mut self) -> bool {
        let (running, now) = (self.running(), Instant::now());
        if running.next_poll.is_some_and(|due| now >= due) {
            running.next_poll = Some(now + BUSY_POLL_INTERVAL);
            let (error, name) = (running.busy_error(), running.name.clone());
            if self.busy.replace(Busy::Script(error)).is_none() {
                tracing::warn!("the script {name} has run past busy-reply-threshold; other clients get BUSY");
            }
            self.context.in_script = false;
            self.serve_while_busy();
            self.context.in_script = true;
            // Another client may have begun to watch a key meanwhile.
            self.refresh_observers();
        }
        self.running().is_killed
    }
}
