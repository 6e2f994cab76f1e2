//! Loading the data at start-up, from the disk log, a snapshot or Redis's append-only files.

use std::fs;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context as _, Result, anyhow, bail, ensure};
use tracing::{error, info, warn};

use super::later_dump::{self, Origin};
use crate::persistence::redis_aof::{self, AofFile, Found};
use crate::persistence::{Context, Directory, Draft, LoadError, LogFolder, StoredLog};
use crate::rdb::{self, Cause};
use crate::replication::{History, ReplicationId};
use crate::server::Server;
use crate::server::data::Dataset;

/// How much of a stream is applied between looks at the waiting clients.
const SLICE_BYTES: usize = 1 << 20;

/// What failover needs to know about the data found at start-up.
#[derive(Default)]
pub struct Recovered {
    /// As last given to [`super::Disk::set_label`].
    pub label: Vec<u8>,
    /// Whether the data holds everything that this member ever acknowledged.
    pub whole: bool,
}

pub(super) struct RedisAof {
    files: Vec<PathBuf>,
    pub bytes: u64,
}

impl Server {
    /// Loads the data and, if it is configured, turns the log on.
    pub(in crate::server) fn recover(&mut self) -> Result<()> {
        let began = Instant::now();
        if let Err(error) = Directory::open(&self.config.dir).and_then(|dir| Draft::remove_abandoned(&dir)) {
            warn!("cannot look for unfinished snapshots to remove: {error}");
        }
        let stored = match self.load() {
            Err(error) if self.disk.is_member && self.is_damage_to_log(&error) => {
                let aside = self.set_log_aside().context("cannot move the damaged disk log away")?;
                error!("{error:#}; starting empty, with the files moved to {}", aside.display());
                None
            }
            other => other?,
        };
        if self.keyspace.key_count() > 0 {
            info!("loaded {} keys in {:.3} s", self.keyspace.key_count(), began.elapsed().as_secs_f64());
        }
        self.disk.saving.saved_changes = self.context.dirty;
        if self.config.appendonly {
            self.open_log(stored).context("cannot open the disk log")?;
        }
        Ok(())
    }

    /// Loads the best source there is, and returns it if that was the log.
    fn load(&mut self) -> Result<Option<StoredLog>> {
        let (dump, log_path) = (self.dump_path(), self.log_folder_path());
        let has_dump = dump.try_exists().with_context(|| format!("cannot read {}", dump.display()))?;
        let has_log_folder = log_path.try_exists().with_context(|| format!("cannot read {}", log_path.display()))?;
        if has_dump && !self.config.appendonly {
            let log = LogFolder::seems_used(&log_path).then_some(log_path);
            for other in log.into_iter().chain(self.redis_aof().ok().and_then(|mut aof| aof.files.pop())) {
                warn!("{} is not loaded, because appendonly is no and there is {}", other.display(), dump.display());
            }
            return self.load_dump(&dump).map(|()| None);
        }

        let folder = has_log_folder.then(|| self.log_folder()).transpose()?;
        let manifest = folder.as_ref().map(|folder| folder.manifest()).transpose()?.unwrap_or_default();
        let aof = self.redis_aof()?;
        let is_aof_new = !aof.files.is_empty() && aof.bytes != manifest.redis_aof_bytes;
        self.disk.logging.redis_aof_bytes = aof.bytes;
        if let Some((folder, base)) = folder.zip(manifest.base) {
            ensure!(
                !is_aof_new,
                "Redis's append-only files, such as {}, have changed since the disk log in {} took over from them; \
                 move the one that is outdated away",
                aof.files[0].display(),
                log_path.display()
            );
            info!("loading the disk log in {}", log_path.display());
            let stored = folder.inspect(base, self.disk.logging.boot_id.as_deref())?;
            // A log that was not closed may lack the last moments, which a snapshot of the same run can have.
            let end = if stored.context().closed { stored.end_offset() } else { u64::MAX };
            let is_other_data = |dump: &Origin| history(stored.context()).is_some_and(|own| !dump.is_within(&own, end));
            let files = fs::read_dir(&log_path)?.flatten().map(|file| file.path());
            self.refuse_later_dump(&log_path, files.filter(|file| file.extension().is_some()), is_other_data)?;
            self.load_log(&stored)?;
            return Ok(Some(stored));
        }
        if is_aof_new {
            // Redis saves a last snapshot of the same data when it stops.
            self.refuse_later_dump(&aof.files[0], aof.files.clone(), |dump| dump.is_replistore)?;
            self.load_redis_aof(&aof.files)?;
        } else if has_dump {
            self.load_dump(&dump)?;
        }
        Ok(None)
    }

