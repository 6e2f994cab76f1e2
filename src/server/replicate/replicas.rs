//! The replicas attached to this server: admitting them, feeding them, and keeping the stream that they need.

use std::time::Instant;

use super::feed::{Cursor, send_from};
use super::{Replication, Role};
use crate::commands::Outcome;
use crate::replication::{Introduction, ReplicationId};
use crate::server::clients::Peer;
use crate::server::managed::member_run_id;
use crate::server::{ClientKey, Server};

/// With no `client-output-buffer-limit` for replicas, this much of the stream stays in memory for them.
const DEFAULT_MEMORY: u64 = 64 * 1024 * 1024;
/// A disk that is this far behind cannot keep up with the stream.
const MAX_IN_FLIGHT: usize = 128 * 1024 * 1024;

pub enum Stage {
    /// For a snapshot to begin.
    Waiting {
        since: Instant,
    },
    /// Being sent the snapshot with this number.
    Snapshot {
        serial: u64,
        cursor: Cursor,
        is_announced: bool,
    },
    /// It has a snapshot that ended in a marker, which it could not find if the stream came right behind.
    Loading,
    Online,
}

pub struct Replica {
    pub client: ClientKey,
    pub introduction: Introduction,
    /// The highest offset that it has confirmed on this connection.
    pub acknowledged: Option<u64>,
    pub last_ack: Instant,
    /// When it last confirmed more than before, or every write. One with a full disk goes on confirming the same.
    pub last_useful_ack: Instant,
    pub(super) fsynced: u64,
    pub(super) stage: Stage,
    /// Its place in the stream, once it is past [`Stage::Waiting`].
    pub(super) stream: Cursor,
    /// It asked with `SYNC`: it is told no ID, and never acknowledges.
    pub(super) is_legacy: bool,
    /// When it last took bytes, or had none to take.
    pub(super) last_progress: Instant,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::Online)
    }

    pub(super) fn cursor_mut(&mut self) -> &mut Cursor {
        match &mut self.stage {
            Stage::Snapshot { cursor, .. } => cursor,
            _ => &mut self.stream,
        }
    }

    fn needs_stream_from(&self) -> Option<u64> {
        let has_place = !matches!(self.stage, Stage::Waiting { .. }) && !self.introduction.snapshot_only;
        has_place.then_some(self.stream.offset)
    }
}

impl Replication {
    pub(super) fn replica_mut(&mut self, key: ClientKey) -> Option<&mut Replica> {
        self.replicas.iter_mut().find(|replica| replica.client == key)
    }
}

impl Server {
    /// Answers `PSYNC`, given the stream and offset that the replica holds, or `SYNC` if `is_legacy`.
    pub(super) fn attach_replica(
        &mut self,
        key: ClientKey,
        held: Option<(ReplicationId, u64)>,
        is_legacy: bool,
    ) -> Outcome {
        let client = &self.clients[key];
        let introduction = client.introduction.as_deref().cloned().unwrap_or_default();
        if let Some(managed) = &self.managed {
            managed.admit_replica(client)?;
        }
        if !self.replication.is_primary() && !self.replication.is_link_up() {
            return Err("NOMASTERLINK Can't SYNC while not connected with my master".into());
        }
        if client.unsent() > 0 {
            return Err("ERR SYNC and PSYNC are invalid with pending output".into());
        }
        if introduction.dialect(self.has_field_expiry()).is_none() {
            tracing::warn!("refusing to sync {}: {NO_FIELD_EXPIRY}", client.address);
            // After any other code, Redis tries again at once and without end.
            return Err(format!("NOMASTERLINK cannot sync: {NO_FIELD_EXPIRY}").into());
        }

        let log = &self.replication.log;
        let resumed = held.filter(|&(id, offset)| {
            let is_kept = offset >= log.start() || self.disk.holds(offset);
            self.replication.history.contains(id, offset) && offset <= log.offset() && is_kept
        });
        let client = &mut self.clients[key];
        let stage = if let Some((_, offset)) = resumed {
            tracing::info!(
                "replica {} resumes at offset {offset}, {} bytes behind",
                client.address,
                log.offset() - offset
            );
            self.stats.total.partial_syncs += 1;
            let id =
                if introduction.takes_new_id { format!(" {}", self.replication.history.id) } else { String::new() };
            client.out.status(format!("CONTINUE{id}"));
            Stage::Online
        } else {
            tracing::info!("replica {} needs a full sync", client.address);
            self.stats.total.full_syncs += 1;
            self.stats.total.refused_partial_syncs += u64::from(held.is_some());
            Stage::Waiting { since: self.now }
        };
        client.peer = Peer::Replica;
        self.replication.replicas.push(Replica {
            client: key,
            introduction,
            acknowledged: None,
            last_ack: self.now,
            last_useful_ack: self.now,
            fsynced: 0,
            stage,
            stream: Cursor::at(resumed.map_or(0, |(_, offset)| offset)),
            is_legacy,
            last_progress: self.now,
        });
        (self.replication.has_history, self.replication.backlog_needed_at) = (true, Some(self.now));
        self.configure_replication();
        Ok(())
    }

