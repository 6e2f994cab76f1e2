//! `MEMORY` and `LATENCY`.

use crate::commands::{Command, Outcome};
use crate::memory;
use crate::server::{ClientKey, Server};

const NO_LATENCY_MONITOR: &str = "There is no latency monitor; use SLOWLOG GET and INFO commandstats.";

/// The process's memory that is in RAM, or zero where the system does not say.
pub fn resident_memory() -> usize {
    let pages = std::fs::read_to_string("/proc/self/statm").ok().and_then(|text| text.split(' ').nth(1)?.parse().ok());
    pages.unwrap_or(0) * rustix::param::page_size()
}

impl Server {
    pub(in crate::server) fn memory_command(&mut self, key: ClientKey, command: &Command) -> Outcome {
        let (used, keys) = (self.used_memory(), self.keyspace.key_count());
        let figures = [
            ("peak.allocated", self.stats.total.peak_memory.max(used)),
            ("total.allocated", used),
            ("replication.backlog", self.replication.buffered_bytes()),
            ("clients.normal", self.client_memory()),
            ("keys.count", keys),
            ("keys.bytes-per-key", used.checked_div(keys).unwrap_or(0)),
            ("allocator.allocated", memory::allocated()),
            ("allocator.resident", resident_memory()),
        ];
        let out = &mut self.clients[key].out;
        match command.name {
            "stats" => {
                out.map(figures.len());
                for (name, figure) in figures {
                    out.bulk(name);
                    out.integer(figure);
                }
            }
            "purge" => {
                return Err("ERR MEMORY PURGE is not supported; freed memory goes back to the system by itself".into());
            }
            _ => out.verbatim(figures.map(|(name, figure)| format!("{name}: {figure}\n")).concat()),
        }
        Ok(())
    }

    /// Bytes in the buffers of all connections.
    pub(super) fn client_memory(&self) -> usize {
        self.clients.iter().map(|(_, client)| client.pending_input() + client.out.len()).sum()
    }

    /// Answers as a Redis does whose latency monitor and tracking are off, which monitoring tools expect.
    pub(super) fn latency_command(&mut self, key: ClientKey, args: &[&[u8]]) -> Outcome {
        let out = &mut self.clients[key].out;
        match args[1].to_ascii_lowercase().as_slice() {
            b"latest" | b"history" => out.array(0),
            b"histogram" => out.map(0),
            b"reset" => out.integer(0),
            b"doctor" => out.verbatim(NO_LATENCY_MONITOR),
            _ => return Err(format!("ERR {NO_LATENCY_MONITOR}").into()),
        }
        Ok(())
    }
}
