//! Stopping: on `SHUTDOWN` or a signal, writes pause, replicas get time to catch up, and the disk is closed.

use std::time::Instant;

use tokio::signal::unix::{SignalKind, signal};

use super::run::{Wait, WaitingFor};
use super::{ClientKey, Server, background};
use crate::commands::{Error, Outcome, is};

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

#[derive(Clone, Copy, Default)]
pub struct Options {
    /// `SAVE` or `NOSAVE`; without either, the configuration decides.
    pub save: Option<bool>,
    /// Do not wait for replicas.
    pub now: bool,
    /// Exit even if saving fails.
    pub force: bool,
}

#[derive(Default)]
pub enum State {
    #[default]
    Running,
    WaitingForReplicas(Options, Instant),
    Complete,
}

impl State {
    pub fn is_complete(&self) -> bool {
        matches!(self, State::Complete)
    }
}

impl Server {
    pub(super) fn listen_for_signals(&self) -> anyhow::Result<()> {
        let runtime = background::spawn_runtime("signals")?;
        let _entered = runtime.enter();
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let mailbox = self.mailbox.clone();
        runtime.spawn(async move {
            loop {
                tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
                tracing::info!("received a signal to stop");
                mailbox.send(|server| match server.managed {
                    Some(_) => server.terminate_managed(),
                    None => server.begin_shutdown(Options::default()),
                });
            }
        });
        Ok(())
    }

    pub(super) fn write_pid_file(&self) {
        let Some(path) = &self.config.pidfile else { return };
        // Stock configs name a file under /var/run, which only root may write; Redis goes on too.
        if let Err(error) = std::fs::write(path, format!("{}\n", std::process::id())) {
            tracing::warn!("cannot write the pidfile {}: {error}", path.display());
        }
    }

    pub(super) fn shutdown_command(&mut self, key: ClientKey, args: &[&[u8]]) -> Outcome {
        let mut options = Options::default();
        if matches!(args[1..], [word] if is(word, "abort")) {
            if !matches!(self.shutdown, State::WaitingForReplicas(..)) {
                return Err("ERR No shutdown in progress.".into());
            }
            self.abort_shutdown();
            self.clients[key].out.ok();
            return Ok(());
        }
        for word in &args[1..] {
            match &word.to_ascii_lowercase()[..] {
                b"save" if options.save != Some(false) => options.save = Some(true),
                b"nosave" if options.save != Some(true) => options.save = Some(false),
                b"now" => options.now = true,
                b"force" => options.force = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        if let Some(busy) = &self.busy {
            if let (super::run::Busy::Script(error), None | Some(true)) = (busy, options.save) {
                return Err((*error).into());
            }
            // The data is half changed or half loaded, so nothing may be saved, and the loop is out of reach.
            tracing::warn!("exiting at once, as asked, without saving");
            std::process::exit(0);
        }
        self.begin_shutdown(options);
        self.start_waiting(key, Wait { reason: WaitingFor::Shutdown, deadline: None });
        Ok(())
    }

    pub(super) fn begin_shutdown(&mut self, options: Options) {
        let patience = if options.now { Default::default() } else { self.config.shutdown_timeout };
        self.replication.want_acknowledgements();
        self.request_acknowledgements();
        self.pauses.for_shutdown = true;
        self.shutdown = State::WaitingForReplicas(options, self.now + patience);
    }

    pub(super) fn advance_shutdown(&mut self) {
        let State::WaitingForReplicas(options, deadline) = self.shutdown else { return };
        let last_write = if self.replication.is_primary() { self.replication.last_write } else { 0 };
        let lagging = self
            .replication
            .replicas()
            .iter()
            .filter(|it| it.is_online() && it.acknowledged.unwrap_or(0) < last_write)
            .count();
        if lagging > 0 && self.now < deadline {
            return;
        }
        if lagging > 0 {
            tracing::warn!("stopping although {lagging} replicas have not confirmed every write");
        }
        self.persist();
        if let Err(error) = self.close_disk(options) {
            tracing::error!("cannot save before stopping: {error}");
            if !options.force {
                return self.abort_shutdown();
            }
        }
        self.managed_turn();
        self.feed_replicas();
        self.send_replies();
        for path in [&self.config.pidfile, &self.config.unixsocket].into_iter().flatten() {
            let _ = std::fs::remove_file(path);
        }
        tracing::info!("Replistore has stopped");
        self.shutdown = State::Complete;
    }

    fn abort_shutdown(&mut self) {
        (self.shutdown, self.pauses.for_shutdown) = (State::Running, false);
        for key in self.clients.select(|client| matches!(client.wait, Some(Wait { reason: WaitingFor::Shutdown, .. })))
        {
            self.reply_error(key, &FAILED);
            self.stop_waiting(key);
        }
    }
}
