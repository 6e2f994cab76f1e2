//! A segment as known in memory, and reading the stream back out of a run of them.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::sync::Arc;

use super::folder::{Cursor, File, at};
use super::manifest::SegmentId;
use super::record::{Flaw, Kind, Records};

/// The most that a reader passes over to reach its offset, apart from one record.
const MARK_EVERY_BYTES: u64 = 256 << 10;

pub struct Segment {
    pub id: SegmentId,
    pub file: Arc<dyn File>,
    pub path: PathBuf,
    /// The stream offset before its first byte.
    pub start: u64,
    /// Bytes in the file.
    pub size: u64,
    /// The stream offset and file position of some of its records, rising.
    marks: Vec<(u64, u64)>,
}

impl Segment {
    pub fn new(id: SegmentId, file: Arc<dyn File>, path: PathBuf, start: u64) -> Segment {
        Segment { id, file, path, start, size: 0, marks: vec![(start, 0)] }
    }

    /// Notes that a record starts at `position`, with `offset` stream bytes before it.
    pub fn mark(&mut self, offset: u64, position: u64) {
        if self.marks.last().is_some_and(|(_, last)| position >= last + MARK_EVERY_BYTES) {
            self.marks.push((offset, position));
        }
    }

    /// Writes the records that may hold stream bytes past `offset` over themselves.
    pub fn write_again(&self, offset: u64) -> io::Result<()> {
        let position = self.marks.iter().rfind(|(marked, _)| *marked < offset).map_or(0, |(_, position)| *position);
        let records = Cursor::new(self.file.clone(), position).take(self.size - position);
        let mut records = BufReader::with_capacity(MARK_EVERY_BYTES as usize, records);
        io::copy(&mut records, &mut Cursor::new(self.file.clone(), position)).map(drop)
    }

    /// Forgets all from `size` on.
    pub fn shorten(&mut self, size: u64) {
        self.size = size;
        self.marks.retain(|(_, position)| *position < size);
    }
}

struct Piece {
    id: SegmentId,
    file: Arc<dyn File>,
    path: PathBuf,
    position: u64,
}

/// A range of the replication stream, checked as it is read. It keeps its files open, so compaction cannot cut it short.
pub struct StreamReader {
    /// The first is the one being read.
    pieces: VecDeque<Piece>,
    records: Option<Records>,
    /// How much of the current record's payload has been passed.
    consumed: usize,
    skip: u64,
    remaining: u64,
}

impl StreamReader {
    /// Reads the bytes after offset `from` up to offset `to`, if `segments` go back that far.
    pub(super) fn new(segments: &[Segment], from: u64, to: u64) -> Option<StreamReader> {
        let first = segments.iter().rposition(|segment| segment.start <= from)?;
        let &(marked, position) = segments[first].marks.iter().rfind(|(offset, _)| *offset <= from)?;
        let piece = |segment: &Segment| Piece {
            id: segment.id,
            file: segment.file.clone(),
            path: segment.path.clone(),
            position: 0,
        };
        let mut pieces: VecDeque<_> = segments[first..].iter().map(piece).collect();
        pieces[0].position = position;
        Some(StreamReader { pieces, records: None, consumed: 0, skip: from - marked, remaining: to.checked_sub(from)? })
    }

    fn unread(&self) -> &[u8] {
        let unread = self.records.as_ref().and_then(|records| records.payload.get(self.consumed..)).unwrap_or_default();
        &unread[..self.remaining.min(unread.len() as u64) as usize]
    }

    fn next_record(&mut self) -> io::Result<()> {
        let is_last = self.pieces.len() == 1;
        let piece = &mut self.pieces[0];
        let records = self.records.get_or_insert_with(|| Records::new(piece.file.clone(), piece.id, piece.position));
        piece.position = records.position;
        // Nothing of a payload is handed out unless it turns out to be sound stream bytes.
        self.consumed = usize::MAX;
        let flaw = match records.read().map_err(at(&piece.path))? {
            Ok(Some(header)) => {
                if header.kind == Kind::Stream {
                    self.consumed = self.skip.min(records.payload.len() as u64) as usize;
                    self.skip -= self.consumed as u64;
                }
                return Ok(());
            }
            Ok(None) if !is_last => {
                self.pieces.pop_front();
                self.records = None;
                return Ok(());
            }
            Ok(None) => Flaw::Gap,
            Err(flaw) => flaw,
        };
        Err(io::Error::new(io::ErrorKind::InvalidData, super::LoadError::damaged(&piece.path, piece.position, flaw)))
    }
}

impl BufRead for StreamReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.remaining > 0 && self.unread().is_empty() {
            self.next_record()?;
        }
        Ok(self.unread())
    }

    fn consume(&mut self, count: usize) {
        self.consumed += count;
        self.remaining -= count as u64;
    }
}

impl Read for StreamReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}
