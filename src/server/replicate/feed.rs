//! Sending a byte stream to a replica, from memory or, when it has fallen behind, from disk.
//!
//! Redis drops a replica whose backlog outgrows a limit, which under steady load can go on for ever. Here the bytes
//! that no longer fit in memory move to scratch files, and come back through the courier thread as the replica reads.
//! The courier works in order, so a read never overtakes the write of the same bytes.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSlice, Read};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use crate::replication::Log;
use crate::server::background::{Mailbox, Worker};
use crate::server::{ClientKey, Server};

/// Scratch space is given back a file at a time.
const FILE_BYTES: u64 = 64 * 1024 * 1024;
/// How much the courier reads for a replica at once, and how much a replica is sent in a turn.
const PIECE_BYTES: usize = 1024 * 1024;

/// A file in the data folder that has no name, so that it goes with the process.
pub fn scratch_file() -> io::Result<File> {
    let path = format!("temp-{}-{:016x}.scratch", std::process::id(), fastrand::u64(..));
    let file = File::options().read(true).write(true).create_new(true).open(&path)?;
    std::fs::remove_file(&path)?;
    Ok(file)
}

#[derive(Default)]
struct Files {
    /// By the offset at which each begins.
    by_start: BTreeMap<u64, File>,
    /// After a failed write nothing can be trusted.
    failure: Option<String>,
}

impl Files {
    fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if self.by_start.last_key_value().is_none_or(|(start, _)| offset - start >= FILE_BYTES) {
            self.by_start.insert(offset, scratch_file()?);
        }
        self.by_start.last_key_value().map_or(Ok(()), |(start, file)| file.write_all_at(bytes, offset - start))
    }
}

/// The bytes `start..end` of a stream, in scratch files.
#[derive(Default)]
pub struct Spill {
    start: u64,
    end: u64,
    files: Arc<Mutex<Files>>,
    in_flight: Arc<AtomicUsize>,
}

impl Spill {
    pub fn len(&self) -> u64 {
        self.end - self.start
    }

    /// Bytes that are still on their way to the disk.
    pub fn in_flight(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    /// Moves the chunks of `log` that lie before `offset` here. What is here must end where `log` starts, or be empty.
    pub fn take_from(&mut self, log: &mut Log, offset: u64, courier: &Worker, mailbox: &Mailbox) {
        let from = log.start();
        let chunks: Vec<Vec<u8>> = std::iter::from_fn(|| log.pop_before(offset)).collect();
        if chunks.is_empty() {
            return;
        }
        if self.end != from {
            *self = Spill { start: from, ..Spill::default() };
        }
        self.end = log.start();
        self.in_flight.fetch_add((self.end - from) as usize, Relaxed);
        let (files, in_flight, mailbox) = (self.files.clone(), self.in_flight.clone(), mailbox.clone());
        courier.run(move || {
            let (mut files, mut offset) = (files.lock().unwrap_or_else(PoisonError::into_inner), from);
            for chunk in chunks {
                if files.failure.is_none() {
                    files.failure = files.write(offset, &chunk).err().map(|error| error.to_string());
                }
                offset += chunk.len() as u64;
                in_flight.fetch_sub(chunk.len(), Relaxed);
            }
            mailbox.wake();
        });
    }

    /// Gives back the space of what lies before `offset`.
    pub fn trim(&mut self, offset: u64, courier: &Worker) {
        if self.len() > 0 && offset >= self.end {
            let finished = std::mem::take(self);
            courier.run(|| drop(finished));
        } else if offset >= self.start + FILE_BYTES && self.len() > 0 {
            self.start = offset;
            let files = self.files.clone();
            courier.run(move || {
                let by_start = &mut files.lock().unwrap_or_else(PoisonError::into_inner).by_start;
                let first_needed = by_start.range(..=offset).next_back().map_or(0, |(&start, _)| start);
                by_start.retain(|&start, _| start >= first_needed);
            });
        }
    }

    /// Reads from `offset` to the present end, if it is here. Use it on the courier.
    pub fn reader(&self, offset: u64) -> Option<Archive> {
        let reader = SpillReader { files: self.files.clone(), offset, end: self.end };
        (self.start..self.end).contains(&offset).then(|| Box::new(reader) as Archive)
    }
}

struct SpillReader {
    files: Arc<Mutex<Files>>,
    offset: u64,
    end: u64,
}

impl Read for SpillReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let files = self.files.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(failure) = &files.failure {
            return Err(io::Error::other(format!("cannot write a scratch file in the data folder: {failure}")));
        }
        let (start, file) = files.by_start.range(..=self.offset).next_back().ok_or(io::ErrorKind::NotFound)?;
        let wanted = (self.end - self.offset).min(buffer.len() as u64) as usize;
        let count = file.read_at(&mut buffer[..wanted], self.offset - start)?;
        self.offset += count as u64;
        Ok(count)
    }
}

