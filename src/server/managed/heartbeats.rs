//! A primary's connections to the control ports of its peers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Context;
use tokio::sync::watch;
use tokio::time::timeout;

use super::dial::ControlClient;
use super::plane::Plane;
use crate::failover::launch::REPLICATION_SECRET;
use crate::failover::{Address, Heartbeat, Vouch, wire};

/// By run ID. Each link holds only the latest heartbeat, and ends when it is dropped from here.
#[derive(Default)]
pub struct Heartbeats(BTreeMap<String, (Address, watch::Sender<Option<Heartbeat>>)>);

impl Heartbeats {
    pub fn keep_links_to<'a>(&mut self, peers: impl Iterator<Item = (&'a str, Address)>, plane: &Arc<Plane>) {
        let mut known = std::mem::take(&mut self.0);
        for (run_id, address) in peers {
            let kept = known.remove_entry(run_id).filter(|(_, (linked, _))| *linked == address);
            let (run_id, link) = kept.unwrap_or_else(|| {
                let (sender, receiver) = watch::channel(None);
                tokio::spawn(run_link(plane.clone(), address.control(), receiver));
                (run_id.to_owned(), (address, sender))
            });
            self.0.insert(run_id, link);
        }
    }

    pub fn send(&self, heartbeat: Heartbeat) {
        if let Some((_, link)) = self.0.get(&heartbeat.to) {
            link.send_replace(Some(heartbeat));
        }
    }
}

async fn run_link(plane: Arc<Plane>, address: SocketAddr, mut heartbeats: watch::Receiver<Option<Heartbeat>>) {
    let (mut client, mut failing) = (None, false);
    while heartbeats.changed().await.is_ok() {
        let Some(heartbeat) = heartbeats.borrow_and_update().clone() else { continue };
        // The peer takes a closed connection for the death of its primary, so this is in no hurry to close one.
        let limit = plane.read(|member, _| member.timeout());
        let exchange = timeout(limit, exchange(&plane, &mut client, address, &heartbeat));
        match exchange.await.context("no answer").flatten() {
            Ok(vouch) => {
                failing = false;
                plane.update(|member, now| member.on_vouch(now, vouch));
            }
            Err(error) => {
                if !std::mem::replace(&mut failing, true) {
                    tracing::warn!(member = %address, "cannot deliver heartbeats: {error:#}");
                }
                client = None;
                plane.update(|member, _| member.on_peer_disconnected(&heartbeat.to));
            }
        }
    }
}

async fn exchange(
    plane: &Plane,
    client: &mut Option<ControlClient>,
    address: SocketAddr,
    heartbeat: &Heartbeat,
) -> anyhow::Result<Vouch> {
    let client = match client {
        Some(client) => client,
        None => {
            let secret = plane.secrets.read(REPLICATION_SECRET)?;
            client.insert(ControlClient::connect(address, REPLICATION_SECRET, &secret).await?)
        }
    };
    client.call(wire::HEARTBEAT, heartbeat).await
}
