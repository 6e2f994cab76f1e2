//! Expiry, eviction and giving memory back, in slices short enough that no client notices.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::own_expiry::OwnExpiry;
use crate::commands::{Call, EventClass, ExpiryMode, expire_fields};
use crate::memory;
use crate::resp::Reply;
use crate::server::Server;
use crate::server::run::Gate;

const SLICE: Duration = Duration::from_micros(700);
/// Looking for expired keys goes on between ticks only while at least one in this many is expired.
const WORTHWHILE: usize = 50;

#[derive(Default)]
pub struct Upkeep {
    /// As of the last check: memory is over the limit and nothing more can be evicted.
    pub is_out_of_memory: bool,
    /// `DEBUG SET-ACTIVE-EXPIRE 0`: keys expire only when a command meets them.
    pub skips_expiry: bool,
    pub own_expiry: OwnExpiry,
    is_behind: bool,
    next_db: usize,
    /// Bytes that the janitor is about to free.
    doomed: Arc<AtomicUsize>,
}

impl Upkeep {
    pub fn is_behind(&self) -> bool {
        self.is_behind
    }

    pub fn schedule(&mut self) {
        self.is_behind = true;
    }
}

impl Server {
    /// Heap bytes that hold something.
    pub fn used_memory(&self) -> usize {
        memory::allocated().saturating_sub(self.keyspace.slack() + self.upkeep.doomed.load(Relaxed))
    }

    /// Buffers for replicas and snapshots. Evicting on their account would only fill them further.
    pub fn uncounted_memory(&self) -> usize {
        self.replication.buffered_bytes() + self.snapshots.queued_bytes()
    }

    pub fn is_over_maxmemory(&self) -> bool {
        let limit = self.config.maxmemory as usize;
        limit > 0 && memory::allocated() > limit && self.used_memory().saturating_sub(self.uncounted_memory()) > limit
    }

    /// Evicts until memory is within its limit, or for one slice; the rest follows between turns.
    pub fn make_room(&mut self) {
        // While nothing may be evicted, nothing may be written either, and transactions that only read must go on.
        self.upkeep.is_out_of_memory = self.is_over_maxmemory() && self.may_write_unasked();
        if !self.upkeep.is_out_of_memory {
            return;
        }
        let (stop, outer) = (Instant::now() + SLICE, self.current.take());
        self.begin_unit();
        for count in 1u64.. {
            let (policy, samples) = (self.config.maxmemory_policy, self.config.maxmemory_samples);
            let victim = self.keyspace.pick_victim(policy, samples, &self.context.clock, &mut self.context.random);
            let Some((db, found)) = victim else { break };
            let key = self.keyspace[db].entry(found).key.to_vec();
            self.act(db, |call| call.discard(&key, found, EventClass::Evicted, "evicted"));
            self.context.stats.evicted_keys += 1;
            self.hand_over_copies(0);
            self.collect_garbage();
            let is_late = count.is_multiple_of(16) && Instant::now() > stop;
            if is_late || !self.is_over_maxmemory() {
                self.upkeep.is_behind |= is_late;
                self.upkeep.is_out_of_memory = false;
                break;
            }
        }
        // A client must hear that a key is gone before the reply to the command that caused it.
        self.send_invalidations();
        self.current = outer;
        self.now = Instant::now();
    }

    /// A primary that has lost its lease would only diverge from its successor.
    fn may_write_unasked(&mut self) -> bool {
        self.may_extend_stream() && self.managed.as_mut().is_none_or(|managed| matches!(managed.gate(true), Gate::Open))
    }

    /// Makes a change on the server's own account, as a unit of its own.
    fn act(&mut self, db: usize, change: impl FnOnce(&mut Call<'_>)) {
        change(&mut Call::new(&[], &mut Reply::default(), &mut self.keyspace, &mut self.context, db));
        self.end_unit();
    }

    pub fn run_upkeep(&mut self) {
        if !std::mem::take(&mut self.upkeep.is_behind) {
            return;
        }
        self.make_room();
        self.read_clock();
        let stop = self.now + SLICE;
        let may_expire = !self.upkeep.skips_expiry && self.may_write_unasked();
        self.expire_own_keys(stop);
        self.begin_unit();
        for _ in 0..self.config.databases {
            let db = self.upkeep.next_db;
            self.upkeep.next_db = (db + 1) % self.config.databases;
            self.upkeep.is_behind |= may_expire && (self.expire_keys(db, stop) | self.expire_hash_fields(db, stop));
            while self.keyspace[db].compact() {
                if Instant::now() > stop {
                    self.upkeep.is_behind = true;
                    break;
                }
            }
            if self.keyspace[db].len() > 0 && Instant::now() > stop {
                break;
            }
        }
    }

    /// Returns whether it should go on soon.
    fn expire_keys(&mut self, db: usize, stop: Instant) -> bool {
        let (mut examined, mut removed, mut expired) = (0, 0, Vec::new());
        while let Some(count) = self.keyspace[db].find_expired(self.context.now, &mut expired) {
            examined += count;
            removed += expired.len();
            for key in expired.drain(..) {
                self.act(db, |call| _ = call.peek(&key));
            }
            if Instant::now() > stop {
                return removed * WORTHWHILE >= examined;
            }
        }
        false
    }

    fn expire_own_keys(&mut self, stop: Instant) {
        if self.replication.is_primary() {
            self.upkeep.own_expiry = OwnExpiry::default();
        }
        while !self.upkeep.skips_expiry
            && let Some((db, key)) = self.upkeep.own_expiry.next_due(self.context.now)
        {
            self.begin_unit();
            self.context.expiry = ExpiryMode::Delete;
            self.act(db, |call| {
                call.peek(&key);
                expire_fields(call, &key);
            });
            self.upkeep.own_expiry.note(&self.keyspace, db, &key);
            if Instant::now() > stop {
                return self.upkeep.schedule();
            }
        }
    }

    fn expire_hash_fields(&mut self, db: usize, stop: Instant) -> bool {
        let due = self.keyspace[db].keys_with_due_elements(self.context.now, 64);
        for key in &due {
            self.act(db, |call| expire_fields(call, key));
            if Instant::now() > stop {
                break;
            }
        }
        !due.is_empty()
    }

    pub fn collect_garbage(&mut self) {
        if let Some(garbage) = self.keyspace.take_garbage() {
            let (weight, doomed) = (garbage.weight(), self.upkeep.doomed.clone());
            doomed.fetch_add(weight, Relaxed);
            self.janitor.run(move || {
                drop(garbage);
                doomed.fetch_sub(weight, Relaxed);
            });
        }
    }
}
