//! Sending snapshots. Replicas that wait at the same time share one.
//!
//! The encoded snapshot is a byte stream like the replication stream, with a cursor per replica. The walk over the
//! keys keeps pace with the fastest of them; what the slower ones still need, and what writes force out early, goes to
//! scratch files. A replica that needs the length in advance gets the snapshot once all of it is there.

use std::io::{self, Write};
use std::sync::mpsc;

use super::Replication;
use super::feed::{Cursor, Spill, scratch_file};
use super::replicas::{Replica, Stage};
use crate::rdb::Dialect;
use crate::replication::{Log, ReplicationId};
use crate::server::Server;
use crate::server::background::Mailbox;

/// The walk waits while the fastest replica has this much still to be sent.
const WINDOW: u64 = 2 * 1024 * 1024;
/// Beyond this, a snapshot's bytes go to disk.
const MEMORY: u64 = 8 * 1024 * 1024;
const PIECE: usize = 256 * 1024;

pub struct FullSync {
    pub serial: u64,
    pub log: Log,
    pub spill: Spill,
    pieces: mpsc::Receiver<io::Result<Option<Vec<u8>>>>,
    is_complete: bool,
    /// `None` if the length is sent instead.
    marker: Option<ReplicationId>,
    /// Without a writable data folder everything stays in memory.
    may_spill: bool,
}

impl FullSync {
    pub fn buffered_bytes(&self) -> usize {
        self.log.len() + self.spill.in_flight()
    }

    /// Takes in what the encoder has made, unless the disk is behind.
    fn collect(&mut self) -> io::Result<()> {
        for _ in 0..16 {
            if self.is_complete || self.spill.in_flight() as u64 > MEMORY {
                break;
            }
            match self.pieces.try_recv().ok().transpose()? {
                None => break,
                Some(Some(piece)) => self.log.append(&piece),
                Some(None) => {
                    self.is_complete = true;
                    self.marker.inspect(|marker| self.log.append(marker.as_bytes()));
                }
            }
        }
        Ok(())
    }
}

impl Replication {
    pub(super) fn spilled_snapshot_bytes(&self) -> u64 {
        self.full_syncs.iter().map(|sync| sync.spill.len()).sum()
    }
}

/// Carries the encoder's output to the data thread.
struct Pipe {
    pieces: mpsc::SyncSender<io::Result<Option<Vec<u8>>>>,
    mailbox: Mailbox,
}

impl Pipe {
    fn send(&self, piece: io::Result<Option<Vec<u8>>>) -> io::Result<()> {
        self.pieces.send(piece).map_err(|_| io::ErrorKind::BrokenPipe)?;
        self.mailbox.wake();
        Ok(())
    }
}

