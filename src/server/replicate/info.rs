//! The replication section of `INFO`, and `ROLE`.

use std::fmt::{Display, Write};
use std::time::Instant;

use super::link::Phase;
use super::replicas::{Replica, Stage};
use crate::replication::ReplicationId;
use crate::server::{ClientKey, Server};

impl Server {
    /// Where others can reach a replica.
    pub(super) fn address_of(&self, replica: &Replica) -> (String, u16) {
        let address = &self.clients[replica.client].address;
        let ip = address.rsplit_once(':').map_or(&address[..], |(ip, _)| ip.trim_matches(['[', ']']));
        (replica.introduction.announced_host.clone().unwrap_or_else(|| ip.into()), replica.introduction.listening_port)
    }

    pub fn replication_info(&self, out: &mut String) {
        let mut field = |name: &str, value: &dyn Display| _ = write!(out, "{name}:{value}\r\n");
        let age = |time: Instant| self.now.saturating_duration_since(time).as_secs() as i64;
        let (replication, config) = (&self.replication, &self.config);
        field("role", &if replication.is_primary() { "master" } else { "slave" });
        if !replication.is_primary() {
            let (link, is_up) = (replication.link(), replication.is_link_up());
            let client = link.and_then(|link| link.client).map(|key| &self.clients[key]);
            let streaming = client.filter(|_| is_up);
            field("master_host", &link.map_or("", |link| &link.upstream.host));
            field("master_port", &link.map_or(0, |link| link.upstream.port));
            field("master_link_status", &if is_up { "up" } else { "down" });
            field("master_last_io_seconds_ago", &streaming.map_or(-1, |client| age(client.last_heard)));
            field("master_sync_in_progress", &u8::from(replication.is_syncing()));
            let unapplied = streaming.map_or(0, |client| client.pending_input() as u64);
            field("slave_read_repl_offset", &(replication.offset() + unapplied));
            field("slave_repl_offset", &replication.offset());
            if let Some(Phase::Downloading(download)) = link.map(|link| &link.phase) {
                field("master_sync_total_bytes", &download.total.unwrap_or(0));
                field("master_sync_read_bytes", &download.received);
                field("master_sync_last_io_seconds_ago", &client.map_or(-1, |client| age(client.last_heard)));
            }
            if !is_up {
                field("master_link_down_since_seconds", &link.and_then(|link| link.down_since).map_or(-1, age));
            }
            if let Some(error) = link.and_then(|link| link.last_error.as_ref()) {
                field("master_link_last_error", &error.replace(['\r', '\n', ',', '='], " "));
            }
            field("slave_priority", &config.replica_priority);
            field("slave_read_only", &u8::from(config.replica_read_only));
            field("replica_announced", &u8::from(config.replica_announced));
        }
        field("connected_slaves", &replication.replicas.len());
        if let Some(good) = self.good_replicas() {
            field("min_slaves_good_slaves", &good);
        }
        for (number, replica) in replication.replicas.iter().enumerate() {
            let state = match replica.stage {
                Stage::Waiting { .. } | Stage::Snapshot { is_announced: false, .. } => "wait_bgsave",
                Stage::Snapshot { .. } | Stage::Loading => "send_bulk",
                Stage::Online => "online",
            };
            let ((ip, port), offset, lag) =
                (self.address_of(replica), replica.acknowledged.unwrap_or(0), age(replica.last_ack));
            field(
                &format!("slave{number}"),
                &format_args!("ip={ip},port={port},state={state},offset={offset},lag={lag}"),
            );
        }
        let handover = match (&replication.handover, replication.is_primary()) {
            (None, _) => "no-failover",
            (_, true) => "waiting-for-sync",
            (_, false) => "failover-in-progress",
        };
        field("master_failover_state", &handover);
        let previous = replication.history.previous;
        field("master_replid", &replication.history.id);
        field("master_replid2", &previous.map_or(ReplicationId::NONE, |(id, _)| id));
        field("master_repl_offset", &replication.offset());
        field("second_repl_offset", &previous.map_or(-1, |(_, shared)| shared as i64 + 1));
        let is_active = self.keeps_backlog();
        field("repl_backlog_active", &u8::from(is_active));
        field("repl_backlog_size", &config.repl_backlog_size);
        field("repl_backlog_first_byte_offset", &if is_active { replication.log.start() + 1 } else { 0 });
        field("repl_backlog_histlen", &if is_active { replication.log.len() } else { 0 });
        field("repl_spilled_bytes", &(replication.spill.len() + replication.spilled_snapshot_bytes()));
    }

    pub(super) fn reply_role(&mut self, key: ClientKey) {
        let online = self.replication.replicas.iter().filter(|replica| replica.is_online());
        let replicas: Vec<_> =
            online.map(|replica| (self.address_of(replica), replica.acknowledged.unwrap_or(0))).collect();
        let (replication, out) = (&self.replication, &mut self.clients[key].out);
        if replication.is_primary() {
            out.array(3);
            out.bulk("master");
            out.integer(replication.offset());
            out.array(replicas.len());
            for ((ip, port), offset) in replicas {
                out.bulks([ip, port.to_string(), offset.to_string()]);
            }
            return;
        }
        let link = replication.link();
        out.array(5);
        out.bulk("slave");
        out.bulk(link.map_or("", |link| &link.upstream.host));
        out.integer(link.map_or(0, |link| link.upstream.port));
        out.bulk(match link.map(|link| &link.phase) {
            None => "none",
            Some(Phase::Down { .. }) => "connect",
            Some(Phase::Connecting(_)) => "connecting",
            Some(Phase::Greeting(_)) => "handshake",
            Some(Phase::AwaitingSnapshot(..) | Phase::Downloading(_)) => "sync",
            Some(Phase::Streaming) => "connected",
        });
        out.integer(if replication.is_link_up() { replication.offset() as i64 } else { -1 });
    }
}
