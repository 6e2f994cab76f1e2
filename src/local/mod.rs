//! `replistore local`: a store's manifest, run as child processes on loopback under the operator's own coordinator.
//!
//! This module stands in for Kubernetes: `pod` for the kubelet, `fleet` for the StatefulSet, `proxy` for the Service
//! that leads to the primary, and `MemoryRecord` for the resource's status.

mod fleet;
mod manifest;
mod pod;
mod proxy;
mod status;
mod workspace;

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Mutex, watch};
use tokio::time::{MissedTickBehavior, interval};

use self::fleet::Fleet;
use self::manifest::Manifest;
use self::status::Status;
use self::workspace::Workspace;
use crate::control::{self, RecordStore};
use crate::failover::{Record, launch};

/// How often the processes and the manifest are looked at.
const UPKEEP: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Options {
    /// A ReplicatedStore manifest. Edits to it are applied while the store runs
    manifest: PathBuf,

    /// The port on 127.0.0.1 that always leads to the primary; 0 picks a free one
    #[arg(long, default_value_t = 6379)]
    port: u16,

    /// The port on 127.0.0.1 for Sentinel discovery, if the manifest has spec.sentinel; 0 picks a free one
    #[arg(long, default_value_t = launch::DEFAULT_SENTINEL_PORT)]
    sentinel_port: u16,

    /// The folder for data, logs and status.json [default: .replistore/NAME if the store has storage, otherwise a
    /// temporary one]
    #[arg(long)]
    dir: Option<PathBuf>,

    /// The password that clients must give [default: none]
    #[arg(long, env = "REPLISTORE_PASSWORD", hide_env_values = true)]
    password: Option<String>,
}

/// Runs the store until SIGINT or SIGTERM.
pub fn run(options: Options) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(serve(options))
}

async fn serve(options: Options) -> anyhow::Result<()> {
    let mut manifest = Manifest::read(options.manifest)?;
    let listener = listen(options.port, "--port").await?;
    let workspace = Workspace::create(options.dir, &manifest.wish, options.password)?;
    let mut status = Status::new(&workspace, &manifest.wish.name, listener.local_addr()?);
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);

    let (route, sentinel_route) = (watch::Sender::new(None), watch::Sender::new(None));
    tokio::spawn(proxy::serve(listener, route.subscribe()));

    let mut fleet = Fleet::new(&workspace);
    let (uid, secret) = (workspace.store_uid.clone(), workspace.operator_secret.clone());
    // The coordinator logs its events itself.
    let (coordinator, _) = control::spawn(uid, secret, MemoryRecord::default(), fleet.inputs(&manifest.wish));
    let mut views = coordinator.view();
    let mut upkeep = interval(UPKEEP);
    upkeep.set_missed_tick_behavior(MissedTickBehavior::Delay);

    let mut is_status_failing = false;
    while !fleet.has_stopped() {
        tokio::select! {
            _ = upkeep.tick() => manifest.reread(),
            changed = views.changed() => changed.context("the coordinator has stopped")?,
            _ = interrupt.recv() => fleet.stop(),
            _ = terminate.recv() => fleet.stop(),
        }
        if manifest.wish.template.sentinel.is_some() && status.sentinel.is_none() {
            let listener = listen(options.sentinel_port, "--sentinel-port").await;
            // Once the store runs, a taken port is no reason to stop it.
            let listener = match listener {
                Err(error) if fleet.pods().next().is_some() => {
                    tracing::error!("{error:#}; taking a free one");
                    listen(0, "--sentinel-port").await?
                }
                listener => listener?,
            };
            status.sentinel = Some(listener.local_addr()?);
            tokio::spawn(proxy::serve(listener, sentinel_route.subscribe()));
        }
        let view = views.borrow_and_update().clone().unwrap_or_default();
        fleet.reconcile(&manifest.wish, &view)?;
        coordinator.set_inputs(fleet.inputs(&manifest.wish));
        if let Some(pod) = fleet.pods().find(|pod| Some(&pod.name) == view.route.as_ref()) {
            route.send_replace(Some(pod.address.primary()));
        }
        sentinel_route.send_replace(fleet.sentinel(&view));
        let failure = status.update(&manifest.wish, &view, &fleet).err();
        if let Some(error) = failure.as_ref().filter(|_| !is_status_failing) {
            tracing::error!("{error:#}");
        }
        is_status_failing = failure.is_some();
    }
    Ok(())
}

async fn listen(port: u16, flag: &str) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    listener.with_context(|| format!("cannot listen on 127.0.0.1:{port}; choose another port with {flag}"))
}

/// The record lasts as long as the processes do. A later run starts from what the members find on disk.
#[derive(Default)]
struct MemoryRecord(Mutex<Option<Record>>);

impl RecordStore for MemoryRecord {
    async fn load(&self) -> anyhow::Result<Option<Record>> {
        Ok(self.0.lock().await.clone())
    }

    async fn swap(&self, expected: Option<u64>, next: &Record) -> anyhow::Result<bool> {
        let mut stored = self.0.lock().await;
        let matches = stored.as_ref().map(|record| record.revision) == expected;
        if matches {
            *stored = Some(next.clone());
        }
        Ok(matches)
    }
}
