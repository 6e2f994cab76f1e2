//! Elects the replica of the operator that reconciles.
//!
//! The election only keeps replicas from doing the same work. Two leaders at once are harmless, since failover rests on
//! the record in each store's status. A Lease counts as expired when it has not changed for a while on this process's
//! own clock, so the clocks of the nodes need not agree.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

const PERIOD: Duration = Duration::from_secs(2);
/// A leader that cannot renew steps down after this long, before anyone else may step up.
const TENURE: Duration = Duration::from_secs(8);
const EXPIRY: Duration = Duration::from_secs(15);
const DEADLINE: Duration = Duration::from_secs(4);

pub struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    /// The version of the Lease that was last seen, and since when.
    seen: Option<(Option<String>, Instant)>,
}

impl Election {
    /// The Lease is in the operator's own namespace.
    pub fn new(client: Client, name: &str, identity: &str) -> Self {
        Self { api: Api::default_namespaced(client), name: name.into(), identity: identity.into(), seen: None }
    }

    /// Keeps `leading` true while this process holds the Lease. Never returns.
    pub async fn campaign(&mut self, leading: &watch::Sender<bool>) {
        let mut tenure_ends = Instant::now();
        loop {
            let started = Instant::now();
            match timeout(DEADLINE, self.take()).await {
                Ok(Ok(held)) => tenure_ends = if held { started + TENURE } else { started },
                Ok(Err(error)) => tracing::warn!("cannot renew or read the Lease {}: {error}", self.name),
                Err(_) => tracing::warn!("the API server did not answer about the Lease {} in time", self.name),
            }
            let leads = Instant::now() < tenure_ends;
            if leading.send_if_modified(|led| std::mem::replace(led, leads) != leads) {
                tracing::info!("{}", if leads { "leading" } else { "standing by" });
            }
            sleep(PERIOD).await;
        }
    }

    /// Lets the next replica lead at once. If this fails, the Lease expires.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.api.get(&self.name).await?;
            let spec = lease.spec.get_or_insert_default();
            if spec.holder_identity.take_if(|holder| *holder == self.identity).is_some() {
                self.api.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            Ok::<_, kube::Error>(())
        };
        if !matches!(timeout(DEADLINE, release).await, Ok(Ok(()))) {
            tracing::warn!("could not release the Lease {}", self.name);
        }
    }

    /// Renews or takes the Lease if it may. Returns whether this process holds it.
    async fn take(&mut self) -> kube::Result<bool> {
        let existing = self.api.get_opt(&self.name).await?;
        let metadata = ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() };
        let mut lease = existing.clone().unwrap_or(Lease { metadata, spec: None });
        let version = lease.metadata.resource_version.clone();
        self.seen.take_if(|(seen, _)| *seen != version);
        let unchanged_for = self.seen.get_or_insert((version, Instant::now())).1.elapsed();

        let spec: &mut LeaseSpec = lease.spec.get_or_insert_default();
        let now = Some(MicroTime(Timestamp::now()));
        match spec.holder_identity.as_deref() {
            Some(holder) if holder == self.identity => {}
            Some(holder) if !holder.is_empty() && unchanged_for < EXPIRY => return Ok(false),
            _ => {
                spec.holder_identity = Some(self.identity.clone());
                spec.acquire_time = now.clone();
                spec.lease_transitions = Some(spec.lease_transitions.map_or(0, |count| count.saturating_add(1)));
            }
        }
        spec.renew_time = now;
        spec.lease_duration_seconds = Some(EXPIRY.as_secs() as i32);

        let written = match existing {
            Some(_) => self.api.replace(&self.name, &PostParams::default(), &lease).await,
            None => self.api.create(&PostParams::default(), &lease).await,
        };
        match written {
            Ok(_) => Ok(true),
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(false),
            Err(error) => Err(error),
        }
    }
}
