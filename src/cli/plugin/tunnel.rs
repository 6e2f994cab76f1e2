//! Reaches a pod from outside the cluster, through `kubectl port-forward`.

use std::process::Stdio;

use anyhow::{Context, bail};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use super::Session;
use crate::failover::launch::DEFAULT_DATA_PORT;

/// A port on loopback that leads to a pod until this is dropped.
pub struct Tunnel {
    pub port: u16,
    _kubectl: Child,
}

impl Tunnel {
    pub async fn open(session: &Session, pod: &str) -> anyhow::Result<Self> {
        let mut command = Command::new("kubectl");
        command.args(["port-forward", "--address=127.0.0.1", "--namespace", &session.namespace]);
        if let Some(context) = &session.target.context {
            command.args(["--context", context]);
        }
        if let Some(file) = &session.target.kubeconfig {
            command.arg("--kubeconfig").arg(file);
        }
        command.args([format!("pod/{pod}"), format!(":{DEFAULT_DATA_PORT}")]);
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        let mut kubectl = command.spawn().context("cannot run kubectl")?;

        let mut lines = BufReader::new(kubectl.stdout.take().context("kubectl has no output")?).lines();
        let Some(port) = lines.next_line().await?.as_deref().and_then(local_port) else {
            let complaint = kubectl.wait_with_output().await?.stderr;
            bail!("cannot reach {pod}: {}", String::from_utf8_lossy(&complaint).trim());
        };
        // It prints a line for each connection, and would die of a closed pipe.
        tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
        Ok(Self { port, _kubectl: kubectl })
    }
}

fn local_port(line: &str) -> Option<u16> {
    line.strip_prefix("Forwarding from 127.0.0.1:")?.split(' ').next()?.parse().ok()
}
