//! Taking snapshots while commands go on.
//!
//! The data thread copies keys out of a capture (see the `store` module) a little each turn, and the encoder
//! thread encodes and writes them. The walk waits when that thread falls behind; writes never do, and what
//! they copy is queued. One snapshot runs at a time, and the others wait in line.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use super::Position;
use crate::rdb::{Dialect, Writer};
use crate::replication::ReplicationId;
use crate::server::Server;
use crate::server::background::Mailbox;
use crate::store::Batch;

/// The walk goes on while less than this waits to be encoded.
const QUEUE_BYTES: usize = 2 * 1024 * 1024;
/// About a quarter of a millisecond's work.
const SEGMENTS_PER_TURN: usize = 2;

/// What a snapshot holds besides keys.
struct Header {
    position: Position,
    /// The stream before this one, if nothing has been added since.
    previous_id: Option<ReplicationId>,
    unix_seconds: u64,
    libraries: Vec<Vec<u8>>,
    scripts: Vec<Vec<u8>>,
}

impl Header {
    fn write<W: Write>(&self, sink: W, dialect: Dialect) -> io::Result<Writer<W>> {
        let mut writer = Writer::new(sink, dialect)?;
        for (key, value) in [
            ("replistore-ver", env!("CARGO_PKG_VERSION").to_owned()),
            ("ctime", self.unix_seconds.to_string()),
            ("repl-stream-db", self.position.db.to_string()),
            ("repl-id", self.position.id.to_string()),
            ("repl-offset", self.position.offset.to_string()),
        ] {
            writer.aux(key.as_bytes(), value.as_bytes())?;
        }
        self.previous_id.map(|id| writer.aux(b"replistore-previous-id", id.as_bytes())).transpose()?;
        self.scripts.iter().try_for_each(|script| writer.aux(b"lua", script))?;
        self.libraries.iter().try_for_each(|library| writer.function(library))?;
        Ok(writer)
    }
}

/// Copies on their way to the encoder. They count as queued until dropped, whether or not they were encoded.
struct Queued {
    batch: Batch,
    total: Arc<AtomicUsize>,
    mailbox: Mailbox,
}

impl Drop for Queued {
    fn drop(&mut self) {
        let weight = std::mem::take(&mut self.batch).weight();
        let before = self.total.fetch_sub(weight, Relaxed);
        if before >= QUEUE_BYTES / 2 && before - weight < QUEUE_BYTES / 2 {
            self.mailbox.wake();
        }
    }
}

/// The encoding thread's end of a snapshot.
pub struct Source {
    header: Header,
    /// `None` marks the end; a channel that closes without it was cancelled.
    batches: mpsc::Receiver<Option<Queued>>,
}

impl Source {
    pub fn position(&self) -> Position {
        self.header.position
    }

    pub fn write_to<W: Write>(self, sink: W, dialect: Dialect) -> io::Result<W> {
        let mut writer = self.header.write(sink, dialect)?;
        while let Some(queued) = self.batches.recv().map_err(|_| io::Error::other("the snapshot was cancelled"))? {
            let batch = &queued.batch;
            batch.entries().try_for_each(|entry| writer.entry(batch.db, entry.key, entry.value, entry.expires_at))?;
        }
        writer.finish()
    }
}

struct Running {
    batches: mpsc::Sender<Option<Queued>>,
    /// Its consumer has enough for now.
    is_held: bool,
}

type Request = Box<dyn FnOnce(&mut Server)>;

#[derive(Default)]
pub struct Snapshots {
    running: Option<Running>,
    waiting: VecDeque<Request>,
    queued: Arc<AtomicUsize>,
    /// Counts the snapshots begun, and so names the running one.
    serial: u64,
}

impl Snapshots {
    /// Memory taken by copies that wait to be encoded.
    pub fn queued_bytes(&self) -> usize {
        self.queued.load(Relaxed)
    }
}

impl Server {
    /// Whether some hash has fields that expire, for which the oldest snapshot format has no form.
    pub fn has_field_expiry(&self) -> bool {
        self.keyspace.databases().iter().any(|db| db.element_expiry_len() > 0)
    }

    fn file_dialect(&self) -> Dialect {
        if self.has_field_expiry() { Dialect::Redis12 } else { Dialect::Redis10 }
    }

