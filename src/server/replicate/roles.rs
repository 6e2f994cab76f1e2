//! Changing role.

use super::link::{Link, Upstream};
use super::{Role, random_id};
use crate::commands::Error;
use crate::replication::{History, ReplicationId};
use crate::server::Server;
use crate::server::config::PrimaryAddress;

const UNBLOCKED: Error =
    Error::fixed("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");

impl Server {
    /// Gives a server that nobody manages its first role.
    pub fn take_configured_role(&mut self) {
        if let Some(PrimaryAddress { host, port }) = self.config.replicaof.clone() {
            return self.follow(Upstream::at(host, port));
        }
        // Its replicas may hold writes that did not reach its disk, so the old ID must end here.
        let had_history = self.replication.has_history;
        self.promote(random_id());
        if !had_history {
            self.replication.history.previous = None;
        }
        self.replication.has_history = had_history;
        self.replication.backlog_needed_at.take_if(|_| !had_history);
        self.upkeep.schedule();
        if !self.config.appendonly && self.config.save.is_empty() {
            tracing::warn!(
                "persistence is off: if this server restarts it comes back empty, and any replica will copy that"
            );
        }
    }

    /// Becomes the primary of a new history that branches off here.
    pub fn promote(&mut self, id: ReplicationId) {
        self.close_link();
        // They learn the new ID when they come back, with a partial resync.
        self.drop_replicas("the replication ID changed");
        let replication = &mut self.replication;
        let offset = replication.offset();
        replication.history.rotate(id, offset);
        replication.role = Role::Primary;
        (replication.last_write, replication.must_select, replication.has_history) = (offset, true, true);
        (replication.backlog_needed_at, replication.last_ping) = (Some(self.now), self.now);
        if std::mem::take(&mut replication.has_own_writes) {
            // The writes from here on may build on those, so the replicas and the log need them.
            replication.history.previous = None;
            if self.config.appendonly {
                self.restart_log(None);
            }
        }
        self.config.replicaof = None;
        tracing::info!("serving as a primary with replication ID {id} from offset {offset}");
    }

    pub fn follow(&mut self, upstream: Upstream) {
        self.step_down();
        tracing::info!("following the primary at {upstream}");
        if self.managed.is_none() {
            self.config.replicaof = Some(PrimaryAddress { host: upstream.host.clone(), port: upstream.port });
        }
        self.replication.role = Role::Replica(Box::new(Link::new(upstream, self.now)));
        self.link_tick();
    }

    /// Stops writing, following and feeding; the offset then stands still.
    pub fn drop_role(&mut self) {
        self.step_down();
        self.drop_replicas("this server has no role");
    }

    fn step_down(&mut self) {
        if self.replication.is_primary() {
            // A transaction that gives up the role must not leave its earlier writes out of the stream.
            self.end_unit();
            self.feed_replicas_now();
            for key in self.clients.select(|client| client.wait.is_some()) {
                if self.unblock(key, Some(&UNBLOCKED)) {
                    self.close_after_replies(key);
                }
            }
        }
        self.close_link();
        self.replication.has_history |= self.replication.offset() > 0;
        self.replication.role = Role::Idle;
    }

    /// Stops claiming that the data matches any history, so that the next sync is a full one.
    pub(super) fn disown_history(&mut self) {
        self.restart_stream(History::new(random_id()), 0, 0);
        self.replication.has_history = false;
        self.dataset_dropped();
    }

    /// The offsets that clients remember mean nothing in another history.
    pub(super) fn forget_client_offsets(&mut self) {
        for key in self.clients.select(|client| client.write_offset > 0 || client.output.is_held()) {
            self.clients[key].write_offset = 0;
            if self.clients[key].output.is_held() {
                self.close_client(key, "its writes were replaced before they were confirmed");
            }
        }
    }
}