    pub(super) fn note_acknowledgement(&mut self, key: ClientKey, offset: u64, fsynced: Option<u64>) {
        let last_write = self.replication.last_write;
        let Some(replica) = self.replication.replica_mut(key) else { return };
        replica.last_ack = self.now;
        if matches!(replica.stage, Stage::Loading) {
            tracing::info!("replica {} has loaded its snapshot", self.clients[key].address);
            replica.stage = Stage::Online;
        }
        if replica.is_online() {
            // It cannot hold what it was never sent.
            let offset = offset.min(replica.stream.offset);
            if Some(offset) > replica.acknowledged || offset >= last_write {
                replica.last_useful_ack = self.now;
            }
            replica.acknowledged = replica.acknowledged.max(Some(offset));
            replica.fsynced = replica.fsynced.max(fsynced.unwrap_or(0).min(replica.stream.offset));
        }
    }

    pub fn forget_replica(&mut self, key: ClientKey, reason: &str) {
        tracing::info!("replica {} is gone: {reason}", self.clients[key].address);
        self.replication.replicas.retain(|replica| replica.client != key);
        // The rest of this turn's requests must not count on it.
        self.managed_turn();
    }

    pub(super) fn drop_replicas(&mut self, reason: &str) {
        self.drop_replicas_if(|_| true, reason);
    }

    pub(super) fn drop_replicas_if(&mut self, doomed: impl Fn(&Replica) -> bool, reason: &str) {
        let replicas = self.replication.replicas.iter().filter(|replica| doomed(replica));
        for key in replicas.map(|replica| replica.client).collect::<Vec<_>>() {
            self.close_client(key, reason);
        }
    }

    /// Whether some replica would come back for the stream that it misses.
    pub fn has_resumable_replicas(&self) -> bool {
        self.replication.replicas.iter().any(|replica| !replica.is_legacy && !replica.introduction.snapshot_only)
    }

    /// Whether its copy counts for `WAIT`. In a store only a member's does: no other replica is ever promoted.
    pub(super) fn counts(&self, replica: &Replica) -> bool {
        self.managed.is_none() || member_run_id(&self.clients[replica.client]).is_some()
    }

    /// How many replicas count for `min-replicas-to-write`; `None` while that check is off.
    #[inline]
    pub fn good_replicas(&self) -> Option<usize> {
        let max_lag = self.config.min_replicas_max_lag.as_secs();
        let is_good = |replica: &&Replica| {
            replica.is_online() && self.now.saturating_duration_since(replica.last_ack).as_secs() <= max_lag
        };
        (self.config.min_replicas_to_write > 0 && max_lag > 0)
            .then(|| self.replication.replicas.iter().filter(is_good).count())
    }

    pub fn feed_replicas(&mut self) {
        self.advance_full_syncs();
        self.feed_replicas_now();
        // A replica that was just sent the end of its snapshot may acknowledge before the next turn.
        self.advance_full_syncs();
    }

    pub(super) fn feed_replicas_now(&mut self) {
        self.replication.is_behind = false;
        // Backwards, because feeding one may remove it.
        for number in (0..self.replication.replicas.len()).rev() {
            if let Err(error) = self.feed_replica(number) {
                self.close_client(self.replication.replicas[number].client, &error.to_string());
            }
        }
    }

    fn feed_replica(&mut self, number: usize) -> std::io::Result<()> {
        let key = self.replication.replicas[number].client;
        let unsent = self.clients[key].unsent();
        let is_drained = unsent == 0 || self.send_to(key);
        let (client, replication) = (&mut self.clients[key], &mut self.replication);
        let Some(socket) = &mut client.socket else { return Ok(()) };
        let replica = &mut replication.replicas[number];
        if client.out.len() - client.output.sent < unsent {
            replica.last_progress = self.now;
        }
        if !is_drained || client.output.is_stalled {
            return Ok(());
        }
        let (log, spill, cursor) = match &mut replica.stage {
            Stage::Online => (&replication.log, &replication.spill, &mut replica.stream),
            Stage::Snapshot { serial, cursor, is_announced: true } => {
                let Some(sync) = replication.full_syncs.iter().find(|sync| sync.serial == *serial) else {
                    return Ok(());
                };
                (&sync.log, &sync.spill, cursor)
            }
            _ => return Ok(()),
        };
        if cursor.is_fetching {
            return Ok(());
        }
        if cursor.offset < log.start() {
            let on_disk = |offset| std::ptr::eq(log, &replication.log).then(|| self.disk.reader(offset)).flatten();
            let archive = cursor.archive.take().or_else(|| spill.reader(cursor.offset));
            let archive = archive.or_else(|| on_disk(cursor.offset).map(|reader| Box::new(reader) as _));
            let archive = archive.ok_or_else(|| std::io::Error::other("the bytes that it needs are no longer kept"))?;
            cursor.is_fetching = true;
            self.fetch_for(key, archive);
            return Ok(());
        }
        let (sent, is_full) = send_from(log, cursor.offset, socket)?;
        *cursor = Cursor::at(cursor.offset + sent as u64);
        client.output.is_stalled = is_full;
        replication.is_behind |= !is_full && cursor.offset < log.offset();
        if sent > 0 || !is_full {
            replica.last_progress = self.now;
        }
        // The next turn notices that a snapshot is complete, or has room for more.
        replication.is_behind |= sent > 0 && !replica.is_online();
        self.stats.total.replication_output_bytes += sent as u64;
        Ok(())
    }

