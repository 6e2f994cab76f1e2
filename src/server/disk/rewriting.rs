//! Rewrites: taking a snapshot and making it the log's base.
//!
//! With a log running that is compaction; without one, a new chain starts first. A rewrite begins only at the end of a
//! turn, so that the chain reaches back to wherever the snapshot is taken.

use std::io;

use crate::persistence::{DiskLog, Draft};
use crate::server::Server;

/// A rewrite starts a segment, so that the earlier ones can go. One that keeps failing must not pile them up.
const ROTATING_ATTEMPTS: u32 = 3;

impl Server {
    pub(super) fn prepare_new_log(&mut self) -> io::Result<()> {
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

    /// Has a chain end at the current offset, and returns a file for its next base.
    fn prepare_rewrite(&mut self) -> io::Result<Draft> {
        let folder = self.log_folder()?;
        match &mut self.disk.logging.log {
            Some(_) if self.disk.logging.rewrites.failures_in_a_row >= ROTATING_ATTEMPTS => {}
            Some(log) => log.rotate(),
            None => self.start_chain()?,
        }
        folder.draft()
    }

    fn start_chain(&mut self) -> io::Result<()> {
        let log = self.log_folder()?.start(self.replication.offset(), self.take_context())?;
        self.disk.logging.log.insert(log).trouble().map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }

    pub(super) fn begin_rewrite(&mut self) {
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

    /// Starts the log afresh because it does not lead to the data, from a copy of the data if there is one.
    pub(in crate::server) fn restart_log(&mut self, copy: Option<Draft>) {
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

    /// Syncs the log. One that is on, and fails now or has no base yet, is written anew on this thread.
    pub(super) fn secure_log(&mut self) -> io::Result<()> {
        self.append_to_log();
        self.disk.logging.collect(true);
        self.disk.sync_soon();
        self.disk.logging.start_job();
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
}
