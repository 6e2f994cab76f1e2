//! The end of the file that a restored store starts from.

use std::io::ErrorKind;

use crate::failover::launch::SEED_FILE;
use crate::server::Server;

impl Server {
    /// Left in place, it would fill a volume; and with no volume, a crash would bring back the data of its day.
    pub(super) fn discard_seed(&self) {
        match std::fs::remove_file(self.config.dir.join(SEED_FILE)) {
            Ok(()) => tracing::info!("removed {SEED_FILE}, which is no longer needed"),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => tracing::warn!("cannot remove {SEED_FILE}: {error}"),
        }
    }
}
