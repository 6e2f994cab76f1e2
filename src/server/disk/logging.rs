//! Running the disk log: turning it on and off, and what each turn and each tick do for it.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::warn;

use super::log_state::Mode;
use super::syncer::Syncer;
use crate::persistence::{Context, Directory, DiskLog, Limits, LogFolder, StoredLog};
use crate::server::Server;
use crate::server::config::AppendFsync;

impl Server {
    pub(super) fn log_folder_path(&self) -> PathBuf {
        self.config.dir.join(&self.config.appenddirname).join(self.log_folder_name())
    }

    fn log_folder_name(&self) -> String {
        format!("{}.replistore", self.config.appendfilename)
    }

    pub(super) fn log_folder(&mut self) -> io::Result<Arc<LogFolder>> {
        if self.disk.logging.syncer.is_none() {
            self.disk.logging.syncer = Some(Syncer::start(self.mailbox.clone())?);
        }
        let folder = match self.disk.logging.folder.clone() {
            Some(folder) => folder,
            None => {
                let parent = Directory::open(&self.config.dir)?.subfolder(&self.config.appenddirname)?;
                LogFolder::new(Arc::new(parent.subfolder(&self.log_folder_name())?.lock()?), Limits::default())?
            }
        };
        Ok(self.disk.logging.folder.insert(folder).clone())
    }

    fn syncs_always(&self) -> bool {
        self.disk.logging.mode == Mode::On && self.config.appendfsync == AppendFsync::Always
    }

    /// The context to store now.
    pub(super) fn take_context(&mut self) -> Context {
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
        self.disk.logging.start_job();
        self.disk.logging.update_gate();
    }

    pub(super) fn append_to_log(&mut self) {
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

    /// Syncs the log and turns it off. Returns the offset up to which it has kept its promise.
    pub(super) fn close_log(&mut self) -> u64 {
        let logging = &mut self.disk.logging;
        logging.collect(true);
        if let Some(Err(error)) = logging.log.as_mut().filter(|log| log.has_base()).map(DiskLog::close) {
            warn!("the end of the disk log is not safely on disk: {error}");
        }
        logging.update_gate();
        let stored = logging.safe_offset;
        (logging.mode, logging.failure) = (Mode::Off, None);
        logging.abandon();
        logging.update_gate();
        stored
    }
}
