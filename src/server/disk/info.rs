//! The persistence section of `INFO`.

use std::fmt::{Display, Write};
use std::time::Duration;

use crate::persistence::DiskLog;
use crate::server::Server;

impl Server {
    pub(in crate::server) fn persistence_info(&self, out: &mut String) {
        let mut field = |name: &str, value: &dyn Display| _ = write!(out, "{name}:{value}\r\n");
        let status = |is_ok: bool| if is_ok { "ok" } else { "err" };
        let seconds = |duration: Option<Duration>| duration.map_or(-1, |duration| duration.as_secs() as i64);
        let (saving, logging) = (&self.disk.saving, &self.disk.logging);
        let (saves, rewrites) = (&saving.attempts, &logging.rewrites);

        field("loading", &u8::from(self.is_loading()));
        field("async_loading", &u8::from(self.is_loading_beside()));
        field("rdb_changes_since_last_save", &(self.context.dirty - saving.saved_changes));
        field("rdb_bgsave_in_progress", &u8::from(saves.is_running() || saves.is_scheduled));
        field("rdb_last_save_time", &saving.last_save);
        field("rdb_last_bgsave_status", &status(saving.failure.is_none()));
        field("rdb_last_bgsave_time_sec", &seconds(saves.last_duration));
        field("rdb_current_bgsave_time_sec", &seconds(saves.running_since.map(|since| since.elapsed())));
        field("rdb_saves", &saves.successes);
        field("aof_enabled", &u8::from(self.config.appendonly));
        field("aof_rewrite_in_progress", &u8::from(rewrites.is_running()));
        field("aof_rewrite_scheduled", &u8::from(rewrites.is_scheduled));
        field("aof_last_rewrite_time_sec", &seconds(rewrites.last_duration));
        field("aof_current_rewrite_time_sec", &seconds(rewrites.running_since.map(|since| since.elapsed())));
        field("aof_last_bgrewrite_status", &status(rewrites.failures_in_a_row == 0));
        field("aof_rewrites", &rewrites.successes);
        field("aof_rewrites_consecutive_failures", &rewrites.failures_in_a_row);
        field("aof_last_write_status", &status(logging.refusal.is_none()));
        if let Some(synced) = self.disk.synced_offset() {
            let log = logging.log();
            field("aof_current_size", &log.map_or(0, DiskLog::total_bytes));
            field("aof_base_size", &log.map_or(0, DiskLog::base_bytes));
            field("aof_buffer_length", &log.map_or(0, DiskLog::unwritten_bytes));
            field("aof_pending_bio_fsync", &u8::from(log.is_some_and(DiskLog::is_job_running)));
            field("aof_unsynced_bytes", &(self.replication.log.offset() - synced));
        }
    }
}