    /// Fails if `dump.rdb` is of other data than the log at `log`, and later than its `files`. A member's log counts
    /// whatever else there is, since only that has its lineage.
    fn refuse_later_dump(
        &self,
        log: &Path,
        files: impl IntoIterator<Item = PathBuf>,
        is_other_data: impl Fn(&Origin) -> bool,
    ) -> Result<()> {
        let dump = self.dump_path();
        ensure!(
            self.disk.is_member || !later_dump::saved_after(&dump, files).is_some_and(|origin| is_other_data(&origin)),
            "{} was saved after {} was last written, by a server that did not keep that log; move the one that is \
             outdated away",
            dump.display(),
            log.display()
        );
        Ok(())
    }

    pub(super) fn dump_path(&self) -> PathBuf {
        self.config.dir.join(&self.config.dbfilename)
    }

    pub(super) fn redis_aof(&self) -> Result<RedisAof, LoadError> {
        let files = redis_aof::find(&self.config.dir, &self.config.appenddirname, &self.config.appendfilename)?;
        let bytes = files.iter().map(|file| Ok(fs::metadata(file)?.len())).sum::<io::Result<u64>>()?;
        Ok(RedisAof { files, bytes })
    }

    fn read_rdb(&mut self, input: impl BufRead, path: &Path) -> Result<Dataset> {
        self.read_dataset(input).map_err(|error| match error.downcast_ref::<rdb::Error>() {
            // These may be sound files that another program or version can read.
            None | Some(rdb::Error { cause: Cause::Io(_) | Cause::Version(_) | Cause::Module(_), .. }) => {
                error.context(format!("cannot load {}", path.display()))
            }
            Some(rdb::Error { position, cause }) => LoadError::damaged(path, *position, cause).into(),
        })
    }

    fn read_dump(&mut self, path: &Path) -> Result<Dataset> {
        let file = fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        self.read_rdb(BufReader::with_capacity(256 << 10, file), path)
    }

    fn load_dump(&mut self, path: &Path) -> Result<()> {
        info!("loading {}", path.display());
        let dataset = self.read_dump(path)?;
        let installed = match dataset.position() {
            Some(position) => self.install(dataset, History::new(position.id), position.offset),
            None => self.replace_data(dataset),
        };
        installed.with_context(|| format!("cannot load {}", path.display()))
    }

    fn accept_tear(&self, tear: impl std::fmt::Display) -> Result<()> {
        ensure!(self.config.aof_load_truncated, "{tear}; set aof-load-truncated to yes to load all before it");
        warn!("{tear}; the unfinished writes there are dropped");
        Ok(())
    }

    fn load_log(&mut self, stored: &StoredLog) -> Result<()> {
        stored.tear().map(|tear| self.accept_tear(tear)).transpose()?;
        let (snapshot, path) = stored.snapshot()?;
        let history = history(stored.context()).context("the disk log holds an invalid replication ID")?;
        let dataset = match self.read_rdb(snapshot, &path) {
            // One changed byte can read as a module, a later version or one database too many.
            Err(error) if !error.is::<LoadError>() && !rdb::Checksum::of(stored.snapshot()?.0)?.holds() => {
                bail!(LoadError::damaged(&path, 0, "its checksum does not match"))
            }
            other => other?,
        };
        let installed = self.install(dataset, history, stored.snapshot_offset());
        installed.with_context(|| format!("cannot load {}", path.display()))?;

        let (mut stream, mut pending) = (stored.stream(), Vec::new());
        loop {
            let count = stream.by_ref().take(SLICE_BYTES as u64).read_to_end(&mut pending)?;
            let place = self.log_folder_path();
            let used = self.replay(&pending).map_err(|error| anyhow!("cannot load {}: {error}", place.display()))?;
            pending.drain(..used);
            self.breathe();
            if count == 0 {
                ensure!(pending.is_empty(), "the disk log in {} ends inside a command", place.display());
                break;
            }
        }

        self.disk.recovered = Recovered { label: stored.context().label.clone(), whole: stored.is_whole() };
        self.disk.logging.set_label(stored.context().label.clone(), stored.is_whole());
        self.disk.logging.owns_stored_log = true;
        Ok(())
    }

