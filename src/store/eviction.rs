//! Choosing the key to give up when memory is full, by sampling as Redis does.

use super::{Found, Keyspace};
use crate::memory::prefetch;

const STAMP_MASK: u32 = (1 << 24) - 1;
/// A new key starts with some credit, or it would be the first to go.
const INITIAL_FREQUENCY: u32 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EvictionPolicy {
    VolatileLru,
    VolatileLfu,
    VolatileRandom,
    VolatileTtl,
    AllKeysLru,
    AllKeysLfu,
    AllKeysRandom,
    #[default]
    NoEviction,
}

impl EvictionPolicy {
    /// Every policy with its name in `maxmemory-policy`.
    pub const NAMES: [(&str, EvictionPolicy); 8] = [
        ("volatile-lru", Self::VolatileLru),
        ("volatile-lfu", Self::VolatileLfu),
        ("volatile-random", Self::VolatileRandom),
        ("volatile-ttl", Self::VolatileTtl),
        ("allkeys-lru", Self::AllKeysLru),
        ("allkeys-lfu", Self::AllKeysLfu),
        ("allkeys-random", Self::AllKeysRandom),
        ("noeviction", Self::NoEviction),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    pub fn counts_frequency(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }
}

/// Reads and writes the 24 bits that each key has for eviction: the second of its last use, or under an LFU policy
/// the minute (16 bits) and a logarithmic counter (8 bits).
#[derive(Clone, Copy, Default)]
pub struct AccessClock {
    pub unix_seconds: u64,
    pub counts_frequency: bool,
    pub log_factor: u32,
    pub decay_minutes: u32,
}

impl AccessClock {
    #[inline]
    pub fn fresh(&self) -> u32 {
        if self.counts_frequency { self.with_frequency(INITIAL_FREQUENCY) } else { self.with_idle_seconds(0) }
    }

    #[inline]
    pub fn touched(&self, stamp: u32, random: &mut fastrand::Rng) -> u32 {
        if !self.counts_frequency {
            return self.with_idle_seconds(0);
        }
        let frequency = self.frequency(stamp);
        let odds = u64::from(frequency.saturating_sub(INITIAL_FREQUENCY)) * u64::from(self.log_factor);
        self.with_frequency(frequency + u32::from(random.u64(0..=odds) == 0))
    }

    #[inline]
    pub fn with_idle_seconds(&self, idle: u64) -> u32 {
        self.unix_seconds.wrapping_sub(idle.min(STAMP_MASK.into())) as u32 & STAMP_MASK
    }

    pub fn with_frequency(&self, frequency: u32) -> u32 {
        u32::from(self.minute()) << 8 | frequency.min(255)
    }

    pub fn idle_seconds(&self, stamp: u32) -> u32 {
        self.with_idle_seconds(0).wrapping_sub(stamp) & STAMP_MASK
    }

    pub fn frequency(&self, stamp: u32) -> u32 {
        let idle_minutes = u32::from(self.minute().wrapping_sub((stamp >> 8) as u16));
        (stamp & 255).saturating_sub(idle_minutes.checked_div(self.decay_minutes).unwrap_or(0))
    }

    fn minute(&self) -> u16 {
        (self.unix_seconds / 60) as u16
    }
}

impl Keyspace {
    /// The best key to evict among random ones from each database.
    pub fn pick_victim(
        &self,
        policy: EvictionPolicy,
        samples: usize,
        clock: &AccessClock,
        random: &mut fastrand::Rng,
    ) -> Option<(usize, Found)> {
        use EvictionPolicy::*;
        let volatile = matches!(policy, VolatileLru | VolatileLfu | VolatileRandom | VolatileTtl);
        let samples = match policy {
            NoEviction => return None,
            VolatileRandom | AllKeysRandom => 1,
            // Redis carries good candidates over between evictions; twice the samples choose about as well.
            _ => samples * 2,
        };
        let (mut best, mut candidates) = (None, Vec::with_capacity(samples));
        for (number, db) in self.databases().iter().enumerate().filter(|(_, db)| db.len() > 0) {
            candidates.extend(db.samples(volatile, random).take(samples));
            candidates.iter().for_each(|found| prefetch(&db.arena.get(found.slot.handle())[0]));
            for found in candidates.drain(..) {
                let score = match policy {
                    VolatileLru | AllKeysLru => clock.idle_seconds(db.access(found)).into(),
                    VolatileLfu | AllKeysLfu => -i64::from(clock.frequency(db.access(found))),
                    VolatileTtl => db.expiry(found).unwrap_or(i64::MAX).saturating_neg(),
                    _ => random.i64(..),
                };
                if best.is_none_or(|(highest, _, _)| score > highest) {
                    best = Some((score, number, found));
                }
            }
        }
        best.map(|(_, number, found)| (number, found))
    }
}
