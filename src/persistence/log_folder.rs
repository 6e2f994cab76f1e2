//! The folder of the disk log: reading back the log stored in it, and starting new ones.

use std::io::{self, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::LoadError;
use super::chain::{Chain, Limits};
use super::draft::{Draft, unpredictable};
use super::folder::{Cursor, Directory, Folder, at};
use super::log::DiskLog;
use super::manifest::{self, Base, Manifest, Name, SegmentId};
use super::record::Context;
use super::scan::{Scan, Tear};
use super::segment::StreamReader;

pub struct LogFolder {
    folder: Arc<dyn Folder>,
    limits: Limits,
    next_number: AtomicU64,
}

impl LogFolder {
    /// Takes over a folder that nobody else is using.
    pub fn new(folder: Arc<dyn Folder>, limits: Limits) -> io::Result<Arc<LogFolder>> {
        let names = folder.list()?;
        names.iter().filter(|name| Draft::is_draft(name)).try_for_each(|name| folder.remove(name))?;
        let highest = names.iter().filter_map(|name| Name::parse(name)).map(Name::number).max();
        Ok(Arc::new(LogFolder { folder, limits, next_number: AtomicU64::new(highest.unwrap_or(0) + 1) }))
    }

    /// Whether there is a log at `path`, without locking it.
    pub fn seems_used(path: &Path) -> bool {
        Directory::open(path)
            .is_ok_and(|folder| !matches!(Manifest::read(&folder), Ok(None | Some(Manifest { base: None, .. }))))
    }

    pub(super) fn folder(&self) -> Arc<dyn Folder> {
        self.folder.clone()
    }

    pub(super) fn next_number(&self) -> u64 {
        self.next_number.fetch_add(1, Ordering::Relaxed)
    }

    fn files(&self) -> io::Result<impl Iterator<Item = Name>> {
        Ok(self.folder.list()?.into_iter().filter_map(|name| Name::parse(&name)))
    }

    fn remove_all_but(&self, kept: impl Fn(Name) -> bool) -> io::Result<()> {
        self.files()?.filter(|name| !kept(*name)).try_for_each(|name| self.folder.remove(&name.to_string()))
    }

    pub fn manifest(&self) -> Result<Manifest, LoadError> {
        match Manifest::read(&*self.folder)? {
            Some(manifest) => Ok(manifest),
            None if self.files()?.next().is_none() => Ok(Manifest::default()),
            // One is written before any other file, so this is no crash's doing.
            None => Err(LoadError::damaged(self.folder.path(manifest::NAME), 0, "the file is missing")),
        }
    }

    /// Checks the log that continues `base`, and changes nothing.
    pub fn inspect(self: &Arc<Self>, base: Base, boot_id: Option<&str>) -> Result<StoredLog, LoadError> {
        if !self.files()?.any(|name| name == Name::Base(base.number)) {
            return Err(LoadError::damaged(self.folder.path(&base.name()), 0, "the file is missing"));
        }
        Ok(StoredLog { scan: Scan::run(&*self.folder, &base, boot_id)?, home: self.clone(), base })
    }

    /// Starts a log at `offset`. It replaces the stored one when it gets its base.
    pub fn start(self: &Arc<Self>, offset: u64, context: Context) -> io::Result<DiskLog> {
        if !self.folder.list()?.iter().any(|name| name == manifest::NAME) {
            Manifest::default().draft(self.folder())?.publish(manifest::NAME)?;
        }
        let id = SegmentId { chain: self.next_number(), index: 1, salt: unpredictable() as u32 };
        let segment = Chain::create_segment(&*self.folder, id, offset)?;
        let chain = Chain::new(self.folder(), self.limits, vec![segment], offset);
        Ok(DiskLog::new(self.clone(), chain, None, context))
    }

    /// A file for a snapshot that is to become a base.
    pub fn draft(&self) -> io::Result<Draft> {
        Draft::new(self.folder())
    }

    /// Removes the stored log, once its data is safe elsewhere. No log may be running.
    pub fn clear(&self, redis_aof_bytes: u64) -> io::Result<()> {
        Manifest { base: None, redis_aof_bytes }.draft(self.folder())?.publish(manifest::NAME)?;
        self.remove_all_but(|_| false)
    }
}

/// A log found on disk, whose segments have been checked.
pub struct StoredLog {
    home: Arc<LogFolder>,
    base: Base,
    scan: Scan,
}

impl StoredLog {
    /// The RDB file to load first, with its path.
    pub fn snapshot(&self) -> io::Result<(BufReader<Cursor>, PathBuf)> {
        let (folder, name) = (&self.home.folder, self.base.name());
        Ok((BufReader::with_capacity(256 << 10, Cursor::new(folder.open(&name)?, 0)), folder.path(&name)))
    }

    pub fn snapshot_offset(&self) -> u64 {
        self.base.offset
    }

    pub fn end_offset(&self) -> u64 {
        self.scan.offset
    }

    /// The commands to apply to the snapshot.
    pub fn stream(&self) -> StreamReader {
        StreamReader::new(&self.scan.segments, self.base.offset, self.scan.offset).expect("the scan reached the base")
    }

    /// The context at the end of the stream.
    pub fn context(&self) -> &Context {
        &self.scan.context
    }

    /// Whether everything ever acknowledged from this data is here.
    pub fn is_whole(&self) -> bool {
        self.scan.whole
    }

    pub fn tear(&self) -> Option<&Tear> {
        self.scan.tear.as_ref()
    }

    /// Cuts a torn tail, removes leftovers and goes on at the end of the stream.
    pub fn resume(self, context: Context) -> io::Result<DiskLog> {
        let StoredLog { home, base, scan } = self;
        // What a killed process had written, the manifest included, may not have reached the disk yet.
        home.folder.sync()?;
        let last = scan.segments.last().expect("the scan reached the base");
        let is_beyond = |name| matches!(name, Name::Segment { index, .. } if index > last.id.index);
        home.remove_all_but(|name| base.needs(name) && !is_beyond(name))?;
        // A removed segment must not come back behind new records.
        home.folder.sync()?;
        last.file.truncate(last.size)?;
        // A sync that failed has left its pages in the cache as if they were on disk, and no later one writes them.
        let first_in_doubt = scan.segments.iter().rposition(|segment| segment.start < scan.synced).unwrap_or(0);
        for segment in &scan.segments[first_in_doubt..] {
            match segment.write_again(scan.synced) {
                // Only a file system that copies on write needs room for this, and a full one must still be served.
                Err(error) if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) => {}
                other => other.map_err(at(&segment.path))?,
            }
        }
        scan.segments.iter().try_for_each(|segment| segment.file.sync().map_err(at(&segment.path)))?;
        let chain = Chain::new(home.folder(), home.limits, scan.segments, scan.offset);
        Ok(DiskLog::new(home, chain, Some(base), context))
    }
}
