//! Noticing a `dump.rdb` that holds later data than the log which would be loaded in its place, and be saved over it.

use std::fs;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::rdb::{Reader, Record};
use crate::replication::{History, ReplicationId};
use crate::resp::number::parse_integer;

/// What a snapshot says about where it came from.
#[derive(Default)]
pub struct Origin {
    pub is_replistore: bool,
    id: Option<ReplicationId>,
    previous_id: Option<ReplicationId>,
    offset: u64,
}

impl Origin {
    /// Whether its data is a state of this history, no later than `end`.
    pub fn is_within(&self, history: &History, end: u64) -> bool {
        self.offset <= end
            && [self.id, self.previous_id].into_iter().flatten().any(|id| history.contains(id, self.offset))
    }
}

/// The origin of `dump`, if it was saved after each of `files` was last written.
pub fn saved_after(dump: &Path, files: impl IntoIterator<Item = PathBuf>) -> Option<Origin> {
    let modified = |path: &Path| fs::metadata(path).ok()?.modified().ok();
    let last_written = files.into_iter().filter_map(|file| modified(&file)).max()?;
    let mut reader = Reader::new(BufReader::new(fs::File::open(dump).ok()?)).ok()?;
    let (mut origin, mut unix_seconds) = (Origin::default(), None);
    let number = |text: &[u8]| u64::try_from(parse_integer(text)?).ok();
    while let Ok(Some(Record::Aux { key, value })) = reader.next_record() {
        match key {
            b"replistore-ver" => origin.is_replistore = true,
            b"repl-id" => origin.id = ReplicationId::parse(value),
            b"replistore-previous-id" => origin.previous_id = ReplicationId::parse(value),
            b"repl-offset" => origin.offset = number(value).unwrap_or(0),
            b"ctime" => unix_seconds = number(value),
            _ => {}
        }
    }
    // The time inside is rounded down, and the file's own may be that of a copy.
    let taken_by = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(unix_seconds? + 1))?;
    (taken_by.min(modified(dump)?) > last_written).then_some(origin)
}
