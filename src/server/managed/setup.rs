//! What a managed server takes from its environment, before it loads any data.

use std::env::{self, VarError};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, bail};
use socket2::{Domain, Socket, Type};
use tokio::runtime::Handle;

use super::http;
use super::plane::Plane;
use super::secrets::Secrets;
use crate::failover::launch;
use crate::persistence::Volume;
use crate::server::{background, sentinel};

const BACKLOG: i32 = 511;

pub struct Setup {
    pub(super) store: String,
    pub(super) pod_name: String,
    pub(super) pod_uid: String,
    pub(super) secrets: Secrets,
    pub(super) volume: Option<Volume>,
    pub(super) parent: Option<u32>,
    /// The control thread. It answers health checks from now on, however long loading takes.
    pub(super) runtime: Handle,
    pub(super) plane: Arc<OnceLock<Arc<Plane>>>,
    listen_ip: Option<IpAddr>,
}

impl Setup {
    /// `None` if the server is not managed.
    pub fn from_env() -> anyhow::Result<Option<Setup>> {
        let Some(store) = optional(launch::STORE_UID)? else { return Ok(None) };
        let secrets = Secrets(required(launch::SECRETS_DIR)?);
        secrets.read(launch::OPERATOR_SECRET)?;
        secrets.read(launch::REPLICATION_SECRET)?;
        let volume = optional::<PathBuf>(launch::VOLUME_DIR)?.map(|dir| Volume::claim(&dir)).transpose()?;

        let setup = Setup {
            store,
            pod_name: required(launch::POD_NAME)?,
            pod_uid: required(launch::POD_UID)?,
            secrets,
            volume,
            parent: optional(launch::PARENT_PID)?,
            runtime: background::spawn_runtime("control")?,
            plane: Arc::default(),
            listen_ip: optional(launch::LISTEN_IP)?,
        };
        let health = setup.listen(&setup.runtime, launch::HTTP_PORT, launch::DEFAULT_HTTP_PORT)?;
        setup.runtime.spawn(http::serve(health, setup.plane.clone()));
        Ok(Some(setup))
    }

    /// `None` unless Sentinel discovery is on.
    pub(super) fn sentinel(
        &self,
        run_id: String,
    ) -> anyhow::Result<Option<(tokio::net::TcpListener, sentinel::Settings)>> {
        let Some(master_name) = optional(launch::SENTINEL_NAME)? else { return Ok(None) };
        let require_password = optional(launch::SENTINEL_PASSWORD_REQUIRED)?.unwrap_or(false);
        let listener = self.listen(&self.runtime, launch::SENTINEL_PORT, launch::DEFAULT_SENTINEL_PORT)?;
        Ok(Some((listener, sentinel::Settings { master_name, require_password, run_id })))
    }

    pub(super) fn listen(
        &self,
        runtime: &Handle,
        variable: &str,
        default_port: u16,
    ) -> anyhow::Result<tokio::net::TcpListener> {
        let port = optional(variable)?.unwrap_or(default_port);
        let bound = match self.listen_ip {
            Some(ip) => bind(SocketAddr::new(ip, port)),
            None => bind((Ipv6Addr::UNSPECIFIED, port).into()).or_else(|_| bind((Ipv4Addr::UNSPECIFIED, port).into())),
        };
        let listener = bound.with_context(|| format!("cannot listen on port {port} ({variable})"))?;
        let _entered = runtime.enter();
        Ok(tokio::net::TcpListener::from_std(listener)?)
    }
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

fn optional<T: FromStr<Err: std::error::Error + Send + Sync + 'static>>(variable: &str) -> anyhow::Result<Option<T>> {
    match env::var(variable) {
        Ok(text) if text.is_empty() => bail!("{variable} is empty"),
        Ok(text) => text.parse().map(Some).with_context(|| format!("{variable} is not valid")),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => bail!("{variable} is not UTF-8"),
    }
}

fn required<T: FromStr<Err: std::error::Error + Send + Sync + 'static>>(variable: &str) -> anyhow::Result<T> {
    optional(variable)?.with_context(|| format!("{variable} must be set along with {}", launch::STORE_UID))
}
