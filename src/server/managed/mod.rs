//! The server's half of failover: runs a [`Member`] when the operator, or `replistore local`, started the process.
//!
//! The member lives on a control thread with two ports (`control_port`, `http`), so that a long command delays no
//! heartbeat and no health check. It reaches the data thread through errands (`duty`). The data thread in turn consults
//! only [`Managed`] and the lease, so a command takes no lock. Clients on their way to another member (`primary_port`,
//! `escort`) have a thread of their own.

mod access;
mod certificates;
mod clock;
mod control_port;
mod dial;
mod duty;
mod escort;
mod gate;
mod heartbeats;
mod http;
mod metrics;
mod plane;
mod primary_port;
mod secrets;
mod seed;
mod setup;
mod source;

use std::sync::Arc;

use tokio::runtime::Handle;

pub(super) use self::access::member_run_id;
pub(super) use self::escort::RESUME_OPTION;
use self::gate::Leadership;
use self::plane::Plane;
pub use self::setup::Setup;
pub use self::{dial::ControlClient, secrets::random_token};
use super::{Server, background, sentinel, shutdown};
use crate::failover::{Duty, Lineage, Member, Process, launch};
use crate::persistence::Volume;

pub(super) struct Managed {
    store: String,
    plane: Arc<Plane>,
    relays: Handle,
    has_sentinel: bool,
    role: Role,
    /// The replication secret that the link to the primary logs in with.
    followed_with: String,
    /// As last given to the disk.
    label: (Lineage, bool),
    /// With no volume, the seed goes when the server gets its first role.
    seed_awaits_role: bool,
    _volume: Option<Volume>,
}

enum Role {
    /// `Idle` or `Follow`.
    Subordinate(Duty),
    Leader(Leadership),
}

impl Server {
    /// Comes after loading. The server has no role until a record names this process.
    pub(super) fn start_managed(&mut self, setup: Setup) -> anyhow::Result<()> {
        let relays = background::spawn_runtime("relay")?;
        let control = setup.listen(&setup.runtime, launch::CONTROL_PORT, launch::DEFAULT_CONTROL_PORT)?;
        let primary = setup.listen(&relays, launch::PRIMARY_PORT, launch::DEFAULT_PRIMARY_PORT)?;
        let discovery = setup.sentinel(self.run_id.to_string())?;
        let has_sentinel = discovery.is_some();
        let Setup { store, pod_name, pod_uid, secrets, volume, parent, runtime, plane: shared, .. } = setup;

        let recovered = self.disk.recovered();
        // Only a log has a label, and a log holds all that the seed did.
        if !recovered.label.is_empty() {
            self.discard_seed();
        }
        // Data with no readable lineage ranks below all other data, which is safe.
        let lineage: Lineage = serde_json::from_slice(&recovered.label).unwrap_or_default();
        let label = (lineage.clone(), recovered.whole);
        let process = Process {
            name: pod_name,
            pod_uid,
            volume: volume.as_ref().map(|volume| volume.id().to_owned()),
            run_id: self.run_id.to_string(),
            sentinel_port: discovery.as_ref().and_then(|(listener, _)| Some(listener.local_addr().ok()?.port())),
        };
        let member = Member::new(clock::now(), store.clone(), process, lineage, recovered.whole, self.progress());
        let plane = Arc::new(Plane::new(member, secrets, self.mailbox.clone()));

        runtime.spawn(plane.clone().run(parent));
        runtime.spawn(control_port::serve(control, plane.clone()));
        relays.spawn(primary_port::serve(primary, plane.clone(), self.config.is_tls_only()));
        if self.config.tls_port != 0 {
            certificates::watch(&self.config, self.mailbox.clone())?;
        }
        if let Some((listener, settings)) = discovery {
            let (plane, changes) = (plane.clone(), plane.changes.subscribe());
            let overview = move || plane.read(Member::overview);
            runtime.spawn(sentinel::serve(listener, settings, self.mailbox.clone(), changes, overview));
        }
        shared.get_or_init(|| plane.clone());
        self.managed = Some(Managed {
            store,
            plane,
            relays,
            has_sentinel,
            role: Role::Subordinate(Duty::Idle),
            followed_with: String::new(),
            label,
            seed_awaits_role: volume.is_none(),
            _volume: volume,
        });
        Ok(())
    }

    /// On SIGTERM. The server goes on working until it has been relieved.
    pub(super) fn terminate_managed(&mut self) {
        if let Some(managed) = &self.managed {
            managed.plane.update(|member, now| member.on_terminate(now));
        }
    }

    fn leave_store(&mut self) {
        // The kubelet would kill it anyway, and the log is as good as after a crash.
        self.begin_shutdown(shutdown::Options { force: true, ..Default::default() });
    }
}
