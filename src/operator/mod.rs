//! The operator.
//!
//! ```text
//!  API server ──watch──▶ cache ──▶ observe ──▶ plan ──▶ apply ──▶ API server, servers     (the leader only)
//!                                    ▲  │
//!                               view │  ▼ inputs
//!                                 coordinator ──▶ record (the status), members, NAME-rw   (every replica)
//! ```
//!
//! Each store has a [`Worker`] in each replica of the operator. Nothing is kept between rounds that the cluster could
//! not tell again, so a replica may stop anywhere and another carries on.

mod apply;
mod backup;
mod cache;
mod connect;
mod decoded;
mod drift;
mod ended;
mod events;
mod host;
mod http;
mod lease;
mod member;
mod metrics;
mod objects;
mod observe;
mod plan;
mod reason;
mod record;
mod urgency;
mod watch;
mod worker;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, bail};
use kube::{Client, Config};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch::{Receiver, Sender, channel};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

use cache::{Cache, Change, StoreKey};
pub use connect::connect;
use lease::Election;
use urgency::Urgency;
use worker::Worker;

const CONCURRENT_RECONCILES: usize = 16;

#[derive(clap::Args)]
pub struct Options {
    /// The image for stores that name none
    #[arg(long)]
    image: String,
    /// Run only the stores of this namespace; may be repeated. By default those of all namespaces
    #[arg(long = "watch-namespace", value_name = "NAMESPACE")]
    namespaces: Vec<String>,
    /// The Lease, in the operator's own namespace, by which its replicas elect a leader
    #[arg(long, default_value = "replistore-operator", value_name = "NAME")]
    lease: String,
    /// The port of /livez, /readyz and /metrics
    #[arg(long, default_value_t = 8080, value_name = "PORT")]
    http_port: u16,
}

/// What all workers share.
pub struct Operator {
    client: Client,
    /// Has its own connections and does not retry, since its callers have deadlines of their own.
    urgent_client: Client,
    urgency: Urgency,
    cache: Cache,
    image: String,
    identity: String,
    cluster_domain: String,
    leading: Receiver<bool>,
    reconciles: Semaphore,
}

impl Operator {
    fn is_leading(&self) -> bool {
        *self.leading.borrow()
    }
}

/// Runs until SIGTERM or SIGINT.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let config = Config::infer().await.context("found neither a service account nor a kubeconfig")?;
    let client = Client::try_from(config.clone())?;
    let mut impatient = config;
    impatient.default_retry = false;
    let urgent_client = Client::try_from(impatient)?;

    let (identity, cluster_domain) = (host::identity(), host::cluster_domain(client.default_namespace()));
    tracing::info!(version = env!("CARGO_PKG_VERSION"), identity, cluster_domain, "starting");
    host::raise_file_limit();
    let mut election = Election::new(urgent_client.clone(), &options.lease, &identity);
    let (lead, leading) = channel(false);
    let (roster, workers) = channel(None);
    let http = http::serve(options.http_port, http::Sources { leading: leading.clone(), workers });

    let operate = async {
        let (cache, changes) = Cache::start(&client, &options.namespaces).await;
        let reconciles = Semaphore::new(CONCURRENT_RECONCILES);
        let operator = Arc::new(Operator {
            client,
            urgent_client,
            urgency: Urgency::default(),
            cache,
            image: options.image,
            identity,
            cluster_domain,
            leading,
            reconciles,
        });
        // Only a replica that can see the cluster stands for election.
        tokio::select! {
            () = election.campaign(&lead) => Ok(()),
            () = backup::run(operator.clone(), &options.namespaces) => Ok(()),
            result = dispatch(operator, changes, roster) => result,
        }
    };
    let result = tokio::select! {
        result = operate => result,
        result = http => result,
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    };
    if lead.send_replace(false) {
        election.resign().await;
    }
    result
}

/// Keeps one worker for each store, and wakes it when something of its store changes.
async fn dispatch(
    operator: Arc<Operator>,
    mut changes: mpsc::UnboundedReceiver<Change>,
    roster: Sender<Option<Vec<Arc<Worker>>>>,
) -> anyhow::Result<()> {
    let mut workers: BTreeMap<StoreKey, (Arc<Worker>, JoinSet<()>)> = BTreeMap::new();
    let mut leading = operator.leading.clone();
    let mut change = Change::Everything;
    loop {
        let keys: BTreeSet<_> = match change {
            Change::Store(key) => [key].into(),
            Change::Secret { namespace, name } => operator.cache.readers_of(&namespace, &name).collect(),
            Change::Everything => operator.cache.store_keys().into_iter().chain(workers.keys().cloned()).collect(),
        };
        let mut roster_changed = roster.borrow().is_none();
        for key in keys {
            let uid = operator.cache.store(&key).and_then(|store| store.metadata.uid);
            match workers.get_mut(&key) {
                Some((worker, tasks)) if Some(&worker.uid) == uid.as_ref() => {
                    // Carrying on would leave this store unguarded, with nothing to show for it.
                    if let Some(outcome) = tasks.try_join_next() {
                        bail!("a task of {}/{} has ended: {outcome:?}", key.namespace, key.name);
                    }
                    worker.wake();
                }
                old => {
                    roster_changed |= old.is_some() || uid.is_some();
                    match uid {
                        Some(uid) => workers.insert(key.clone(), Worker::start(operator.clone(), key, uid)),
                        None => workers.remove(&key),
                    };
                }
            }
        }
        if roster_changed {
            roster.send_replace(Some(workers.values().map(|(worker, _)| worker.clone()).collect()));
        }
        change = tokio::select! {
            Some(change) = changes.recv() => change,
            _ = leading.changed() => Change::Everything,
        };
    }
}
