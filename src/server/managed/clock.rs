//! The clock that leases run on, and the lease as the write gate sees it.

use std::sync::atomic::{AtomicU64, Ordering};

use rustix::time::{ClockId, clock_gettime};

use crate::failover::Time;

/// Unlike `Instant`, this goes on while the machine is suspended.
#[cfg(target_os = "linux")]
const CLOCK: ClockId = ClockId::Boottime;
#[cfg(not(target_os = "linux"))]
const CLOCK: ClockId = ClockId::Monotonic;

pub fn now() -> Time {
    let reading = clock_gettime(CLOCK);
    Time::new(reading.tv_sec as u64, reading.tv_nsec as u32)
}

#[derive(Default)]
pub struct Lease {
    until_micros: AtomicU64,
}

impl Lease {
    /// Returns whether this revives a lease that had lapsed.
    pub fn set(&self, now: Time, until: Time) -> bool {
        let micros = u64::try_from(until.as_micros()).unwrap_or(u64::MAX);
        let before = Time::from_micros(self.until_micros.swap(micros, Ordering::SeqCst));
        before <= now && now < until
    }

    pub fn holds(&self, now: Time) -> bool {
        now < Time::from_micros(self.until_micros.load(Ordering::SeqCst))
    }
}
