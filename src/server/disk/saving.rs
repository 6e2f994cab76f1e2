//! `dump.rdb`: `SAVE`, `BGSAVE` and the save points.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Instant, SystemTime};

use tracing::{info, warn};

use super::{Attempts, misconf};
use crate::persistence::{Directory, Draft};
use crate::server::Server;

const IN_PROGRESS: &str = "ERR Background save already in progress";

pub(super) struct Saving {
    pub attempts: Attempts,
    /// In Unix seconds.
    pub last_save: u64,
    last_save_at: Instant,
    /// The server's count of changes in the last saved snapshot.
    pub saved_changes: u64,
    /// Why the last background save failed, until a save succeeds.
    pub failure: Option<String>,
    pub refusal: Option<String>,
    /// The attempt whose file is in place, so that a slow one cannot overwrite a later one.
    published: Arc<Mutex<u64>>,
}

fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

impl Default for Saving {
    fn default() -> Saving {
        Saving {
            attempts: Attempts::default(),
            last_save: unix_seconds(),
            last_save_at: Instant::now(),
            saved_changes: 0,
            failure: None,
            refusal: None,
            published: Arc::default(),
        }
    }
}

/// A snapshot on its way to disk.
#[derive(Clone, Copy)]
struct Save {
    number: u64,
    changes: u64,
    /// The log, already off, that this snapshot outdates.
    outdates_log: Option<u64>,
}

impl Server {
    pub(super) fn save(&mut self) -> Result<&'static str, String> {
        if self.disk.saving.attempts.is_running() {
            return Err(IN_PROGRESS.into());
        }
        self.save_now().map(|()| "OK").map_err(|error| format!("ERR cannot save: {error}"))
    }

    pub(super) fn bgsave(&mut self) -> Result<&'static str, String> {
        if self.disk.saving.attempts.is_running() {
            return Err(IN_PROGRESS.into());
        }
        self.save_in_background();
        // Outside a transaction this is a point between units, so the rest of a pipeline can stay out of the file.
        if self.context.may_block {
            self.advance_snapshot();
        }
        Ok("Background saving started")
    }

    pub(super) fn saving_tick(&mut self) {
        if self.disk.logging.awaits_data {
            return;
        }
        let saving = &self.disk.saving;
        let (changes, elapsed) = (self.context.dirty - saving.saved_changes, saving.last_save_at.elapsed());
        let mut points = self.config.save.iter();
        // A failure refuses writes, so no further change would ever make a save due.
        let is_due = saving.refusal.is_some() || points.any(|point| changes >= point.changes && elapsed >= point.after);
        if !saving.attempts.is_running() && (saving.attempts.is_scheduled || (is_due && saving.attempts.may_retry())) {
            self.save_in_background();
        }
    }

    fn draft_dump(&self) -> io::Result<Draft> {
        Draft::new(Arc::new(Directory::open(&self.config.dir)?))
    }

    fn begin_save(&mut self) -> Save {
        let outdates_log = self.disk.logging.idle_log();
        Save { number: self.disk.saving.attempts.begin(), changes: self.context.dirty, outdates_log }
    }

    /// Saves on this thread, in place of any background save.
    pub(super) fn save_now(&mut self) -> io::Result<()> {
        let save = self.begin_save();
        let result = self.draft_dump().and_then(|draft| {
            self.snapshot_now(draft.writer())?;
            self.publisher(save, draft)()
        });
        self.end_save(save, &result);
        result
    }

    fn save_in_background(&mut self) {
        let save = self.begin_save();
        match self.draft_dump() {
            Ok(draft) => self.snapshot_into(draft.writer(), move |server, result| match result {
                Ok(_) => server.publish_in_background(save, draft),
                Err(error) => {
                    server.discard(draft);
                    server.end_background_save(save, Err(error));
                }
            }),
            Err(error) => self.end_background_save(save, Err(error)),
        }
    }

    fn publish_in_background(&mut self, save: Save, draft: Draft) {
        self.in_background(self.publisher(save, draft), move |server, result| server.end_background_save(save, result));
    }

    fn publisher(&self, save: Save, draft: Draft) -> impl FnOnce() -> io::Result<()> + Send + use<> {
        let (published, name) = (self.disk.saving.published.clone(), self.config.dbfilename.clone());
        move || {
            let mut published = published.lock().unwrap_or_else(PoisonError::into_inner);
            if *published < save.number {
                draft.publish(&name)?;
                *published = save.number;
            }
            Ok(())
        }
    }

    fn end_background_save(&mut self, save: Save, result: io::Result<()>) {
        if self.disk.saving.attempts.is_current(save.number) {
            self.disk.saving.failure = result.as_ref().err().map(io::Error::to_string);
            self.end_save(save, &result);
        }
    }

    fn end_save(&mut self, save: Save, result: &io::Result<()>) {
        let saving = &mut self.disk.saving;
        saving.attempts.end("saving the snapshot", result);
        if result.is_ok() {
            (saving.last_save, saving.last_save_at) = (unix_seconds(), Instant::now());
            (saving.saved_changes, saving.failure) = (save.changes, None);
            info!("saved {}", self.dump_path().display());
            if let Some(Err(error)) = save.outdates_log.map(|log| self.disk.logging.remove_idle_log(log)) {
                warn!("cannot remove the outdated disk log; `appendonly yes` would load it: {error}");
            }
        }
        self.update_save_refusal();
    }

    pub(super) fn update_save_refusal(&mut self) {
        const PROBLEM: &str = "Writes are refused until a snapshot can be saved (see stop-writes-on-bgsave-error)";
        let stops_writes = self.config.stop_writes_on_bgsave_error && !self.config.save.is_empty();
        let saving = &mut self.disk.saving;
        saving.refusal = saving.failure.as_ref().filter(|_| stops_writes).map(|cause| misconf(PROBLEM, cause));
    }
}