/// Stream bytes on disk.
pub type Archive = Box<dyn Read + Send>;

/// How far a replica has been sent a stream.
#[derive(Default)]
pub struct Cursor {
    /// The bytes before this are in the socket, or in the client's output.
    pub offset: u64,
    /// Stands at `offset`.
    pub archive: Option<Archive>,
    pub is_fetching: bool,
    /// Whether the last piece left its archive unfinished.
    was_reading: bool,
}

impl Cursor {
    pub fn at(offset: u64) -> Cursor {
        Cursor { offset, ..Cursor::default() }
    }
}

/// Sends what `log` holds from `offset` on, up to a piece; returns how much, and whether the socket is full.
pub fn send_from(log: &Log, offset: u64, socket: &mut crate::server::net::Socket) -> io::Result<(usize, bool)> {
    let mut sent = 0;
    while sent < PIECE_BYTES && offset + (sent as u64) < log.offset() {
        let mut slices = [IoSlice::new(&[]); 16];
        let filled =
            slices.iter_mut().zip(log.slices(offset + sent as u64)).map(|(slot, bytes)| *slot = IoSlice::new(bytes));
        let count = filled.count();
        match socket.send(&slices[..count])? {
            0 => return Ok((sent, true)),
            count => sent += count,
        }
    }
    Ok((sent, false))
}

impl Server {
    /// Has the courier read the next piece of `archive` into the replica's output.
    pub(super) fn fetch_for(&mut self, key: ClientKey, mut archive: Archive) {
        let (id, mailbox) = (self.clients[key].id, self.mailbox.clone());
        self.courier.run(move || {
            let mut piece = Vec::with_capacity(PIECE_BYTES);
            let result = archive.by_ref().take(PIECE_BYTES as u64).read_to_end(&mut piece);
            mailbox.send(move |server| server.deliver_piece(id, result.map(|_| piece), archive));
        });
    }

    fn deliver_piece(&mut self, id: u64, piece: io::Result<Vec<u8>>, archive: Archive) {
        let Some(key) = self.clients.by_id(id) else { return };
        let Some(cursor) = self.replication.replica_mut(key).map(|replica| replica.cursor_mut()) else { return };
        match piece {
            // An archive may end just where a piece did; a new one must have something.
            Ok(piece) if piece.is_empty() && !cursor.was_reading => {
                self.close_client(key, "the bytes that it needs are no longer on disk");
            }
            Ok(piece) => {
                cursor.offset += piece.len() as u64;
                cursor.was_reading = piece.len() == PIECE_BYTES;
                (cursor.archive, cursor.is_fetching) = (cursor.was_reading.then_some(archive), false);
                self.stats.total.replication_output_bytes += piece.len() as u64;
                self.clients[key].out.raw(&piece);
            }
            Err(error) => self.close_client(key, &format!("cannot read the bytes that it needs: {error}")),
        }
    }
}
