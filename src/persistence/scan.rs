//! Finding where a stored chain ends, and telling a torn tail from damage.
//!
//! A killed process leaves at most a last write cut short. A power cut can also leave any of the unsynced blocks
//! out, so sound records after a flaw prove nothing by themselves. A flaw is damage if a later record was written
//! under the boot that is still running, or says that bytes beyond the flaw had been synced.

use std::fmt;
use std::path::PathBuf;

use super::LoadError;
use super::folder::{Folder, at};
use super::manifest::{Base, Name, SegmentId};
use super::record::{Checkpoint, Context, Flaw, Kind, Records, any_header};
use super::segment::Segment;

/// The sound part of a chain.
pub struct Scan {
    /// Each ends on a whole batch at its `size`.
    pub segments: Vec<Segment>,
    pub offset: u64,
    /// The offset up to which the stream is known to have been synced.
    pub synced: u64,
    pub context: Context,
    pub tear: Option<Tear>,
    /// Whether everything ever acknowledged from this data is here.
    pub whole: bool,
}

/// The start of what a crash left unfinished.
#[derive(Debug, Clone)]
pub struct Tear {
    pub path: PathBuf,
    pub position: u64,
    pub flaw: Flaw,
    id: SegmentId,
}

impl fmt::Display for Tear {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} has a torn tail at byte {}: {}", self.path.display(), self.position, self.flaw)
    }
}

impl Scan {
    /// Checks every record that follows `base`. Changes nothing on disk.
    pub fn run(folder: &dyn Folder, base: &Base, boot_id: Option<&str>) -> Result<Scan, LoadError> {
        let mut indexes: Vec<u64> = (folder.list()?.iter())
            .filter_map(|name| match Name::parse(name).filter(|name| base.needs(*name))? {
                Name::Segment { index, .. } => Some(index),
                Name::Base(_) => None,
            })
            .collect();
        indexes.sort_unstable();
        let id = |index| SegmentId { index, ..base.segment };

        let mut scan = Scan {
            segments: Vec::new(),
            offset: 0,
            synced: base.offset,
            context: Context::default(),
            tear: None,
            whole: false,
        };
        for index in base.segment.index..=indexes.last().copied().unwrap_or(base.segment.index) {
            let path = folder.path(&id(index).name());
            let flaw = match indexes.binary_search(&index) {
                Ok(_) => scan.read_segment(folder, id(index))?,
                Err(_) => Some((0, Flaw::Gap)),
            };
            if let Some((position, flaw)) = flaw {
                scan.tear = Some(Tear { path, position, flaw, id: id(index) });
                break;
            }
        }

        let same_boot = boot_id.is_some() && scan.context.boot_id.as_deref() == boot_id;
        // All up to the base's offset was synced before the manifest named it.
        let reaches_base =
            scan.segments.first().is_some_and(|first| (first.start..=scan.offset).contains(&base.offset));
        if let Some(tear) = &scan.tear {
            let mut damaged = !reaches_base;
            for &index in indexes.iter().filter(|index| **index >= tear.id.index) {
                let from = if index == tear.id.index { tear.position + 1 } else { 0 };
                let file = folder.open(&id(index).name())?;
                damaged =
                    damaged || any_header(file, id(index), from, |later| same_boot || later.synced > scan.offset)?;
            }
            if damaged {
                return Err(LoadError::damaged(&tear.path, tear.position, tear.flaw));
            }
        } else if !reaches_base {
            let last = scan.segments.last().expect("a segment without a flaw is kept");
            return Err(LoadError::damaged(&last.path, last.size, Flaw::Gap));
        }

        // Without a reboot, only a write cut short is a crash's doing; other flaws may have hit acknowledged bytes.
        let unexplained = same_boot && scan.tear.as_ref().is_some_and(|tear| tear.flaw != Flaw::Truncated);
        let Context { intact, closed, syncs_always, .. } = scan.context;
        scan.whole = intact && !unexplained && (closed || syncs_always || same_boot);
        Ok(scan)
    }

    /// Takes in a segment's whole batches, and returns its first flaw with the position.
    fn read_segment(&mut self, folder: &dyn Folder, id: SegmentId) -> Result<Option<(u64, Flaw)>, LoadError> {
        let (file, path) = (folder.open(&id.name())?, folder.path(&id.name()));
        let mut records = Records::new(file.clone(), id, 0);
        let mut segment: Option<Segment> = None;
        let (mut offset, mut context, mut sound_bytes) = (self.offset, None, 0);
        let flaw = loop {
            let position = records.position;
            let header = match records.read().map_err(at(&path))? {
                Ok(Some(header)) => header,
                Ok(None) if records.position == sound_bytes => break None,
                Ok(None) => break Some((records.position, Flaw::Truncated)),
                Err(flaw) => break Some((records.position, flaw)),
            };
            match (header.kind, &mut segment) {
                (Kind::Stream, None) => break Some((position, Flaw::Gap)),
                (Kind::Stream, Some(segment)) => {
                    segment.mark(offset, position);
                    offset = offset.saturating_add(records.payload.len() as u64);
                }
                (Kind::Context, _) => {
                    let checkpoint: Checkpoint = serde_json::from_slice(&records.payload)
                        .map_err(|error| LoadError::damaged(&path, position, error))?;
                    if checkpoint.offset > i64::MAX as u64 {
                        return Err(LoadError::damaged(&path, position, "its offset is out of range"));
                    }
                    if checkpoint.offset != offset && (segment.is_some() || !self.segments.is_empty()) {
                        break Some((position, Flaw::Gap));
                    }
                    (offset, context) = (checkpoint.offset, Some(checkpoint.context));
                    segment.get_or_insert_with(|| Segment::new(id, file.clone(), path.clone(), offset));
                }
            }
            self.synced = self.synced.max(header.synced);
            if header.ends_batch {
                (self.offset, sound_bytes) = (offset, records.position);
                if let Some(context) = context.take() {
                    self.context = context;
                }
            }
        };
        if let Some(mut segment) = segment.filter(|_| sound_bytes > 0) {
            segment.shorten(sound_bytes);
            self.segments.push(segment);
        }
        Ok(flaw)
    }
}
