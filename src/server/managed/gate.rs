//! What a primary may run and may reply, given its lease and its replicas.

use std::time::Duration;

use super::access::member_run_id;
use super::{Managed, Role, clock};
use crate::commands::Error;
use crate::failover::{Lead, Time};
use crate::server::Server;
use crate::server::replicate::{Replica, Upstream};
use crate::server::run::Gate;

const NO_REPLICAS: Error = Error::fixed("NOREPLICAS Not enough good replicas to write.");
const NOT_VOUCHED_FOR: Error = Error::fixed("NOREPLICAS Not enough replicas confirm that this is the primary.");

/// An idle replica acknowledges this often, which is no lag.
const ACKNOWLEDGEMENT_PERIOD: Duration = Duration::from_millis(999);

pub(super) struct Leadership {
    pub lead: Lead,
    pub enough_replicas: bool,
    /// In a standby: how the link to the source is made, or why there is none.
    pub source_link: Option<Result<Upstream, String>>,
    /// Replies that depend on the stream up to here may leave.
    confirmed: u64,
    /// Since when there has been no lease, or too few replicas.
    shut_since: Option<Time>,
}

impl Leadership {
    pub fn new(lead: Lead) -> Leadership {
        Leadership { lead, enough_replicas: false, source_link: None, confirmed: 0, shut_since: None }
    }

    /// A failover or a replica's reconnection should cost a client time, not an error. After that, it is told.
    pub fn is_out_of_patience(&self, now: Time) -> bool {
        self.shut_since.is_some_and(|since| now >= since + self.lead.policy.timeout())
    }
}

impl Managed {
    /// Must be asked after the request was received: a lease that holds then proves that no later primary had been
    /// chosen when it was sent.
    #[inline]
    pub fn gate(&self, write: bool) -> Gate {
        let Role::Leader(leadership) = &self.role else { return Gate::Open };
        // In Quorum, a deposed primary must not serve stale reads either. A standby's is read-only anyway.
        if (!write && !leadership.lead.holds_replies()) || leadership.lead.source.is_some() {
            return Gate::Open;
        }
        let now = clock::now();
        if self.plane.lease.holds(now) && (!write || leadership.enough_replicas) {
            Gate::Open
        } else if !leadership.is_out_of_patience(now) {
            Gate::Wait
        } else {
            Gate::Refuse(if write { NO_REPLICAS } else { NOT_VOUCHED_FOR })
        }
    }

    /// The offset up to which replies may leave; `None` if none is held.
    #[inline]
    pub fn release_limit(&self) -> Option<u64> {
        let Role::Leader(leadership) = &self.role else { return None };
        leadership.lead.holds_replies().then_some(leadership.confirmed)
    }
}

impl Server {
    /// Takes in the turn's acknowledgements.
    pub(in crate::server) fn managed_turn(&mut self) {
        let Some(Managed { role: Role::Leader(Leadership { lead, .. }), .. }) = &self.managed else { return };
        let confirmed = lead.confirmed(self.member_acknowledgements().map(|(run_id, offset, _)| (run_id, offset)));
        let is_quorum = lead.holds_replies();
        let good = self.member_acknowledgements().filter(|(run_id, _, replica)| {
            let heard_at = if is_quorum { replica.last_useful_ack } else { replica.last_ack };
            self.now.saturating_duration_since(heard_at)
                <= Duration::from_millis(lead.policy.max_lag_ms) + ACKNOWLEDGEMENT_PERIOD
                && (!is_quorum || lead.voters.iter().any(|voter| voter == run_id))
        });
        let enough_replicas = good.count() >= lead.policy.min_replicas;

        let Some(Managed { role: Role::Leader(leadership), plane, .. }) = &mut self.managed else { return };
        if is_quorum {
            // The primary is one of the W + 1 holders, for what is read too, unless a broken disk would stop all reads.
            let stored = if self.disk.refusal().is_some() { u64::MAX } else { self.disk.safe_offset() };
            leadership.confirmed = leadership.confirmed.max(confirmed.unwrap_or(0).min(stored));
        }
        leadership.enough_replicas = enough_replicas;
        let now = clock::now();
        let is_open = enough_replicas && plane.lease.holds(now);
        leadership.shut_since = (!is_open).then(|| leadership.shut_since.unwrap_or(now));
    }

    /// For each member that replicates from here: its run ID, the offset that it has acknowledged, and its link.
    pub(super) fn member_acknowledgements(&self) -> impl Iterator<Item = (&str, u64, &Replica)> {
        self.replication
            .replicas()
            .iter()
            .filter(|replica| replica.is_online())
            .filter_map(|replica| Some((member_run_id(&self.clients[replica.client])?, replica.acknowledged?, replica)))
    }
}
