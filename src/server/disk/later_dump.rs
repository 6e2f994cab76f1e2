//! Noticing a `dump.rdb` that holds later data than the log which would be loaded in its place, and be saved over it.

use std::fs;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::rdb::{Reader, Record};
use crate::resp::number::parse_integer;

/// What a snapshot says about where it came from.
#[derive(Default)]
pub struct Origin {
    pub is_replistore: bool,
    /// Of the streams that its data is a point of.
    pub replication_ids: Vec<Vec<u8>>,
}

/// The origin of `dump`, if it was saved after each of `files` was last written.
pub fn saved_after(dump: &Path, files: impl IntoIterator<Item = PathBuf>) -> Option<Origin> {
    let modified = |path: &Path| fs::metadata(path).ok()?.modified().ok();
    let last_written = files.into_iter().filter_map(|file| modified(&file)).max()?;
    let mut reader = Reader::new(BufReader::new(fs::File::open(dump).ok()?)).ok()?;
    let (mut origin, mut unix_seconds) = (Origin::default(), None);
    while let Ok(Some(Record::Aux { key, value })) = reader.next_record() {
        match key {
            b"replistore-ver" => origin.is_replistore = true,
            b"repl-id" | b"replistore-previous-id" if origin.replication_ids.len() < 2 => {
                origin.replication_ids.push(value.to_vec())
            }
            b"ctime" => unix_seconds = parse_integer(value).and_then(|time| u64::try_from(time).ok()),
            _ => {}
        }
    }
    // The time inside is rounded down, and the file's own may be that of a copy.
    let taken_by = SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(unix_seconds? + 1))?;
    (taken_by.min(modified(dump)?) > last_written).then_some(origin)
}