    pub(super) fn keeps_backlog(&self) -> bool {
        !self.replication.is_primary() || self.managed.is_some() || self.replication.backlog_needed_at.is_some()
    }

    /// Drops from memory what neither the backlog nor a replica needs, and moves to disk what only slow ones do.
    pub fn trim_stream(&mut self) {
        let end = self.replication.offset();
        let backlog = if self.keeps_backlog() { self.config.repl_backlog_size } else { 0 };
        let needed = self.replication.replicas.iter().filter_map(Replica::needs_stream_from).min();
        self.disk.keep_from(needed);
        let (needed, memory) = (needed.unwrap_or(end), self.replica_memory().max(backlog));
        let Replication { log, spill, .. } = &mut self.replication;
        log.trim(needed.min(end.saturating_sub(backlog)));
        spill.trim(needed, &self.courier);
        if log.len() as u64 <= memory {
            return;
        }
        if spill.len() == 0 && self.disk.holds(needed) {
            return log.trim((end - memory).min(self.disk.safe_offset()));
        }
        spill.take_from(log, end - memory, &self.courier, &self.mailbox);
        if spill.len() > self.config.repl_spill_limit || spill.in_flight() > MAX_IN_FLIGHT {
            let reason = match spill.len() > self.config.repl_spill_limit {
                true => "it fell behind by more than its output buffer and repl-spill-limit hold",
                false => "it fell behind, and the disk cannot take the stream as fast as it is written",
            };
            tracing::warn!("dropping the slowest replica: {reason}");
            self.stats.total.output_limit_disconnections += 1;
            self.drop_replicas_if(|replica| replica.needs_stream_from() == Some(needed), reason);
        }
    }

    /// How much of the stream may stay in memory for slow replicas.
    fn replica_memory(&self) -> u64 {
        let limit = &self.config.client_output_buffer_limit.replica;
        let configured =
            [limit.soft, limit.hard].into_iter().filter(|&bytes| bytes > 0).min().unwrap_or(DEFAULT_MEMORY);
        if self.config.maxmemory > 0 { configured.min(self.config.maxmemory / 8) } else { configured }
    }

    /// Runs once a second.
    pub(super) fn check_replicas(&mut self) {
        let (now, timeout) = (self.now, self.config.repl_timeout);
        let is_late = |time: Instant| now.saturating_duration_since(time) > timeout;
        let clients = &self.clients;
        let silent = self.replication.replicas.iter().filter(|replica| match replica.stage {
            Stage::Waiting { .. } | Stage::Snapshot { is_announced: false, .. } => false,
            Stage::Online | Stage::Loading if !replica.is_legacy => is_late(clients[replica.client].last_heard),
            _ => is_late(replica.last_progress),
        });
        for key in silent.map(|replica| replica.client).collect::<Vec<_>>() {
            self.close_client(key, "it was silent for longer than repl-timeout");
        }
        // Such a replica would skip the commands that it does not know, and diverge without a word.
        if self.has_field_expiry() {
            self.drop_replicas_if(|replica| replica.introduction.dialect(true).is_none(), NO_FIELD_EXPIRY);
        }
        for replica in &self.replication.replicas {
            if let Stage::Waiting { .. } | Stage::Snapshot { is_announced: false, .. } = replica.stage {
                self.clients[replica.client].out.raw(b"\n");
            }
        }

        let (may_ping, ttl) = (self.may_extend_stream(), self.config.repl_backlog_ttl);
        let replication = &mut self.replication;
        if replication.replicas.is_empty() {
            replication.backlog_needed_at.take_if(|at| !ttl.is_zero() && now.saturating_duration_since(*at) > ttl);
            return;
        }
        replication.backlog_needed_at = Some(now);
        // Rounded, because this runs about once a second and not exactly.
        let since_ping = now.saturating_duration_since(replication.last_ping).as_secs_f32().round();
        if may_ping && since_ping >= self.config.repl_ping_replica_period.as_secs_f32() {
            replication.last_ping = now;
            replication.log.append(b"*1\r\n$4\r\nping\r\n");
        }
    }

    pub fn request_acknowledgements(&mut self) {
        let replication = &mut self.replication;
        if std::mem::take(&mut replication.wants_acknowledgements)
            && matches!(replication.role, Role::Primary)
            && !replication.replicas.is_empty()
            // Members acknowledge every batch unasked.
            && self.managed.is_none()
        {
            replication.log.append(b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n");
        }
    }
}

const NO_FIELD_EXPIRY: &str =
    "some hash fields have expiry times, and this replica did not announce itself as a server that can hold them";
