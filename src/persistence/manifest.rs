//! The one file that says which of the log's other files count, and what those are called.

use std::io::{self, Read};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::LoadError;
use super::draft::Draft;
use super::folder::{Cursor, Folder, at};

pub const NAME: &str = "manifest";
const MAGIC: &str = "replistore-manifest ";
const VERSION: u32 = 1;
const MAX_BYTES: u64 = 64 << 10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    /// `None` before the first base is complete, and after `dump.rdb` has superseded the log.
    pub base: Option<Base>,
    /// How large Redis's append-only files were when the log took over from them.
    pub redis_aof_bytes: u64,
}

/// A snapshot and the segments that continue it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Base {
    pub number: u64,
    /// The stream offset at which the snapshot was taken.
    pub offset: u64,
    pub size: u64,
    /// The segment that holds `offset`.
    pub segment: SegmentId,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct SegmentId {
    pub chain: u64,
    pub index: u64,
    /// Mixed into checksums, so that no stored value can pass for a record.
    pub salt: u32,
}

/// A file of the log. Chains and bases draw their numbers from one rising count.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Name {
    Base(u64),
    Segment { chain: u64, index: u64 },
}

impl Name {
    pub fn parse(name: &str) -> Option<Name> {
        // Small enough that counting on from it cannot overflow.
        let number = |digits: &str| digits.parse::<u64>().ok().filter(|number| *number < 1 << 62);
        let parsed = match name.strip_suffix(".rdb") {
            Some(digits) => Name::Base(number(digits)?),
            None => {
                let (chain, index) = name.strip_suffix(".log")?.split_once('-')?;
                Name::Segment { chain: number(chain)?, index: number(index)? }
            }
        };
        (parsed.to_string() == name).then_some(parsed)
    }

    pub fn number(self) -> u64 {
        let (Name::Base(number) | Name::Segment { chain: number, .. }) = self;
        number
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Name::Base(number) => write!(f, "{number:06}.rdb"),
            Name::Segment { chain, index } => write!(f, "{chain:06}-{index:06}.log"),
        }
    }
}

impl Base {
    pub fn name(&self) -> String {
        Name::Base(self.number).to_string()
    }

    /// Whether recovery from this base reads the file.
    pub fn needs(&self, name: Name) -> bool {
        match name {
            Name::Base(number) => number == self.number,
            Name::Segment { chain, index } => chain == self.segment.chain && index >= self.segment.index,
        }
    }
}

impl SegmentId {
    pub fn name(self) -> String {
        Name::Segment { chain: self.chain, index: self.index }.to_string()
    }
}

impl Manifest {
    pub fn read(folder: &dyn Folder) -> Result<Option<Manifest>, LoadError> {
        let file = match folder.open(NAME) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let path = folder.path(NAME);
        let mut bytes = Vec::new();
        Cursor::new(file, 0).take(MAX_BYTES).read_to_end(&mut bytes).map_err(at(&path))?;
        let text = String::from_utf8_lossy(&bytes);
        let damaged = |reason: &str| LoadError::damaged(&path, 0, reason);
        let (content, stored) = text.trim_end().rsplit_once('\n').ok_or_else(|| damaged("it is incomplete"))?;
        if stored != checksum(content) {
            return Err(damaged("its checksum does not match"));
        }
        let (first_line, body) = content.split_once('\n').unwrap_or((content, ""));
        match first_line.strip_prefix(MAGIC).and_then(|version| version.parse().ok()) {
            Some(VERSION) => serde_json::from_str(body).map(Some).map_err(|error| damaged(&error.to_string())),
            Some(version) => Err(LoadError::TooNew { path, version }),
            None => Err(damaged("it is not a manifest")),
        }
    }

    /// The manifest on disk, ready to be published as [`NAME`].
    pub fn draft(&self, folder: Arc<dyn Folder>) -> io::Result<Draft> {
        let content = format!("{MAGIC}{VERSION}\n{}", serde_json::to_string(self)?);
        Draft::holding(folder, format!("{content}\n{}\n", checksum(&content)).as_bytes())
    }
}

fn checksum(content: &str) -> String {
    format!("{:08x}", crc_fast::crc32_iscsi(content.as_bytes()))
}
