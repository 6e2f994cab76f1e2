//! The life of the disk log: appending each turn, starting and stopping it, and compaction.
//!
//! A *rewrite* takes a snapshot and makes it the base. With a log running that is compaction; without one it starts
//! a new chain first. Rewrites begin only at the end of a turn, when the log holds all that the snapshot will.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{error, info, warn};

use super::syncer::Syncer;
use super::{Attempts, misconf};
use crate::persistence::{Context, Directory, DiskLog, Draft, Limits, LogFolder, StoredLog, boot_id};
use crate::replication::History;
use crate::server::Server;
use crate::server::config::AppendFsync;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Off,
    /// Turned on while running. Until it has a base the log promises nothing, so nothing waits for it.
    Starting,
    On,
}

pub(super) struct Logging {
    mode: Mode,
    /// Opened and locked at first use, and kept.
    pub folder: Option<Arc<LogFolder>>,
    syncer: Option<Syncer>,
    /// Also runs with the mode off, for as long as a `BGREWRITEAOF` takes.
    log: Option<DiskLog>,
    pub rewrites: Attempts,
    /// Whether the log on disk is this server's own data, or an earlier state of it.
    pub owns_stored_log: bool,
    pub redis_aof_bytes: u64,
    /// This replica has given up its data, so what is on disk is better than what is in memory.
    pub awaits_data: bool,

    boot_id: Option<String>,
    label: Vec<u8>,
    intact: bool,
    /// The history and policy in the log's context; `None` if the label has changed since.
    stored: Option<(History, bool)>,

    pub safe_offset: u64,
    pub refusal: Option<String>,
    /// Why the log has to be started afresh, until that is done.
    failure: Option<String>,
    pub keep_from: Option<u64>,
    pub is_sync_wanted: bool,
    last_periodic_sync: Instant,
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

