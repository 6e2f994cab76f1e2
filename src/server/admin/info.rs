//! `INFO`, with Redis's sections and field names.

use std::fmt::{Display, Write};

use super::client_list::is_blocked;
use super::diagnostics::resident_memory;
use crate::commands::{REDIS_VERSION, TABLE, is};
use crate::server::Server;
use crate::server::clients::{Client, Peer};

type Section = (&'static str, fn(&Server, &mut String));

const SECTIONS: [Section; 12] = [
    ("Server", Server::server_info),
    ("Clients", Server::clients_info),
    ("Memory", Server::memory_info),
    ("Persistence", Server::persistence_info),
    ("Stats", Server::stats_info),
    ("Replication", Server::replication_info),
    ("CPU", |_, out| cpu_info(out)),
    ("Modules", |_, _| {}),
    ("Commandstats", Server::command_info),
    ("Errorstats", Server::error_info),
    ("Cluster", |_, out| field(out, "cluster_enabled", 0)),
    ("Keyspace", Server::keyspace_info),
];

fn field(out: &mut String, name: impl Display, value: impl Display) {
    // A path or a name must not be able to add a line.
    let value = value.to_string().replace(['\r', '\n'], " ");
    let _ = write!(out, "{name}:{value}\r\n");
}

fn size_fields(out: &mut String, name: &str, bytes: usize) {
    field(out, name, bytes);
    let units = [(40, 'T'), (30, 'G'), (20, 'M'), (10, 'K')];
    let human = match units.into_iter().find(|(shift, _)| bytes >> shift > 0) {
        Some((shift, unit)) => format!("{:.2}{unit}", bytes as f64 / (1u64 << shift) as f64),
        None => format!("{bytes}B"),
    };
    field(out, format_args!("{name}_human"), human);
}

impl Server {
    pub(in crate::server) fn info(&self, wanted: &[&[u8]]) -> String {
        let asks_for = |name: &str| wanted.iter().any(|word| is(word, name));
        let (all, default) = (asks_for("all") || asks_for("everything"), wanted.is_empty() || asks_for("default"));
        let mut out = String::new();
        for (title, write_section) in SECTIONS {
            if all || asks_for(title) || (default && title != "Commandstats") {
                let _ = write!(out, "{}# {title}\r\n", if out.is_empty() { "" } else { "\r\n" });
                write_section(self, &mut out);
            }
        }
        out
    }

    fn server_info(&self, out: &mut String) {
        let uptime = self.stats.started.elapsed().as_secs();
        let system = rustix::system::uname();
        let system = [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy());
        // Clients choose their features by this version.
        field(out, "redis_version", REDIS_VERSION);
        field(out, "server_name", "replistore");
        field(out, "replistore_version", env!("CARGO_PKG_VERSION"));
        field(out, "redis_mode", "standalone");
        field(out, "os", system.join(" "));
        field(out, "arch_bits", usize::BITS);
        field(out, "process_id", std::process::id());
        field(out, "run_id", self.run_id);
        field(out, "tcp_port", if self.config.port == 0 { self.config.tls_port } else { self.config.port });
        field(out, "server_time_usec", self.context.now * 1000);
        field(out, "uptime_in_seconds", uptime);
        field(out, "uptime_in_days", uptime / 86_400);
        field(out, "hz", self.config.hz);
        field(out, "configured_hz", self.config.hz);
        field(out, "executable", std::env::current_exe().unwrap_or_default().display());
        field(out, "config_file", self.config.file.clone().unwrap_or_default().display());
    }

    fn clients_info(&self, out: &mut String) {
        let clients = || self.clients.iter().map(|(_, client)| client);
        let count = |wanted: fn(&Client) -> bool| clients().filter(|client| wanted(client)).count();
        field(out, "connected_clients", count(|client| client.peer != Peer::Replica));
        field(out, "maxclients", self.config.maxclients);
        field(out, "client_recent_max_input_buffer", clients().map(Client::pending_input).max().unwrap_or(0));
        field(out, "client_recent_max_output_buffer", clients().map(Client::unsent).max().unwrap_or(0));
        field(out, "blocked_clients", count(|client| client.wait.is_some()));
        field(out, "paused_clients", count(|client| client.wait.is_some() && !is_blocked(client)));
        field(out, "tracking_clients", self.tracking.client_count());
        field(out, "pubsub_clients", count(|client| !client.subscriptions.is_empty()));
        field(out, "watching_clients", count(|client| client.watch.len() > 0));
        field(out, "total_blocking_keys", self.blocking.key_count());
    }

    fn memory_info(&self, out: &mut String) {
        let (used, resident) = (self.used_memory(), resident_memory());
        size_fields(out, "used_memory", used);
        size_fields(out, "used_memory_rss", resident);
        size_fields(out, "used_memory_peak", self.stats.total.peak_memory.max(used));
        self.scripts.statistics().into_iter().for_each(|(name, figure)| field(out, name, figure));
        size_fields(out, "maxmemory", self.config.maxmemory as usize);
        field(out, "maxmemory_policy", self.config.maxmemory_policy.name());
        field(out, "mem_fragmentation_ratio", format_args!("{:.2}", resident as f64 / used.max(1) as f64));
        field(out, "mem_fragmentation_bytes", resident as i64 - used as i64);
        field(out, "mem_not_counted_for_evict", self.uncounted_memory());
        field(out, "mem_total_replication_buffers", self.replication.buffered_bytes());
        field(out, "mem_clients_normal", self.client_memory());
        field(out, "mem_allocator", "jemalloc");
        // What is still being freed is already left out of `used_memory`, so nobody need wait for it.
        field(out, "lazyfree_pending_objects", 0);
    }

    fn stats_info(&self, out: &mut String) {
        let (total, keys) = (&self.stats.total, &self.context.stats);
        let [commands, input, output] = self.stats.rates;
        let [channels, patterns, shard_channels] = self.channels.counts().map(|count| count as u64);
        for (name, figure) in [
            ("total_connections_received", total.connections),
            ("total_commands_processed", total.commands),
            ("instantaneous_ops_per_sec", commands as u64),
            ("total_net_input_bytes", total.input_bytes),
            ("total_net_output_bytes", total.output_bytes),
            ("total_net_repl_input_bytes", total.replication_input_bytes),
            ("total_net_repl_output_bytes", total.replication_output_bytes),
            ("rejected_connections", total.rejected_connections),
            ("sync_full", total.full_syncs),
            ("sync_partial_ok", total.partial_syncs),
            ("sync_partial_err", total.refused_partial_syncs),
            ("expired_keys", keys.expired_keys),
            ("expired_subkeys", keys.expired_fields),
            ("evicted_keys", keys.evicted_keys),
            ("keyspace_hits", keys.hits),
            ("keyspace_misses", keys.misses),
            ("pubsub_channels", channels),
            ("pubsub_patterns", patterns),
            ("pubsubshard_channels", shard_channels),
            ("total_error_replies", total.errors),
            ("client_query_buffer_limit_disconnections", total.input_limit_disconnections),
            ("client_output_buffer_limit_disconnections", total.output_limit_disconnections),
        ] {
            field(out, name, figure);
        }
        field(out, "instantaneous_input_kbps", format_args!("{:.2}", input / 1024.0));
        field(out, "instantaneous_output_kbps", format_args!("{:.2}", output / 1024.0));
        self.tracking.statistics().into_iter().for_each(|(name, figure)| field(out, name, figure));
    }

    fn command_info(&self, out: &mut String) {
        for (command, stats) in TABLE.commands().iter().zip(&self.stats.commands) {
            let (calls, micros, rejected, failed) = (stats.calls, stats.time.as_micros(), stats.rejected, stats.failed);
            if calls + rejected + failed > 0 {
                let mean = micros as f64 / calls.max(1) as f64;
                let figures = format!(
                    "calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"
                );
                field(out, format_args!("cmdstat_{}", command.full_name), figures);
            }
        }
    }

    fn error_info(&self, out: &mut String) {
        for (code, count) in &self.stats.total.errors_by_code {
            field(out, format_args!("errorstat_{code}"), format_args!("count={count}"));
        }
    }

    fn keyspace_info(&self, out: &mut String) {
        for (number, db) in self.keyspace.databases().iter().enumerate().filter(|(_, db)| db.len() > 0) {
            let (keys, expires) = (db.len(), db.volatile_len());
            let ttl = db.mean_expiry().map_or(0, |time| time.saturating_sub(self.context.now).max(0));
            field(out, format_args!("db{number}"), format_args!("keys={keys},expires={expires},avg_ttl={ttl}"));
        }
    }
}

fn cpu_info(out: &mut String) {
    // The process's name, in parentheses, may hold spaces; the times are the 12th and 13th fields after it.
    let status = std::fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let ticks = status.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11);
    for (name, ticks) in ["used_cpu_user", "used_cpu_sys"].into_iter().zip(ticks) {
        let seconds = ticks.parse().unwrap_or(0.0) / rustix::param::clock_ticks_per_second() as f64;
        field(out, name, format_args!("{seconds:.6}"));
    }
}
