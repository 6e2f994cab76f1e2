//! Appending one unbroken stretch of the stream to a run of segments.

use std::io;
use std::sync::Arc;

use super::folder::{Folder, at};
use super::manifest::SegmentId;
use super::record::{Checkpoint, Context, HEADER_BYTES, Header, Kind, MAX_PAYLOAD_BYTES, PREAMBLE};
use super::segment::Segment;

const IDLE_BUFFER_BYTES: usize = 16 * 1024;

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    /// A segment takes no new batch past this size.
    pub segment_bytes: u64,
    /// Disk space set aside ahead of the writes, renewed when half is used. When that fails the server refuses new
    /// writes, and those it has already executed still fit.
    pub reserve_bytes: u64,
    /// What may wait in memory for a disk that takes no more. Past it the chain is broken.
    pub unwritten_bytes: usize,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits { segment_bytes: 64 << 20, reserve_bytes: 4 << 20, unwritten_bytes: 64 << 20 }
    }
}

/// A place between two batches. Batches are counted because some hold only a context and leave the offset alone.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Point {
    pub batch: u64,
    pub offset: u64,
}

/// Always `synced <= written <= appended`.
pub struct Chain {
    folder: Arc<dyn Folder>,
    limits: Limits,
    /// Oldest first; never empty.
    pub segments: Vec<Segment>,
    pub context: Context,
    pub appended: Point,
    pub written: Point,
    pub synced: Point,
    /// Records that belong at the end of the last segment.
    unwritten: Vec<u8>,
    reserved_until: u64,
    /// The disk is full or failing. This passes when [`Chain::retry`] succeeds.
    pub stall: Option<String>,
    /// Bytes were lost. Nothing more is appended, and only a new chain helps.
    pub breakage: Option<String>,
}

impl Chain {
    /// Continues `segments`, which are durable up to their end at `offset`.
    pub fn new(folder: Arc<dyn Folder>, limits: Limits, segments: Vec<Segment>, offset: u64) -> Chain {
        let point = Point { batch: 0, offset };
        Chain {
            folder,
            limits,
            segments,
            context: Context::default(),
            appended: point,
            written: point,
            synced: point,
            unwritten: Vec::new(),
            reserved_until: 0,
            stall: None,
            breakage: None,
        }
    }

    pub fn create_segment(folder: &dyn Folder, id: SegmentId, start: u64) -> io::Result<Segment> {
        Ok(Segment::new(id, folder.create(&id.name())?, folder.path(&id.name()), start))
    }

    pub fn last(&self) -> &Segment {
        self.segments.last().expect("a chain has a segment")
    }

    fn last_mut(&mut self) -> &mut Segment {
        self.segments.last_mut().expect("a chain has a segment")
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.unwritten.len()
    }

    /// Appends one batch: a new context, stream bytes that end on a whole command, or both.
    pub fn append<'a>(&mut self, context: Option<Context>, stream: impl IntoIterator<Item = &'a [u8]>) {
        if self.breakage.is_some() {
            return;
        }
        let mut open = None;
        if let Some(context) = context {
            if self.last().size == 0 && self.unwritten.is_empty() {
                self.unwritten.extend(PREAMBLE);
            }
            open = Some((Kind::Context, self.begin_record()));
            let checkpoint = Checkpoint { offset: self.appended.offset, context };
            serde_json::to_writer(&mut self.unwritten, &checkpoint).expect("a context is plain data");
            self.context = checkpoint.context;
        }
        for mut bytes in stream {
            while !bytes.is_empty() {
                let room = match open {
                    Some((Kind::Stream, start)) => start + HEADER_BYTES + MAX_PAYLOAD_BYTES - self.unwritten.len(),
                    _ => 0,
                };
                if room == 0 {
                    if open.is_some_and(|record| !self.end_record(record, false)) {
                        return;
                    }
                    open = Some((Kind::Stream, self.begin_record()));
                    continue;
                }
                let (taken, rest) = bytes.split_at(room.min(bytes.len()));
                self.unwritten.extend_from_slice(taken);
                self.appended.offset += taken.len() as u64;
                bytes = rest;
            }
        }
        if open.is_some_and(|record| self.end_record(record, true)) {
            self.appended.batch += 1;
            self.settle();
        }
    }

    fn begin_record(&mut self) -> usize {
        let (start, offset) = (self.unwritten.len(), self.appended.offset);
        let segment = self.last_mut();
        segment.mark(offset, segment.size + start as u64);
        self.unwritten.extend([0; HEADER_BYTES]);
        start
    }

    /// Seals and writes the record that begins at `start` of `unwritten`. Tells whether the chain is still unbroken.
    fn end_record(&mut self, (kind, start): (Kind, usize), ends_batch: bool) -> bool {
        let (id, position) = (self.last().id, self.last().size + start as u64);
        Header { kind, ends_batch, synced: self.synced.offset }.seal(&mut self.unwritten[start..], id, position);
        self.write();
        if self.unwritten.len() > self.limits.unwritten_bytes {
            self.breakage = self.stall.clone();
            self.unwritten = Vec::new();
        }
        self.breakage.is_none()
    }

    /// Writes what the disk will take. The rest follows later at the very next byte, so a short write does no harm.
    fn write(&mut self) {
        let segment = self.segments.last_mut().expect("a chain has a segment");
        let mut done = 0;
        while done < self.unwritten.len() {
            let error = match segment.file.write_at(&self.unwritten[done..], segment.size) {
                Ok(0) => io::ErrorKind::WriteZero.into(),
                Ok(count) => {
                    done += count;
                    segment.size += count as u64;
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => error,
            };
            self.stall = Some(at(&segment.path)(error).to_string());
            break;
        }
        self.unwritten.drain(..done);
    }

    /// Takes note of a completed write and gets ready for the next.
    fn settle(&mut self) {
        if !self.unwritten.is_empty() {
            return;
        }
        self.written = self.appended;
        if self.stall.is_some() {
            return;
        }
        let segment = self.last();
        if segment.size + self.limits.reserve_bytes / 2 > self.reserved_until {
            match segment.file.reserve(segment.size, self.limits.reserve_bytes).map_err(at(&segment.path)) {
                Ok(()) => self.reserved_until = segment.size + self.limits.reserve_bytes,
                Err(error) => self.stall = Some(error.to_string()),
            }
        }
    }

    /// Tries a stalled disk again, and gives back the memory that a stall or a large write has taken.
    pub fn retry(&mut self) {
        if self.breakage.is_none() && self.stall.take().is_some() {
            self.write();
            self.settle();
        }
        if self.unwritten.is_empty() {
            self.unwritten.shrink_to(IDLE_BUFFER_BYTES);
        }
    }

    pub fn is_segment_full(&self) -> bool {
        self.last().size >= self.limits.segment_bytes
    }

    /// Goes on in a new segment if that is possible now, and tells whether it was.
    pub fn rotate(&mut self) -> bool {
        if !self.unwritten.is_empty() || self.breakage.is_some() {
            return false;
        }
        let id = SegmentId { index: self.last().id.index + 1, ..self.last().id };
        let Ok(segment) = Chain::create_segment(&*self.folder, id, self.appended.offset) else { return false };
        self.release_reserve();
        self.segments.push(segment);
        self.append(Some(self.context.clone()), []);
        true
    }

    pub fn release_reserve(&mut self) {
        // Failing costs only the space, until the segment is removed.
        let _ = self.last().file.truncate(self.last().size);
        self.reserved_until = 0;
    }
}
