//! Drives [`crate::persistence`] from the event loop.
//!
//! The data thread itself writes each turn's stream bytes, before any reply leaves: that costs one system call into the
//! page cache, and is what makes `kill -9` lose nothing. Whatever waits for the disk (syncing, publishing, removing)
//! runs on other threads, except when the server starts or stops, turns the log off, or is told to `SAVE`.

mod info;
mod later_dump;
mod log_state;
mod logging;
mod recovery;
mod rewriting;
mod saving;
mod sync_copy;
mod syncer;

use std::io;
use std::time::{Duration, Instant};

use tracing::warn;

use self::log_state::Logging;
pub use self::recovery::Recovered;
use self::saving::Saving;
pub use self::sync_copy::SyncCopy;
use super::{ClientKey, Server, background, shutdown};
use crate::commands::{Command, Error, Outcome, is};
use crate::persistence::StreamReader;

#[derive(Default)]
pub struct Disk {
    saving: Saving,
    logging: Logging,
    recovered: Recovered,
    is_member: bool,
}

impl Disk {
    /// The highest offset that may be acknowledged, to a client or to a primary.
    #[inline]
    pub fn safe_offset(&self) -> u64 {
        self.logging.safe_offset
    }

    /// The offset that would survive a power cut; `None` with the log off.
    pub fn synced_offset(&self) -> Option<u64> {
        self.logging.is_wanted().then(|| self.logging.log().map_or(0, |log| log.synced_offset()))
    }

    /// Syncs what has been written by the end of this turn, whatever `appendfsync` says.
    pub fn sync_soon(&mut self) {
        self.logging.is_sync_wanted = true;
    }

    /// The error that writes get because of the disk.
    #[inline]
    pub fn refusal(&self) -> Option<&str> {
        self.logging.refusal.as_deref().or(self.saving.refusal.as_deref())
    }

    /// Whether the stream after `offset` can be read from disk.
    pub fn holds(&self, offset: u64) -> bool {
        self.logging.log().is_some_and(|log| log.holds(offset))
    }

    /// The stream after `offset`, as far as it is on disk now.
    pub fn reader(&self, offset: u64) -> Option<StreamReader> {
        self.logging.log()?.reader(offset)
    }

    /// Has compaction keep the stream after `offset`, for a replica.
    pub fn keep_from(&mut self, offset: Option<u64>) {
        self.logging.keep_from = offset;
    }

    pub fn recovered(&self) -> &Recovered {
        &self.recovered
    }

    /// Stores failover's note together with this turn's data. `intact` says that the data holds everything this member
    /// has acknowledged.
    pub fn set_label(&mut self, label: Vec<u8>, intact: bool) {
        self.logging.set_label(label, intact);
    }

    /// Has recovery leave nothing for a person to decide: it moves a damaged log away and starts empty.
    pub fn recover_as_member(&mut self) {
        self.is_member = true;
    }
}

impl Server {
    pub(super) fn disk_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        let status = match (command.name, &args[1..]) {
            ("lastsave", _) => {
                self.clients[key].out.integer(self.disk.saving.last_save);
                return Ok(());
            }
            ("save", _) => self.save(),
            ("bgrewriteaof", _) => self.bgrewriteaof(),
            ("bgsave", []) => self.bgsave(),
            // Every snapshot waits its turn, so there is nothing more to ask for.
            ("bgsave", [option]) if is(option, "schedule") => self.bgsave(),
            _ => return Err(Error::SYNTAX),
        };
        self.clients[key].out.status(status?);
        Ok(())
    }

    pub(super) fn disk_tick(&mut self) {
        self.logging_tick();
        self.saving_tick();
    }

    /// Takes up changed directives.
    pub(super) fn configure_disk(&mut self) -> Result<(), String> {
        self.update_save_refusal();
        self.configure_log().map_err(|error| format!("cannot start the disk log: {error}"))
    }

    /// Makes everything durable before an exit. After an error, exiting would lose data; so the log stays on, unless
    /// the exit is forced.
    pub(super) fn close_disk(&mut self, options: shutdown::Options) -> io::Result<()> {
        let saves = options.save.unwrap_or(!self.config.save.is_empty() && !self.disk.logging.awaits_data);
        let result = self.secure_log().and_then(|()| if saves { self.save_now() } else { Ok(()) });
        if result.is_ok() || options.force {
            // A write that the disk has not taken must get no reply.
            self.disk.logging.safe_offset = self.close_log();
        }
        result
    }

    /// Runs `work` on a thread of its own, then `then` on the data thread.
    fn in_background<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
        then: impl FnOnce(&mut Server, io::Result<T>) + Send + Copy + 'static,
    ) {
        let mailbox = self.mailbox.clone();
        let spawned = background::spawn("disk", move || {
            let result = work();
            mailbox.send(move |server| then(server, result));
        });
        if let Err(error) = spawned {
            then(self, Err(error));
        }
    }

    /// Drops a file's last handle elsewhere, since freeing a large one takes a while.
    fn discard(&mut self, files: impl Send + 'static) {
        self.janitor.run(move || drop(files));
    }
}

/// The record of a background task that is tried again when it fails.
#[derive(Default)]
struct Attempts {
    running_since: Option<Instant>,
    /// Tells a running attempt from those that were given up.
    number: u64,
    is_scheduled: bool,
    last_duration: Option<Duration>,
    failures_in_a_row: u32,
    failed_at: Option<Instant>,
    successes: u64,
}

impl Attempts {
    fn is_running(&self) -> bool {
        self.running_since.is_some()
    }

    fn is_current(&self, number: u64) -> bool {
        self.is_running() && self.number == number
    }

    /// Whether the pause after a failure is over. It doubles from a second to about a minute.
    fn may_retry(&self) -> bool {
        let pause = Duration::from_millis(500 << self.failures_in_a_row.min(7));
        self.failed_at.is_none_or(|failed_at| failed_at.elapsed() >= pause)
    }

    /// Starts an attempt, in place of any that is running.
    fn begin(&mut self) -> u64 {
        (self.running_since, self.is_scheduled) = (Some(Instant::now()), false);
        self.number += 1;
        self.number
    }

    fn end(&mut self, what: &str, result: &io::Result<()>) {
        self.last_duration = self.running_since.take().map(|since| since.elapsed());
        match result {
            Ok(()) => (self.failures_in_a_row, self.failed_at, self.successes) = (0, None, self.successes + 1),
            Err(error) => {
                warn!("{what} failed: {error}");
                (self.failures_in_a_row, self.failed_at) = (self.failures_in_a_row + 1, Some(Instant::now()));
            }
        }
    }
}

/// A `MISCONF` reply, on one line whatever a path in `cause` holds.
fn misconf(problem: &str, cause: &dyn std::fmt::Display) -> String {
    format!("MISCONF {problem}: {cause}").replace(['\r', '\n'], " ")
}
