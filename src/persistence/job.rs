//! The log's slow work, as values that another thread runs.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::chain::Point;
use super::draft::Draft;
use super::folder::{File, Folder, at};
use super::manifest::{self, Base, Manifest, Name, SegmentId};
use super::segment::Segment;

/// Makes what has been written durable, then perhaps switches to a new base. Jobs must run in the order made.
pub struct Job {
    pub(super) folder: Arc<dyn Folder>,
    pub(super) files: Vec<(Arc<dyn File>, PathBuf)>,
    /// Whether one of the files is new to the folder.
    pub(super) sync_folder: bool,
    pub(super) last: SegmentId,
    pub(super) point: Point,
    pub(super) commit: Option<Commit>,
}

pub(super) struct Commit {
    pub snapshot: Draft,
    pub base: Base,
    pub redis_aof_bytes: u64,
}

/// How a [`Job`] went, for [`super::DiskLog::finish`].
pub struct Outcome {
    pub(super) last: SegmentId,
    pub(super) synced: io::Result<Point>,
    pub(super) committed: Option<io::Result<Base>>,
}

impl Job {
    pub fn run(self) -> Outcome {
        let synced = (self.files.iter())
            .try_for_each(|(file, path)| file.sync().map_err(at(path)))
            .and_then(|()| if self.sync_folder { self.folder.sync() } else { Ok(()) });
        let committed = self.commit.map(|commit| match &synced {
            Ok(()) => commit.run(self.folder),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        });
        Outcome { last: self.last, synced: synced.map(|()| self.point), committed }
    }
}

impl Commit {
    fn run(self, folder: Arc<dyn Folder>) -> io::Result<Base> {
        // Drafted first: if there is no room for it, the snapshot is dropped and gives its own room back.
        let manifest = Manifest { base: Some(self.base), redis_aof_bytes: self.redis_aof_bytes }.draft(folder)?;
        self.snapshot.publish(&self.base.name())?;
        manifest.publish(manifest::NAME)?;
        Ok(self.base)
    }
}

/// Removes files that a durable manifest has left behind. It may run at any later time, on any thread: names only
/// ever rise, and it spares all from its own on.
pub struct Sweep {
    pub(super) folder: Arc<dyn Folder>,
    pub(super) base: u64,
    pub(super) first_kept: SegmentId,
    /// Closing the last handle of a removed file is the slow part, so it happens here.
    pub(super) _dropped: Vec<Segment>,
}

impl Sweep {
    pub fn run(self) -> io::Result<()> {
        for name in self.folder.list()? {
            let is_old = Name::parse(&name).is_some_and(|name| match name {
                Name::Base(number) => number < self.base,
                Name::Segment { chain, index } => (chain, index) < (self.first_kept.chain, self.first_kept.index),
            });
            if is_old {
                match self.folder.remove(&name) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    other => other?,
                }
            }
        }
        Ok(())
    }
}
