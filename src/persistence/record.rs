//! The bytes of a segment: [`PREAMBLE`], then records.
//!
//! ```text
//! kind: u8 | ends batch: u8 | length: u32 | synced: u64 | payload CRC: u32 | header CRC: u32 | payload
//! ```
//!
//! Integers are little-endian. The header's checksum also covers the chain's salt, the segment's index and the
//! record's position, so a record is valid only where it was written and can be found again after a damaged one.

use std::io::{self, BufReader, Read};
use std::sync::Arc;

use crc_fast::crc32_iscsi;
use serde::{Deserialize, Serialize};

use super::folder::{Cursor, File};
use super::manifest::SegmentId;

pub const PREAMBLE: &[u8] = b"replistore-log 1\n";
pub const HEADER_BYTES: usize = 22;
pub const MAX_PAYLOAD_BYTES: usize = 1 << 20;
const READ_AHEAD_BYTES: usize = 128 << 10;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// Bytes of the replication stream.
    Stream = 0xF1,
    /// A [`Checkpoint`].
    Context = 0xF2,
}

/// What is true of the stream from some batch on.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Context {
    pub replication_id: String,
    /// The previous replication ID, and the offset at which it was left.
    pub previous: Option<(String, u64)>,
    /// Failover's own note about this data.
    pub label: Vec<u8>,
    /// Whether the data held all that this member had ever acknowledged when the context began.
    pub intact: bool,
    /// Whether bytes are synced before they are acknowledged, and not merely written.
    pub syncs_always: bool,
    pub boot_id: Option<String>,
    /// The server stopped here, with everything synced.
    pub closed: bool,
}

/// A context as stored, in JSON. Every segment starts with one.
#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    /// The stream offset at this record, which ties the segment to the one before.
    pub offset: u64,
    #[serde(flatten)]
    pub context: Context,
}

#[derive(Debug, Clone, Copy)]
pub struct Header {
    pub kind: Kind,
    /// A batch is the records of one append. Recovery takes it whole or not at all.
    pub ends_batch: bool,
    /// The stream offset known to be durable when this record was written.
    pub synced: u64,
}

fn header_checksum(fields: &[u8], segment: SegmentId, position: u64) -> [u8; 4] {
    let mut covered = [0; 38];
    covered[..4].copy_from_slice(&segment.salt.to_le_bytes());
    covered[4..12].copy_from_slice(&segment.index.to_le_bytes());
    covered[12..20].copy_from_slice(&position.to_le_bytes());
    covered[20..].copy_from_slice(fields);
    crc32_iscsi(&covered).to_le_bytes()
}

impl Header {
    /// Fills in the first [`HEADER_BYTES`] of `record`, the rest of which is its payload.
    pub fn seal(self, record: &mut [u8], segment: SegmentId, position: u64) {
        let (header, payload) = record.split_at_mut(HEADER_BYTES);
        assert!(payload.len() <= MAX_PAYLOAD_BYTES);
        header[..2].copy_from_slice(&[self.kind as u8, self.ends_batch.into()]);
        header[2..6].copy_from_slice(&(payload.len() as u32).to_le_bytes());
        header[6..14].copy_from_slice(&self.synced.to_le_bytes());
        header[14..18].copy_from_slice(&crc32_iscsi(payload).to_le_bytes());
        let checksum = header_checksum(&header[..18], segment, position);
        header[18..].copy_from_slice(&checksum);
    }

    /// The header with its payload's length and checksum, if `bytes` starts with one that was written here.
    fn parse(bytes: &[u8], segment: SegmentId, position: u64) -> Option<(Header, usize, u32)> {
        let kind = [Kind::Stream, Kind::Context].into_iter().find(|kind| bytes.first() == Some(&(*kind as u8)))?;
        let bytes: &[u8; HEADER_BYTES] = bytes.first_chunk()?;
        let length = u32::from_le_bytes(*bytes[2..].first_chunk()?) as usize;
        if length > MAX_PAYLOAD_BYTES || header_checksum(&bytes[..18], segment, position) != bytes[18..] {
            return None;
        }
        let header = Header { kind, ends_batch: bytes[1] == 1, synced: u64::from_le_bytes(*bytes[6..].first_chunk()?) };
        Some((header, length, u32::from_le_bytes(*bytes[14..].first_chunk()?)))
    }
}

/// What is wrong where a record should be.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Flaw {
    #[error("the file ends inside a write")]
    Truncated,
    #[error("a checksum does not match")]
    Corrupt,
    #[error("a part of the log is missing")]
    Gap,
}

/// Reads a segment's records in order.
pub struct Records {
    input: BufReader<Cursor>,
    segment: SegmentId,
    /// Of the next record.
    pub position: u64,
    /// Of the record read last.
    pub payload: Vec<u8>,
}

impl Records {
    /// Starts at a record, or at 0.
    pub fn new(file: Arc<dyn File>, segment: SegmentId, position: u64) -> Records {
        let input = BufReader::with_capacity(READ_AHEAD_BYTES, Cursor::new(file, position));
        Records { input, segment, position, payload: Vec::new() }
    }

    /// Reads `length` bytes into `payload`, and tells whether there were that many.
    fn fill(&mut self, length: usize) -> io::Result<bool> {
        self.payload.clear();
        Ok(self.input.by_ref().take(length as u64).read_to_end(&mut self.payload)? == length)
    }

    /// The next record, or `None` at the end of the file.
    pub fn read(&mut self) -> io::Result<Result<Option<Header>, Flaw>> {
        if self.position == 0 {
            if !self.fill(PREAMBLE.len())? {
                return Ok(Err(Flaw::Truncated));
            }
            if self.payload != PREAMBLE {
                return Ok(Err(Flaw::Corrupt));
            }
            self.position = PREAMBLE.len() as u64;
        }
        if !self.fill(HEADER_BYTES)? {
            return Ok(if self.payload.is_empty() { Ok(None) } else { Err(Flaw::Truncated) });
        }
        let Some((header, length, checksum)) = Header::parse(&self.payload, self.segment, self.position) else {
            return Ok(Err(Flaw::Corrupt));
        };
        if !self.fill(length)? {
            return Ok(Err(Flaw::Truncated));
        }
        if crc32_iscsi(&self.payload) != checksum {
            return Ok(Err(Flaw::Corrupt));
        }
        self.position += (HEADER_BYTES + length) as u64;
        Ok(Ok(Some(header)))
    }
}

/// Whether any header at or after `position` satisfies `wanted`, whatever lies in between.
pub fn any_header(
    file: Arc<dyn File>,
    segment: SegmentId,
    mut position: u64,
    wanted: impl Fn(Header) -> bool,
) -> io::Result<bool> {
    let mut input = Cursor::new(file, position);
    let mut window = Vec::new();
    while Read::by_ref(&mut input).take(READ_AHEAD_BYTES as u64).read_to_end(&mut window)? > 0 {
        let mut candidates = memchr::memchr2_iter(Kind::Stream as u8, Kind::Context as u8, &window);
        let parse = |index: usize| Header::parse(&window[index..], segment, position + index as u64);
        if candidates.any(|index| parse(index).is_some_and(|(header, ..)| wanted(header))) {
            return Ok(true);
        }
        let searched = window.len().saturating_sub(HEADER_BYTES - 1);
        window.drain(..searched);
        position += searched as u64;
    }
    Ok(false)
}
