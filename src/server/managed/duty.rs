//! Carries out the member's errands on the data thread.

use std::net::SocketAddr;
use std::time::Duration;

use super::access::member_run_id;
use super::gate::Leadership;
use super::{Managed, Role, clock};
use crate::failover::launch::{REPLICATION_SECRET, REPLICATION_USER};
use crate::failover::{Duty, Errand, Lead, Progress};
use crate::replication::ReplicationId;
use crate::server::Server;
use crate::server::clients::Client;
use crate::server::replicate::Upstream;

impl Server {
    pub(super) fn run_errand(&mut self, Errand { duty, lineage, intact }: Errand) -> Progress {
        if let Some(managed) = &mut self.managed
            && (&managed.label.0, managed.label.1) != (&lineage, intact)
        {
            self.disk.set_label(serde_json::to_vec(&lineage).expect("a lineage is plain data"), intact);
            managed.label = (lineage, intact);
        }
        if duty != Duty::Idle && self.managed.as_mut().is_some_and(|it| std::mem::take(&mut it.seed_awaits_role)) {
            self.discard_seed();
        }
        match duty {
            Duty::Lead(lead) => self.lead(lead),
            _ if self.is_doing(&duty) => {}
            Duty::Idle => self.stand_down(),
            Duty::Follow { epoch, primary } => self.follow_member(epoch, primary),
        }
        if !self.is_leader() && self.disk.refusal().is_some() {
            for key in self.clients.select(|client| client.output.is_held()) {
                self.close_client(key, "its writes could not be stored");
            }
        }
        self.progress()
    }

    pub(super) fn progress(&self) -> Progress {
        let acknowledged = self.member_acknowledgements().map(|(run_id, offset, _)| (run_id.to_owned(), offset));
        Progress {
            history: self.replication.history.id.to_string(),
            offset: self.replication.offset(),
            has_keys: self.keyspace.key_count() > 0,
            disk_failing: self.disk.refusal().is_some(),
            source_trouble: self.source_trouble(),
            link_up: self.replication.is_link_up(),
            enough_replicas: matches!(self.role(), Some(Role::Leader(leadership)) if leadership.enough_replicas),
            acknowledged: acknowledged.collect(),
        }
    }

    fn role(&self) -> Option<&Role> {
        self.managed.as_ref().map(|managed| &managed.role)
    }

    pub(super) fn is_leader(&self) -> bool {
        matches!(self.role(), Some(Role::Leader(_)))
    }

    fn is_doing(&self, duty: &Duty) -> bool {
        let Some(Managed { role: Role::Subordinate(present), plane, followed_with, .. }) = &self.managed else {
            return false;
        };
        let is_reconnecting = *duty != Duty::Idle && !self.replication.is_link_up() && !self.replication.is_syncing();
        let has_new_secret = || plane.secrets.read(REPLICATION_SECRET).is_ok_and(|secret| secret != *followed_with);
        present == duty && !(is_reconnecting && has_new_secret())
    }

    fn set_role(&mut self, role: Role) {
        if let Some(managed) = &mut self.managed {
            managed.role = role;
        }
    }

    fn lead(&mut self, lead: Lead) {
        if !self.is_leader() {
            if lead.source.is_none() {
                self.promote(ReplicationId::parse(lead.history.as_bytes()).expect("an epoch's ID is a SHA-1 in hex"));
            }
            self.set_role(Role::Leader(Leadership::new(lead.clone())));
        }
        if let Some(source) = &lead.source {
            self.follow_source(source);
        }
        // So that CONFIG GET and INFO tell the truth; only the managed gate applies them.
        self.config.min_replicas_to_write = lead.policy.min_replicas;
        self.config.min_replicas_max_lag = Duration::from_secs(lead.policy.max_lag_ms.div_ceil(1000) + 1);
        self.pauses.by_operator = lead.paused && lead.source.is_none();

        if let Some(Managed { role: Role::Leader(leadership), .. }) = &mut self.managed
            && leadership.lead != lead
        {
            leadership.lead = lead.clone();
            self.replication.want_acknowledgements();
            let is_unseated = |run_id: &str| !lead.replicas.iter().any(|replica| replica == run_id);
            for key in self.clients.select(|client| member_run_id(client).is_some_and(is_unseated)) {
                self.close_client(key, "it is no longer a member");
            }
        }
        self.managed_turn();
        if matches!(self.role(), Some(Role::Leader(leadership)) if leadership.is_out_of_patience(clock::now())) {
            self.close_unconfirmed_clients();
        }
    }

    fn stand_down(&mut self) {
        if let Some(Role::Leader(leadership)) = self.role() {
            let is_handover = leadership.lead.paused;
            self.managed_turn();
            if is_handover {
                self.escort_clients();
            }
            self.drop_stranded_clients();
        }
        self.drop_role();
        self.pauses.by_operator = false;
        self.set_role(Role::Subordinate(Duty::Idle));
    }

    /// Sends the application's clients, blocked and subscribed ones too, to look for the primary elsewhere.
    pub(super) fn drop_stranded_clients(&mut self) {
        self.close_unconfirmed_clients();
        for key in self.clients.select(Client::is_application) {
            self.close_after_replies(key);
        }
    }

    fn follow_member(&mut self, epoch: u64, primary: SocketAddr) {
        let Some(managed) = &mut self.managed else { return };
        // The next errand tries again.
        let secret = match managed.plane.secrets.read(REPLICATION_SECRET) {
            Ok(secret) => secret,
            Err(error) => return tracing::error!("cannot follow the primary: {error:#}"),
        };
        managed.followed_with.clone_from(&secret);
        let introduction = managed.introduction(epoch, self.run_id.to_string());
        let login = Some((REPLICATION_USER.into(), secret.into()));
        self.follow(Upstream { login, extras: introduction, ..Upstream::at(primary.ip().to_string(), primary.port()) });
        self.set_role(Role::Subordinate(Duty::Follow { epoch, primary }));
    }
}