    /// Keeps memory bounded and clients answered during a long replay.
    fn breathe(&mut self) {
        self.trim_stream();
        self.collect_garbage();
        self.serve_while_busy();
    }

    fn load_redis_aof(&mut self, files: &[PathBuf]) -> Result<()> {
        let (mut commands, mut slice_bytes) = (Vec::new(), 0);
        for (index, path) in files.iter().enumerate() {
            info!("loading Redis's append-only file {}", path.display());
            let mut file = AofFile::open(path)?;
            if let Some(dataset) = file.read_preamble(|input| self.read_rdb(input, path))? {
                ensure!(index == 0, "cannot load {}: only the first file may hold a snapshot", path.display());
                self.replace_data(dataset?).with_context(|| format!("cannot load {}", path.display()))?;
            }
            self.replication.stream_db = 0;
            loop {
                let (found, position) = (file.read(&mut commands)?, file.start());
                match found {
                    Found::Commands => {}
                    Found::End => break,
                    Found::TornTail if index + 1 < files.len() => {
                        bail!(LoadError::damaged(path, position, "it ends inside a command, and is not the last file"))
                    }
                    Found::TornTail => {
                        return self.accept_tear(format!("{} has a torn tail at byte {position}", path.display()));
                    }
                }
                let failed = |error| anyhow!("cannot load {} at byte {position}: {error}", path.display());
                let used = self.replay(&commands).map_err(failed)?;
                ensure!(used == commands.len(), failed("the command is malformed".into()));
                slice_bytes += used;
                if slice_bytes >= SLICE_BYTES {
                    slice_bytes = 0;
                    self.breathe();
                }
            }
        }
        Ok(())
    }

    /// Damage shows before any data is installed, so the server is still empty then.
    fn is_damage_to_log(&self, error: &anyhow::Error) -> bool {
        matches!(error.downcast_ref(), Some(LoadError::Damaged { path, .. }) if path.starts_with(self.log_folder_path()))
    }

    fn set_log_aside(&mut self) -> io::Result<PathBuf> {
        let path = self.log_folder_path();
        let aside = path.with_added_extension("damaged");
        // Copies must not pile up until they fill the volume.
        if aside.exists() {
            fs::remove_dir_all(&aside)?;
        }
        fs::rename(path, &aside)?;
        self.disk.logging.folder = None;
        Ok(aside)
    }

    /// `DEBUG RELOAD`: saves the data and loads it again.
    pub(in crate::server) fn debug_reload(&mut self) -> Result<(), String> {
        // The data would be half loaded, or ahead of the offset that the file claims.
        if self.busy.is_some() || !self.context.effects.is_empty() {
            return Err("ERR cannot reload while loading, or after a write in the same transaction".into());
        }
        let saved = self.save_now().map_err(anyhow::Error::from);
        let loaded = saved.and_then(|()| self.read_dump(&self.dump_path())).and_then(|data| self.replace_data(data));
        loaded.map_err(|error| format!("ERR cannot reload: {error:#}"))
    }
}

fn history(context: &Context) -> Option<History> {
    let id = |text: &str| ReplicationId::parse(text.as_bytes());
    let previous = match &context.previous {
        Some((previous, offset)) => Some((id(previous)?, *offset)),
        None => None,
    };
    Some(History { id: id(&context.replication_id)?, previous })
}
