//! The store as a Sentinel would describe it: its records, and the events between one state and the next.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use crate::failover::{Overview, Seat};

/// How long after losing sight of the primary a question about it is left waiting. Most failovers are over by then, and
/// a client takes a late answer better than a bad one.
const HOLD: Duration = Duration::from_secs(2);

pub type Fields = Vec<(&'static str, String)>;

#[derive(Clone, Debug)]
pub struct Topology {
    /// The last that was known.
    overview: Option<Overview>,
    /// Since when this member has been unsure of the primary.
    lost_at: Option<Instant>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Event {
    pub channel: &'static str,
    pub message: String,
}

impl Topology {
    pub fn unknown(now: Instant) -> Topology {
        Topology { overview: None, lost_at: Some(now) }
    }

    /// Returns whether anything changed.
    pub fn update(&mut self, overview: Option<Overview>, now: Instant) -> bool {
        let lost_at = overview.is_none().then(|| self.lost_at.unwrap_or(now));
        let changed = lost_at != self.lost_at || (overview.is_some() && overview != self.overview);
        self.lost_at = lost_at;
        self.overview = overview.or(self.overview.take());
        changed
    }

    pub fn is_sure(&self) -> bool {
        self.lost_at.is_none()
    }

    pub fn hold_until(&self) -> Option<Instant> {
        self.lost_at.map(|lost_at| lost_at + HOLD)
    }

    pub fn master_address(&self) -> Option<SocketAddr> {
        self.overview.as_ref().map(|overview| overview.primary.address.primary())
    }

    pub fn master(&self, name: &str, own_run_id: &str) -> Option<Fields> {
        let overview = self.overview.as_ref()?;
        let flags = if self.is_sure() { "master" } else { "s_down,o_down,master" };
        let mut fields = identity(name.into(), overview.primary.address.primary(), &overview.primary, flags);
        fields.extend([
            ("role-reported", "master".into()),
            ("down-after-milliseconds", overview.timeout.as_millis().to_string()),
            ("config-epoch", overview.epoch.to_string()),
            ("num-slaves", overview.replicas.len().to_string()),
            ("num-other-sentinels", self.other_sentinels(own_run_id).len().to_string()),
        ]);
        Some(fields)
    }

    pub fn replicas(&self) -> Vec<Fields> {
        let Some(overview) = &self.overview else { return Vec::new() };
        let master = overview.primary.address.primary();
        let describe = |seat: &Seat| {
            let (address, is_synced) = (seat.address.data(), overview.synced.contains(&seat.id));
            let flags = if is_synced { "slave" } else { "s_down,slave" };
            let mut fields = identity(address.to_string(), address, seat, flags);
            fields.extend([
                ("role-reported", "slave".into()),
                ("master-link-status", if is_synced { "ok" } else { "err" }.into()),
                ("master-host", master.ip().to_string()),
                ("master-port", master.port().to_string()),
            ]);
            // Some clients go by this field alone, whatever its value. Nobody here knows the time.
            fields.extend((!is_synced).then(|| ("s-down-time", "0".to_owned())));
            fields
        };
        overview.replicas.iter().map(describe).collect()
    }

    pub fn other_sentinels(&self, own_run_id: &str) -> Vec<Fields> {
        let seats = self.overview.iter().flat_map(|overview| overview.replicas.iter().chain([&overview.primary]));
        let describe = |seat: &Seat| {
            let address = SocketAddr::new(seat.address.ip, seat.process.sentinel_port?);
            Some(identity(seat.process.run_id.clone(), address, seat, "sentinel"))
        };
        seats.filter(|seat| seat.process.run_id != own_run_id).filter_map(describe).collect()
    }

    /// What a subscriber that last saw `earlier` has missed. Nothing is queued for it, so a slow one costs no memory.
    pub fn events_since(&self, earlier: &Topology, name: &str) -> Vec<Event> {
        let (Some(before), Some(after)) = (&earlier.overview, &self.overview) else { return Vec::new() };
        let (old, new) = (before.primary.address.primary(), after.primary.address.primary());
        let master = format!("{} {}", new.ip(), new.port());
        let mut events = Vec::new();
        if old != new {
            let message = format!("{name} {} {} {master}", old.ip(), old.port());
            events.push(Event { channel: "+switch-master", message });
        }

        let mut announce = |channel, address: SocketAddr| {
            let message = format!("slave {address} {} {} @ {name} {master}", address.ip(), address.port());
            events.push(Event { channel, message });
        };
        let health = |overview: &Overview, address: SocketAddr| {
            let seat = overview.replicas.iter().find(|seat| seat.address.data() == address)?;
            Some(overview.synced.contains(&seat.id))
        };
        for address in after.replicas.iter().map(|seat| seat.address.data()) {
            match (health(before, address), health(after, address)) {
                (None, _) => announce("+slave", address),
                (Some(false), Some(true)) => announce("-sdown", address),
                (Some(true), Some(false)) => announce("+sdown", address),
                _ => {}
            }
        }
        for address in before.replicas.iter().map(|seat| seat.address.data()) {
            let has_left = health(after, address).is_none() && address != after.primary.address.data();
            if has_left && health(before, address) == Some(true) {
                announce("+sdown", address);
            }
        }
        events
    }
}

fn identity(name: String, address: SocketAddr, seat: &Seat, flags: &str) -> Fields {
    vec![
        ("name", name),
        ("ip", address.ip().to_string()),
        ("port", address.port().to_string()),
        ("runid", seat.process.run_id.clone()),
        ("flags", flags.into()),
    ]
}
