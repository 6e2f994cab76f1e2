//! The state of the disk log in a server, and what follows from it for writes and replies.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use tracing::{error, info, warn};

use super::syncer::Syncer;
use super::{Attempts, misconf};
use crate::persistence::{DiskLog, LogFolder, boot_id};
use crate::replication::History;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mode {
    Off,
    /// Turned on while running. Until it has a base the log promises nothing, so nothing waits for it.
    Starting,
    On,
}

pub(super) struct Logging {
    pub mode: Mode,
    /// Opened and locked at first use, and kept.
    pub folder: Option<Arc<LogFolder>>,
    pub syncer: Option<Syncer>,
    /// Also runs with the mode off, for as long as a `BGREWRITEAOF` takes.
    pub log: Option<DiskLog>,
    pub rewrites: Attempts,
    /// Whether the log on disk is this server's own data, or an earlier state of it.
    pub owns_stored_log: bool,
    pub redis_aof_bytes: u64,
    /// This replica has given up its data, so what is on disk is better than what is in memory.
    pub awaits_data: bool,

    pub boot_id: Option<String>,
    pub label: Vec<u8>,
    pub intact: bool,
    /// The history and policy in the log's context; `None` if the label has changed since.
    pub stored: Option<(History, bool)>,

    pub safe_offset: u64,
    pub refusal: Option<String>,
    /// Why the log has to be started afresh, until that is done.
    pub failure: Option<String>,
    pub keep_from: Option<u64>,
    pub is_sync_wanted: bool,
    pub last_periodic_sync: Instant,
}

impl Default for Logging {
    fn default() -> Logging {
        Logging {
            mode: Mode::Off,
            folder: None,
            syncer: None,
            log: None,
            rewrites: Attempts::default(),
            owns_stored_log: false,
            redis_aof_bytes: 0,
            awaits_data: false,
            boot_id: boot_id(),
            label: Vec::new(),
            intact: false,
            stored: None,
            safe_offset: u64::MAX,
            refusal: None,
            failure: None,
            keep_from: None,
            is_sync_wanted: false,
            last_periodic_sync: Instant::now(),
        }
    }
}

impl Logging {
    pub fn is_wanted(&self) -> bool {
        self.mode != Mode::Off
    }

    pub fn log(&self) -> Option<&DiskLog> {
        self.log.as_ref()
    }

    pub fn set_label(&mut self, label: Vec<u8>, intact: bool) {
        if (&label, intact) != (&self.label, self.intact) {
            (self.label, self.intact, self.stored) = (label, intact, None);
        }
    }

    /// Names the stored log if it is ours and no longer written, so that a snapshot saved from now on outdates it.
    pub fn idle_log(&self) -> Option<u64> {
        (self.owns_stored_log && !self.is_wanted() && self.log.is_none()).then_some(self.rewrites.number)
    }

    pub fn remove_idle_log(&mut self, log: u64) -> io::Result<()> {
        if let Some(folder) = self.folder.as_ref().filter(|_| self.idle_log() == Some(log)) {
            folder.clear(self.redis_aof_bytes)?;
            self.owns_stored_log = false;
            info!("removed the disk log, which is off and older than the snapshot");
        }
        Ok(())
    }

    /// Gives up the running log and its rewrite. What is on disk stays until a new log has its base.
    pub fn abandon(&mut self) {
        if let Some(log) = self.log.take() {
            log.abandon();
        }
        self.rewrites.running_since = None;
        self.rewrites.is_scheduled = self.is_wanted();
    }

    /// Gives up the log because offsets now count in another history.
    pub fn forget_history(&mut self) {
        self.abandon();
        (self.safe_offset, self.keep_from, self.rewrites.failed_at, self.awaits_data) = (0, None, None, false);
        self.update_gate();
    }

    pub fn end_rewrite(&mut self, result: io::Result<()>) {
        self.rewrites.end("writing the disk log's snapshot", &result);
        match result {
            Ok(()) => {
                info!("the disk log has a new snapshot of {} bytes", self.log().map_or(0, DiskLog::base_bytes));
                (self.failure, self.owns_stored_log) = (None, true);
                if self.mode == Mode::Starting {
                    self.mode = Mode::On;
                }
            }
            Err(error) if !self.log().is_some_and(DiskLog::has_base) => {
                self.failure = Some(error.to_string());
                self.abandon();
            }
            Err(_) => {}
        }
    }

    /// Gives the syncer whatever is due, unless it is at work.
    pub fn start_job(&mut self) {
        if let (Some(log), Some(syncer)) = (&mut self.log, &mut self.syncer) {
            if std::mem::take(&mut self.is_sync_wanted) {
                log.sync_soon();
            }
            log.next_job().into_iter().for_each(|job| syncer.run(job));
        }
    }

    /// Takes in what the syncer has done, or with `wait` all that it was given.
    pub fn collect(&mut self, wait: bool) {
        while let Some(outcome) = self.syncer.as_mut().and_then(|syncer| syncer.outcome(wait)) {
            if let Some(result) = self.log.as_mut().and_then(|log| log.finish(outcome)) {
                self.end_rewrite(result);
            }
        }
        if let Some(cause) = self.log().filter(|log| log.is_broken()).and_then(DiskLog::trouble) {
            error!("the disk log has failed and will be written anew from memory: {cause}");
            self.failure = Some(cause.to_owned());
            self.abandon();
        }
    }

    /// Works out what the write gate and the replies go by.
    pub fn update_gate(&mut self) {
        let is_on = self.mode == Mode::On;
        match self.log.as_ref().filter(|log| log.has_base()) {
            _ if !is_on => self.safe_offset = u64::MAX,
            Some(log) => self.safe_offset = log.safe_offset(),
            // What the stored log had still holds.
            None => {}
        }
        let cause = self.log.as_ref().and_then(DiskLog::trouble).or(self.failure.as_deref()).filter(|_| is_on);
        match (cause, &self.refusal) {
            (Some(cause), None) => {
                warn!("writes are refused until the disk log can be written: {cause}");
                self.refusal = Some(misconf("Errors writing to the AOF file", &cause));
            }
            (None, Some(_)) => {
                info!("the disk log no longer refuses writes");
                self.refusal = None;
            }
            _ => {}
        }
    }
}
