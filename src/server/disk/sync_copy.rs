//! Keeping the snapshot of a full sync as it arrives, as the disk log's base. That saves writing the same data again.
//!
//! It does not serve as `dump.rdb`, since it may be in a dialect that only its sender's kind of server loads.

use std::io::{self, BufWriter, Write};

use tracing::warn;

use crate::persistence::{Cursor, Draft};
use crate::server::Server;

/// A copy of an arriving snapshot. It never fails the sync: after an error it takes bytes and keeps none.
pub struct SyncCopy {
    file: io::Result<(Draft, BufWriter<Cursor>)>,
}

impl Write for SyncCopy {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Ok(Err(error)) = self.file.as_mut().map(|(_, writer)| writer.write_all(bytes)) {
            self.file = Err(error);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl SyncCopy {
    fn finish(self) -> Option<Draft> {
        let finished = self.file.and_then(|(draft, mut writer)| writer.flush().map(|()| draft));
        finished.inspect_err(|error| warn!("cannot keep the primary's snapshot on disk: {error}")).ok()
    }
}

impl Server {
    /// Where to copy a full sync's RDB, if the log is on.
    pub(in crate::server) fn copy_of_sync(&mut self) -> Option<SyncCopy> {
        let draft = self.disk.logging.is_wanted().then(|| self.log_folder()?.draft())?;
        let file = draft.map(|draft| {
            let writer = BufWriter::with_capacity(256 << 10, draft.writer());
            (draft, writer)
        });
        Some(SyncCopy { file })
    }

    /// To be called once the data, the history and the offset have been replaced, before any more is applied.
    pub(in crate::server) fn dataset_replaced(&mut self, copy: Option<SyncCopy>) {
        self.disk.saving.attempts.running_since = None;
        self.disk.saving.attempts.is_scheduled |= !self.config.save.is_empty();
        self.replication.has_own_writes = false;
        self.restart_log(copy.and_then(SyncCopy::finish));
    }

    /// To be called when a replica has given up its data or its history. The files stay until better data arrives.
    pub(in crate::server) fn dataset_dropped(&mut self) {
        self.disk.saving.attempts.running_since = None;
        self.disk.logging.forget_history();
        self.disk.logging.awaits_data = true;
    }
}
