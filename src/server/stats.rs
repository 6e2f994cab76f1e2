//! Counters for `INFO` and metrics.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::commands::TABLE;

/// Scripts can make up error codes without end.
const MAX_ERROR_CODES: usize = 128;

#[derive(Clone, Copy, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub time: Duration,
    /// Refused before it ran.
    pub rejected: u64,
    pub failed: u64,
}

/// What `CONFIG RESETSTAT` clears.
#[derive(Default)]
pub struct Counters {
    pub connections: u64,
    pub rejected_connections: u64,
    pub commands: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub replication_input_bytes: u64,
    pub replication_output_bytes: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub input_limit_disconnections: u64,
    pub output_limit_disconnections: u64,
    pub errors: u64,
    pub errors_by_code: BTreeMap<String, u64>,
    pub peak_memory: usize,
}

pub struct Stats {
    pub started: Instant,
    pub total: Counters,
    /// By the command's place in the table.
    pub commands: Vec<CommandStats>,
    /// Commands, input bytes and output bytes a second, lately.
    pub rates: [f64; 3],
    sampled: (Instant, [u64; 3]),
}

impl Stats {
    pub fn new() -> Stats {
        let (started, commands) = (Instant::now(), vec![CommandStats::default(); TABLE.commands().len()]);
        Stats { started, total: Counters::default(), commands, rates: [0.0; 3], sampled: (started, [0; 3]) }
    }

    pub fn reset(&mut self) {
        *self = Stats { started: self.started, ..Stats::new() };
    }

    pub fn count_error(&mut self, error: &str) {
        self.total.errors += 1;
        let is_code = |word: &&str| {
            (1..=32).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        };
        let code = error.split(' ').next().filter(is_code).unwrap_or("ERR");
        let codes = &mut self.total.errors_by_code;
        if let Some(count) = codes.get_mut(code) {
            *count += 1;
        } else if codes.len() < MAX_ERROR_CODES {
            codes.insert(code.into(), 1);
        }
    }

    pub fn sample(&mut self, now: Instant, used_memory: usize) {
        self.total.peak_memory = self.total.peak_memory.max(used_memory);
        let (then, before) = self.sampled;
        let seconds = now.saturating_duration_since(then).as_secs_f64();
        if seconds >= 1.0 {
            let counts = [self.total.commands, self.total.input_bytes, self.total.output_bytes];
            self.rates = std::array::from_fn(|at| counts[at].saturating_sub(before[at]) as f64 / seconds);
            self.sampled = (now, counts);
        }
    }
}
