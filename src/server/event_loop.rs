//! The data thread's loop.
//!
//! A turn first takes in all that has arrived, and only then lets anything out, in this order: the disk log, the
//! replicas, the clients. So a reply never overtakes the write that it confirms, and a turn's writes share their
//! system calls.

use std::time::{Duration, Instant, SystemTime};

use mio::Events;

use super::Server;

impl Server {
    pub(super) fn serve(&mut self) -> anyhow::Result<()> {
        let mut events = Events::with_capacity(1024);
        let mut next_tick = self.now;
        while !self.shutdown.is_complete() {
            let wake_at = [self.blocking.next_deadline(), self.pauses.next_deadline()].into_iter().flatten();
            let timeout = match self.has_work_left() {
                true => Duration::ZERO,
                false => wake_at.fold(next_tick, Instant::min).saturating_duration_since(self.now),
            };
            self.handle_events(&mut events, timeout)?;
            self.run_errands();
            if self.now >= next_tick {
                self.tick();
                next_tick = self.now + Duration::from_secs(1) / self.config.hz;
            }
            self.finish_turn();
        }
        Ok(())
    }

    fn has_work_left(&self) -> bool {
        self.clients.has_ready()
            || self.upkeep.is_behind()
            || self.can_advance_snapshot()
            || self.replication.is_behind()
    }

    fn tick(&mut self) {
        self.stats.sample(self.now, self.used_memory());
        self.check_clients();
        self.upkeep.schedule();
        self.replication_tick();
        self.disk_tick();
    }

    fn finish_turn(&mut self) {
        self.managed_turn();
        self.advance_handover();
        self.advance_shutdown();
        if self.shutdown.is_complete() {
            return;
        }
        self.resume_clients();
        self.run_upkeep();
        self.send_invalidations();
        self.request_acknowledgements();
        self.persist();
        // A sync that has just ended may be the last thing that a held reply was waiting for.
        self.managed_turn();
        self.finish_waits();
        self.advance_snapshot();
        self.feed_replicas();
        self.acknowledge_primary();
        self.send_replies();
        self.trim_stream();
        self.drop_closed_clients();
        self.collect_garbage();
    }

    /// Answers other clients once, from inside a long script or load; [`Server::busy`] says with what.
    pub(super) fn serve_while_busy(&mut self) {
        if self.busy.is_none() {
            return;
        }
        let (current, now, expiry) = (self.current, self.context.now, self.context.expiry);
        if let Err(error) = self.handle_events(&mut Events::with_capacity(256), Duration::ZERO) {
            tracing::warn!("cannot poll the sockets: {error}");
        }
        self.send_replies();
        // The waker's event may have been swallowed here.
        self.mailbox.wake();
        (self.current, self.context.now, self.context.expiry) = (current, now, expiry);
    }

    pub(super) fn read_clock(&mut self) {
        self.now = Instant::now();
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        self.context.now = since_epoch.as_millis() as i64;
        self.context.clock.unix_seconds = since_epoch.as_secs();
    }
}