    pub fn boot_id(&self) -> Option<&str> {
        self.boot_id.as_deref()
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
    fn abandon(&mut self) {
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

    fn end_rewrite(&mut self, result: io::Result<()>) {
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

    /// Takes in what the syncer has done, or with `wait` all that it was given.
    fn collect(&mut self, wait: bool) {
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
    fn update_gate(&mut self) {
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

impl Server {
    pub(super) fn log_folder_path(&self) -> PathBuf {
        self.config.dir.join(&self.config.appenddirname).join(format!("{}.replistore", self.config.appendfilename))
    }

    pub(super) fn log_folder(&mut self) -> io::Result<Arc<LogFolder>> {
        if self.disk.logging.syncer.is_none() {
            self.disk.logging.syncer = Some(Syncer::start(self.mailbox.clone())?);
        }
        let folder = match self.disk.logging.folder.clone() {
            Some(folder) => folder,
            None => LogFolder::new(Arc::new(Directory::make(&self.log_folder_path())?.lock()?), Limits::default())?,
        };
        Ok(self.disk.logging.folder.insert(folder).clone())
    }

    fn syncs_always(&self) -> bool {
        self.disk.logging.mode == Mode::On && self.config.appendfsync == AppendFsync::Always
    }

    /// The context to store now.
    fn take_context(&mut self) -> Context {
        let syncs_always = self.syncs_always();
        let logging = &mut self.disk.logging;
        logging.stored = Some((self.replication.history, syncs_always));
        Context {
            replication_id: self.replication.history.id.to_string(),
            previous: self.replication.history.previous.map(|(id, offset)| (id.to_string(), offset)),
            label: logging.label.clone(),
            intact: logging.intact && logging.mode == Mode::On,
            syncs_always,
            boot_id: logging.boot_id.clone(),
            closed: false,
        }
    }

    /// Turns the log on at start-up, going on from `stored` if there is one.
    pub(super) fn open_log(&mut self, stored: Option<StoredLog>) -> io::Result<()> {
        self.log_folder()?;
        (self.disk.logging.mode, self.disk.logging.safe_offset) = (Mode::On, 0);
        let context = self.take_context();
        let logging = &mut self.disk.logging;
        logging.log = stored.map(|stored| stored.resume(context)).transpose()?;
        logging.rewrites.is_scheduled = logging.log.is_none();
        logging.update_gate();
        Ok(())
    }

    pub(super) fn configure_log(&mut self) -> io::Result<()> {
        if self.config.appendonly && !self.disk.logging.is_wanted() {
            self.prepare_new_log()?;
            let logging = &mut self.disk.logging;
            logging.mode = Mode::Starting;
            (logging.rewrites.is_scheduled, logging.rewrites.failed_at) = (logging.log.is_none(), None);
        }
        Ok(())
    }

    fn prepare_new_log(&mut self) -> io::Result<()> {
        self.log_folder()?;
        self.disk.logging.redis_aof_bytes = self.redis_aof().map_or(0, |aof| aof.bytes);
        Ok(())
    }

    pub(super) fn bgrewriteaof(&mut self) -> Result<&'static str, String> {
        if self.disk.logging.rewrites.is_running() {
            return Err("ERR Background append only file rewriting already in progress".into());
        }
        if !self.disk.logging.is_wanted() {
            self.prepare_new_log().map_err(|error| format!("ERR cannot write the disk log: {error}"))?;
        }
        let rewrites = &mut self.disk.logging.rewrites;
        (rewrites.is_scheduled, rewrites.failed_at) = (true, None);
        Ok("Background append only file rewriting started")
    }

    /// Writes this turn's part of the stream. Must come before its replies and acknowledgements are sent.
    pub(in crate::server) fn persist(&mut self) {
        let logging = &mut self.disk.logging;
        logging.awaits_data &= !self.replication.is_primary();
        if logging.log.is_none() && !logging.is_wanted() && !logging.rewrites.is_scheduled {
            return;
        }
        self.append_to_log();
        self.disk.logging.collect(false);
        let logging = &self.disk.logging;
        let is_rewriting = logging.rewrites.is_running() || logging.rewrites.is_scheduled;
        if !self.config.appendonly && (logging.is_wanted() || !is_rewriting) {
            self.close_log();
        } else if logging.rewrites.is_scheduled && logging.rewrites.may_retry() && !logging.awaits_data {
            self.begin_rewrite();
        }
        // The mode may have changed, and with it the context.
        self.append_to_log();
        let logging = &mut self.disk.logging;
        if let (Some(log), Some(syncer)) = (&mut logging.log, &mut logging.syncer) {
            if std::mem::take(&mut logging.is_sync_wanted) {
                log.sync_soon();
            }
            log.next_job().into_iter().for_each(|job| syncer.run(job));
        }
        logging.update_gate();
    }

    fn append_to_log(&mut self) {
        let has_changed = self.disk.logging.stored != Some((self.replication.history, self.syncs_always()));
        let context = has_changed.then(|| self.take_context());
        if let Some(log) = &mut self.disk.logging.log {
            log.append(context, self.replication.log.slices(log.offset()));
            assert!(
                log.is_broken() || log.offset() == self.replication.offset(),
                "the disk log has missed stream bytes"
            );
        }
    }

    pub(super) fn logging_tick(&mut self) {
        let logging = &mut self.disk.logging;
        let Some(log) = &mut logging.log else { return };
        log.retry();
        // A little early, since the next tick would be late.
        if self.config.appendfsync == AppendFsync::EverySecond
            && logging.last_periodic_sync.elapsed() >= Duration::from_millis(900)
        {
            (logging.last_periodic_sync, logging.is_sync_wanted) = (Instant::now(), true);
        }
        let (total, base, percentage) = (log.total_bytes(), log.base_bytes(), self.config.auto_aof_rewrite_percentage);
        // The contexts of an idle log are no growth: a tiny minimum size would have it compacted for ever.
        let has_grown = percentage > 0
            && log.stream_bytes() > 0
            && total > self.config.auto_aof_rewrite_min_size
            && (total - base).saturating_mul(100) >= base.saturating_mul(percentage);
        let rewrites = &mut logging.rewrites;
        rewrites.is_scheduled |= has_grown && !rewrites.is_running() && rewrites.may_retry() && log.trouble().is_none();
        if let Some(sweep) = log.sweep(logging.keep_from) {
            let report = |_: &mut Server, result: io::Result<()>| {
                result.unwrap_or_else(|error| warn!("cannot remove an old file of the disk log: {error}"));
            };
            self.in_background(move || sweep.run(), report);
        }
    }

    /// Has a chain end at the current offset, and returns a file for its next base.
    fn prepare_rewrite(&mut self) -> io::Result<Draft> {
        let folder = self.log_folder()?;
        match &mut self.disk.logging.log {
            Some(log) => log.rotate(),
            None => self.start_chain()?,
        }
        folder.draft()
    }

    fn start_chain(&mut self) -> io::Result<()> {
        let log = self.log_folder()?.start(self.replication.offset(), self.take_context())?;
        self.disk.logging.log.insert(log).trouble().map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }

    fn begin_rewrite(&mut self) {
        let number = self.disk.logging.rewrites.begin();
        match self.prepare_rewrite() {
            Ok(draft) => self.snapshot_into(draft.writer(), move |server, result| match result {
                Ok((_, position)) => server.adopt_base(number, draft, position.offset),
                Err(error) => {
                    server.discard(draft);
                    server.offer_base(number, Err(error));
                }
            }),
            Err(error) => self.disk.logging.end_rewrite(Err(error)),
        }
    }

    /// Syncs a finished snapshot apart from the log's own syncs, which replies may be waiting for, and commits it.
    fn adopt_base(&mut self, number: u64, draft: Draft, offset: u64) {
        let sync = move || draft.sync().map(|()| (draft, offset));
        self.in_background(sync, move |server, result| server.offer_base(number, result));
    }

    fn offer_base(&mut self, number: u64, snapshot: io::Result<(Draft, u64)>) {
        let logging = &mut self.disk.logging;
        let Some(log) = logging.log.as_mut().filter(|_| logging.rewrites.is_current(number)) else {
            return self.discard(snapshot);
        };
        if let Err(error) = snapshot.and_then(|(draft, offset)| log.offer_base(draft, offset, logging.redis_aof_bytes))
        {
            logging.end_rewrite(Err(error));
        }
    }

    /// Starts the log afresh because the data has been replaced, from a copy of the new data if there is one.
    pub(super) fn restart_log(&mut self, copy: Option<Draft>) {
        let logging = &mut self.disk.logging;
        logging.forget_history();
        if let Some(copy) = copy.filter(|_| logging.is_wanted()) {
            let number = logging.rewrites.begin();
            match self.start_chain() {
                Ok(()) => self.adopt_base(number, copy, self.replication.offset()),
                Err(error) => self.disk.logging.end_rewrite(Err(error)),
            }
        }
    }

    /// Gives a log that is on but has no base yet one, on this thread.
    pub(super) fn secure_log(&mut self) -> io::Result<()> {
        self.append_to_log();
        self.disk.logging.collect(true);
        let logging = &self.disk.logging;
        if !logging.is_wanted() || logging.awaits_data || logging.log().is_some_and(DiskLog::has_base) {
            return Ok(());
        }
        self.disk.logging.abandon();
        self.disk.logging.rewrites.begin();
        let result = self.prepare_rewrite().and_then(|draft| {
            let offset = self.snapshot_now(draft.writer())?.1.offset;
            let logging = &mut self.disk.logging;
            let log = logging.log.as_mut().expect("the rewrite has started a log");
            log.offer_base(draft, offset, logging.redis_aof_bytes)?;
            log.sync_now()
        });
        let copy = result.as_ref().copied().map_err(|error| io::Error::other(error.to_string()));
        self.disk.logging.end_rewrite(copy);
        result
    }

    /// Syncs the log and turns it off.
    pub(super) fn close_log(&mut self) {
        let logging = &mut self.disk.logging;
        logging.collect(true);
        if let Some(Err(error)) = logging.log.as_mut().filter(|log| log.has_base()).map(DiskLog::close) {
            warn!("the end of the disk log is not safely on disk: {error}");
        }
        (logging.mode, logging.failure) = (Mode::Off, None);
        logging.abandon();
        logging.update_gate();
    }
}