impl Write for &Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE)];
        self.send(Ok(Some(piece.to_vec()))).map(|()| piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Replicas can share a snapshot if they agree on this.
#[derive(Clone, Copy, PartialEq)]
struct Form {
    dialect: Option<Dialect>,
    is_marked: bool,
    with_keys: bool,
}

impl Server {
    pub(super) fn advance_full_syncs(&mut self) {
        if let Err(error) = self.begin_full_sync() {
            let is_waiting = |replica: &Replica| matches!(replica.stage, Stage::Waiting { .. });
            self.drop_replicas_if(is_waiting, &format!("cannot begin a snapshot: {error}"));
        }
        let mut syncs = std::mem::take(&mut self.replication.full_syncs);
        syncs.retain_mut(|sync| self.advance_full_sync(sync));
        self.replication.full_syncs = syncs;
    }

    fn form_for(&self, replica: &Replica) -> Option<Form> {
        // Each slow reader can hold a whole snapshot on disk, so more of them wait. Members do not.
        let has_room = || {
            self.clients[replica.client].is_internal
                || self.replication.spilled_snapshot_bytes() <= self.config.repl_spill_limit
        };
        (matches!(replica.stage, Stage::Waiting { .. }) && has_room()).then(|| Form {
            dialect: replica.introduction.dialect(self.has_field_expiry()),
            is_marked: self.config.repl_diskless_sync
                && replica.introduction.takes_marked_payload
                && !replica.is_legacy,
            with_keys: !replica.introduction.functions_only,
        })
    }

    fn begin_full_sync(&mut self) -> io::Result<()> {
        let replicas = &self.replication.replicas;
        let Some((form, first)) = replicas.iter().find_map(|replica| Some((self.form_for(replica)?, replica))) else {
            return Ok(());
        };
        let members: Vec<usize> =
            (0..replicas.len()).filter(|&at| self.form_for(&replicas[at]) == Some(form)).collect();
        let delay = self.config.repl_diskless_sync_delay;
        let is_early =
            matches!(first.stage, Stage::Waiting { since } if self.now.saturating_duration_since(since) < delay);
        let is_crowd = (1..=members.len()).contains(&self.config.repl_diskless_sync_max_replicas);
        if (form.is_marked && is_early && !is_crowd) || !self.is_snapshot_slot_free() {
            return Ok(());
        }
        let dialect =
            form.dialect.ok_or_else(|| io::Error::other("a hash field has just been given an expiry time"))?;

        let (serial, source) = self.begin_snapshot(form.with_keys);
        let position = source.position();
        let (sender, pieces) = mpsc::sync_channel(16);
        let pipe = Pipe { pieces: sender, mailbox: self.mailbox.clone() };
        // If nobody listens any more, the snapshot was cancelled.
        self.encoder.run(move || _ = pipe.send(source.write_to(&pipe, dialect).map(|_| None)));
        let (marker, may_spill) = (form.is_marked.then(super::random_id), scratch_file().is_ok());
        let (log, spill) = Default::default();
        self.replication.full_syncs.push(FullSync {
            serial,
            log,
            spill,
            pieces,
            is_complete: false,
            marker,
            may_spill,
        });
        let way = if form.is_marked { "diskless" } else { "disk-based" };
        tracing::info!("starting a {way} snapshot for {} replicas at offset {}", members.len(), position.offset);
        for at in members {
            let replica = &mut self.replication.replicas[at];
            replica.stage = Stage::Snapshot { serial, cursor: Cursor::at(0), is_announced: false };
            replica.stream = Cursor::at(position.offset);
            if !replica.is_legacy {
                self.clients[replica.client].out.status(format!("FULLRESYNC {} {}", position.id, position.offset));
            }
        }
        Ok(())
    }

    /// Returns whether some replica still needs the snapshot.
    fn advance_full_sync(&mut self, sync: &mut FullSync) -> bool {
        let is_member =
            |replica: &Replica, wanted| matches!(replica.stage, Stage::Snapshot { serial, .. } if serial == wanted);
        if let Err(error) = sync.collect() {
            self.drop_replicas_if(|replica| is_member(replica, sync.serial), &format!("its snapshot failed: {error}"));
        }
        let (end, mut offsets, mut finished) = (sync.log.offset(), Vec::new(), Vec::new());
        for replica in self.replication.replicas.iter_mut().filter(|replica| is_member(replica, sync.serial)) {
            let Stage::Snapshot { cursor, is_announced, .. } = &mut replica.stage else { continue };
            if !*is_announced && (sync.marker.is_some() || sync.is_complete) {
                let header = sync.marker.map_or(format!("${end}\r\n"), |marker| format!("$EOF:{marker}\r\n"));
                self.clients[replica.client].out.raw(header.as_bytes());
                (*is_announced, replica.last_progress) = (true, self.now);
            }
            if !sync.is_complete || cursor.offset < end {
                offsets.push(cursor.offset);
                continue;
            }
            tracing::info!("replica {} was sent a snapshot of {end} bytes", self.clients[replica.client].address);
            replica.stage = if sync.marker.is_some() { Stage::Loading } else { Stage::Online };
            (replica.last_ack, self.clients[replica.client].last_heard) = (self.now, self.now);
            if replica.introduction.snapshot_only {
                replica.stage = Stage::Loading;
                finished.push(replica.client);
            }
        }
        finished.into_iter().for_each(|key| self.close_after_replies(key));
        let (Some(&slowest), Some(&fastest)) = (offsets.iter().min(), offsets.iter().max()) else {
            self.cancel_snapshot(sync.serial);
            let leftovers = (std::mem::take(&mut sync.log), std::mem::take(&mut sync.spill));
            self.courier.run(|| drop(leftovers));
            return false;
        };

        sync.log.trim(slowest);
        sync.spill.trim(slowest, &self.courier);
        if sync.may_spill {
            sync.spill.take_from(&mut sync.log, end.saturating_sub(MEMORY), &self.courier, &self.mailbox);
        }
        // A slow replica must not keep a save or another replica waiting.
        let is_waiting = |replica: &Replica| matches!(replica.stage, Stage::Waiting { .. });
        let is_in_the_way = self.is_snapshot_awaited() || self.replication.replicas.iter().any(is_waiting);
        let is_paced = sync.marker.is_some() && !(is_in_the_way && sync.may_spill);
        self.hold_snapshot(sync.serial, is_paced && end - fastest > WINDOW);
        true
    }
}
