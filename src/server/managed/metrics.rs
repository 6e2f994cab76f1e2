//! Prometheus metrics: the member's state, and the figures of `INFO` that are worth a graph.

use std::collections::HashMap;
use std::fmt::{Display, Write};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::timeout;

use super::plane::Plane;
use crate::failover::Standing;
use crate::server::Server;

/// If the data thread is busy for longer, its figures are left out.
const PATIENCE: Duration = Duration::from_secs(1);

/// The field of `INFO`, the metric, and its help. Names that end in `_total` are counters.
const FROM_INFO: &[(&str, &str, &str)] = &[
    ("uptime_in_seconds", "uptime_seconds", "Time since the process started."),
    ("connected_clients", "connected_clients", "Open client connections."),
    ("blocked_clients", "blocked_clients", "Clients in a blocking command."),
    ("used_memory", "memory_used_bytes", "Memory allocated."),
    ("used_memory_rss", "memory_resident_bytes", "Memory that the system counts against the process."),
    ("maxmemory", "memory_max_bytes", "The maxmemory setting; 0 for no limit."),
    ("total_connections_received", "connections_total", "Connections accepted."),
    ("rejected_connections", "rejected_connections_total", "Connections refused because of maxclients."),
    ("total_commands_processed", "commands_total", "Commands run."),
    ("total_error_replies", "error_replies_total", "Errors sent to clients."),
    ("total_net_input_bytes", "received_bytes_total", "Bytes read from the network."),
    ("total_net_output_bytes", "sent_bytes_total", "Bytes written to the network."),
    ("keyspace_hits", "keyspace_hits_total", "Reads that found their key."),
    ("keyspace_misses", "keyspace_misses_total", "Reads that did not find their key."),
    ("expired_keys", "expired_keys_total", "Keys removed because their time ran out."),
    ("evicted_keys", "evicted_keys_total", "Keys removed because of maxmemory."),
    ("connected_slaves", "connected_replicas", "Replicas attached to this server."),
    ("master_repl_offset", "replication_offset_bytes", "The position in the replication stream."),
    ("sync_full", "full_syncs_total", "Full syncs served."),
    ("sync_partial_ok", "partial_syncs_total", "Partial resyncs served."),
];

pub async fn render(plane: Option<&Plane>) -> String {
    let mut page = Page::default();
    page.add("loading", "Whether the server is still loading its data from disk.", u8::from(plane.is_none()));
    let Some(plane) = plane else { return page.0 };

    let (report, is_standby) = plane.read(|member, now| (member.report(now), member.is_standby()));
    let writable = report.lead.as_ref().is_some_and(|lead| lead.leased && lead.enough_replicas && !is_standby);
    page.add("epoch", "The latest epoch that this member knows. It rises with each election.", report.epoch);
    page.add("primary", "Whether this member is the primary.", u8::from(report.standing == Standing::Leading));
    page.add("writable", "Whether it is the primary, with a lease and enough replicas.", u8::from(writable));
    page.add("synced", "Whether it is a replica that has caught up.", u8::from(report.synced));
    page.add("disk_failing", "Whether a disk error stops writes.", u8::from(report.disk_failing));

    let (sender, figures) = oneshot::channel();
    plane.mailbox.send(|server| drop(sender.send(server.figures())));
    if let Ok(Ok(figures)) = timeout(PATIENCE, figures).await {
        page.0 += &figures.0;
    }
    page.0
}

impl Server {
    fn figures(&mut self) -> Page {
        let mut page = Page::default();
        let info = self.info(&[]);
        let fields: HashMap<&str, &str> = info.lines().filter_map(|line| line.split_once(':')).collect();
        for (field, name, help) in FROM_INFO {
            if let Some(value) = fields.get(field) {
                page.add(name, help, value);
            }
        }
        let databases = fields.iter().filter(|(field, _)| field.starts_with("db"));
        let keys =
            databases.filter_map(|(_, counts)| counts.strip_prefix("keys=")?.split(',').next()?.parse::<u64>().ok());
        page.add("keys", "Keys in all databases.", keys.sum::<u64>());

        if self.is_following_source() {
            page.add(
                "source_link_up",
                "On a standby's primary, whether the source's stream flows.",
                u8::from(self.replication.is_link_up()),
            );
            let age = ["master_link_down_since_seconds", "master_last_io_seconds_ago", "uptime_in_seconds"];
            let age = age.iter().find_map(|field| fields.get(field)?.parse::<u64>().ok());
            page.add(
                "source_lag_seconds",
                "On a standby's primary, the time since it last heard the source.",
                age.unwrap_or(0),
            );
        }

        let offset = self.replication.offset();
        let lag = self.member_acknowledgements().map(|(_, acknowledged, _)| offset.saturating_sub(acknowledged)).max();
        page.add("replication_lag_bytes", "On the primary, how far its slowest replica is behind.", lag.unwrap_or(0));
        page
    }
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn add(&mut self, name: &str, help: &str, value: impl Display) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let name = format_args!("replistore_{name}");
        let _ = writeln!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}");
    }
}