    fn snapshot_header(&mut self) -> Header {
        let (libraries, scripts) = self.script_sources();
        let (position, previous) = (self.replication.mark_position(), self.replication.history.previous);
        Header {
            position,
            previous_id: previous.filter(|&(_, shared)| shared == position.offset).map(|(id, _)| id),
            unix_seconds: self.context.clock.unix_seconds,
            libraries,
            scripts,
        }
    }

    /// Writes a snapshot right here, while everything else waits.
    pub fn snapshot_now<W: Write>(&mut self, sink: W) -> io::Result<(W, Position)> {
        let header = self.snapshot_header();
        let mut writer = header.write(sink, self.file_dialect())?;
        for (number, db) in self.keyspace.databases().iter().enumerate() {
            db.entries().try_for_each(|entry| writer.entry(number, entry.key, entry.value, entry.expires_at))?;
        }
        Ok((writer.finish()?, header.position))
    }

    /// Writes a snapshot in the background, of the moment when its turn comes. `done` runs on the data thread.
    pub fn snapshot_into<W: Write + Send + 'static>(
        &mut self,
        sink: W,
        done: impl FnOnce(&mut Server, io::Result<(W, Position)>) + Send + 'static,
    ) {
        self.snapshots.waiting.push_back(Box::new(|server| {
            let (dialect, mailbox) = (server.file_dialect(), server.mailbox.clone());
            let (_, source) = server.begin_snapshot(true);
            server.encoder.run(move || {
                let position = source.position();
                let result = source.write_to(sink, dialect).map(|sink| (sink, position));
                mailbox.send(|server| done(server, result));
            });
        }));
    }

    pub fn is_snapshot_slot_free(&self) -> bool {
        !self.keyspace.is_capturing() && self.snapshots.running.is_none()
    }

    pub fn is_snapshot_awaited(&self) -> bool {
        !self.snapshots.waiting.is_empty()
    }

    /// Begins a snapshot of this moment, which lies between units, and returns its number. The slot must be free.
    pub fn begin_snapshot(&mut self, with_keys: bool) -> (u64, Source) {
        let (sender, batches) = mpsc::channel();
        if with_keys {
            self.keyspace.begin_capture();
        }
        self.snapshots.running = Some(Running { batches: sender, is_held: false });
        self.snapshots.serial += 1;
        (self.snapshots.serial, Source { header: self.snapshot_header(), batches })
    }

    pub fn hold_snapshot(&mut self, serial: u64, is_held: bool) {
        if let Some(running) = self.snapshots.running.as_mut().filter(|_| serial == self.snapshots.serial) {
            running.is_held = is_held;
        }
    }

    pub fn cancel_snapshot(&mut self, serial: u64) {
        if serial == self.snapshots.serial && self.snapshots.running.take().is_some() {
            self.keyspace.cancel_capture();
        }
    }

    pub fn can_advance_snapshot(&self) -> bool {
        match &self.snapshots.running {
            Some(running) => !running.is_held && self.snapshots.queued_bytes() < QUEUE_BYTES,
            None => self.keyspace.is_capturing() || self.is_snapshot_awaited(),
        }
    }

    pub fn advance_snapshot(&mut self) {
        if self.is_snapshot_slot_free() {
            let Some(request) = self.snapshots.waiting.pop_front() else { return };
            request(self);
        }
        self.hand_over_copies(if self.can_advance_snapshot() { SEGMENTS_PER_TURN } else { 0 });
    }

    /// Walks some segments, and queues what they and any writes have copied.
    pub(super) fn hand_over_copies(&mut self, segments: usize) {
        let Some(running) = &self.snapshots.running else {
            // A cancelled capture only has marks to reset.
            return self.keyspace.advance_capture(segments * 16, drop);
        };
        let mut has_failed = false;
        self.keyspace.advance_capture(segments, |batch| {
            let (total, mailbox) = (self.snapshots.queued.clone(), self.mailbox.clone());
            total.fetch_add(batch.weight(), Relaxed);
            has_failed |= running.batches.send(Some(Queued { batch, total, mailbox })).is_err();
        });
        if has_failed {
            self.cancel_snapshot(self.snapshots.serial);
        } else if !self.keyspace.is_capturing() {
            // An encoder that fails now reports that itself.
            let _ = running.batches.send(None);
            self.snapshots.running = None;
        }
    }
}
