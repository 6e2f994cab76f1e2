//! What a member can tell clients about the whole store. The protocol itself never reads it.

use std::time::Duration;

use super::{Member, Role};
use crate::failover::Time;
use crate::failover::record::{Seat, SeatId};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Overview {
    pub epoch: u64,
    /// The failover timeout.
    pub timeout: Duration,
    pub primary: Seat,
    pub replicas: Vec<Seat>,
    /// The replicas that are in sync, by the primary's word.
    pub synced: Vec<SeatId>,
}

impl Member {
    /// `None` unless this member hears the primary, or is the primary and has its lease.
    pub fn overview(&self, now: Time) -> Option<Overview> {
        let synced = match &self.role {
            Role::Leader(leader) if now < self.lease_until() => leader.synced(now),
            Role::Follower(follower) if !self.is_deaf(now) => follower.synced.clone(),
            _ => return None,
        };
        let record = self.record.as_ref()?;
        let primary = record.primary()?.clone();
        let replicas = record.seats.iter().filter(|seat| seat.id != primary.id && !seat.ended && !seat.dismissed);
        let replicas = replicas.cloned().collect();
        Some(Overview { epoch: record.epoch, timeout: self.timeout(), primary, replicas, synced })
    }
}
