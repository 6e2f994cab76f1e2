//! One member's process, restarted when it dies.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};

use super::manifest::Template;
use super::workspace::{self, Workspace};
use crate::failover::{Address, launch};
use crate::server::managed::random_token;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// Below the ports that systems give to outgoing connections, so that a restarted process finds its own still free.
const PORTS: Range<u16> = 10_000..20_000;
/// A process that fails by itself this many times in a row, each soon after starting, is left alone for a while.
const FAILURE_LIMIT: u32 = 4;
const SOON: Duration = Duration::from_secs(10);
/// From SIGTERM to SIGKILL.
const GRACE: Duration = Duration::from_secs(launch::LEAVE_LIMIT_SECONDS + 15);

pub struct Pod {
    pub name: String,
    pub uid: String,
    pub address: Address,
    pub ports: Ports,
    pub template: Template,
    process: Child,
    started: Instant,
    failures: u32,
    stopping_since: Option<Instant>,
}

/// Those beside the ports of its [`Address`].
#[derive(Clone, Copy)]
pub struct Ports {
    pub http: u16,
    pub sentinel: u16,
}

impl Pod {
    pub fn start(workspace: &Workspace, name: String, template: &Template) -> anyhow::Result<Pod> {
        let (uid, (address, ports)) = (random_token()?, free_ports()?);
        let process = spawn(workspace, &name, &uid, template, address, ports)?;
        let (template, started) = (template.clone(), Instant::now());
        Ok(Pod { name, uid, address, ports, template, process, started, failures: 0, stopping_since: None })
    }

    pub fn pid(&self) -> Option<u32> {
        self.process.id()
    }

    pub fn sentinel(&self) -> Option<SocketAddr> {
        self.template.sentinel.is_some().then(|| SocketAddr::new(self.address.ip, self.ports.sentinel))
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping_since.is_some()
    }

    pub fn cannot_start(&self) -> bool {
        self.failures == FAILURE_LIMIT && self.pid().is_none()
    }

    pub fn stop(&mut self) {
        if self.stopping_since.is_none() {
            self.stopping_since = Some(Instant::now());
            self.signal(Signal::TERM);
        }
    }

    pub fn signal(&self, signal: Signal) {
        // A child's ID is not reused before it has been waited for, and `pid` is `None` from then on.
        if let Some(pid) = self.pid().and_then(|pid| Pid::from_raw(pid.try_into().ok()?)) {
            let _ = kill_process(pid, signal);
        }
    }

    /// Restarts the process if it has died. Returns false once it has stopped in good order, which ends the pod.
    /// One that cannot start is an error only before the store `has_served`, since an error ends the others too.
    pub fn tend(&mut self, workspace: &Workspace, has_served: bool) -> anyhow::Result<bool> {
        let Some(exit) = self.process.try_wait()? else {
            if self.stopping_since.is_some_and(|since| since.elapsed() > GRACE) {
                self.signal(Signal::KILL);
            }
            return Ok(true);
        };
        if self.is_stopping() || exit.success() {
            tracing::info!("{} has stopped", self.name);
            return Ok(false);
        }
        if exit.code().is_some() {
            let is_soon = self.started.elapsed() < SOON;
            if is_soon && self.failures == FAILURE_LIMIT {
                return Ok(true);
            }
            self.failures = if is_soon { self.failures + 1 } else { 1 };
            if self.failures == FAILURE_LIMIT {
                let log = std::fs::read_to_string(workspace.log(&self.name)).unwrap_or_default();
                let complaint =
                    format!("{} cannot start: {}", self.name, log.lines().last().unwrap_or("its log is empty"));
                ensure!(has_served, complaint);
                tracing::error!("{complaint}; trying again in {SOON:?}");
                return Ok(true);
            }
            // Something else may have taken one of its ports.
            (self.address, self.ports) = free_ports()?;
        }
        tracing::warn!("{} ended with {exit}; restarting it", self.name);
        self.process = spawn(workspace, &self.name, &self.uid, &self.template, self.address, self.ports)?;
        self.started = Instant::now();
        Ok(true)
    }
}

fn spawn(
    workspace: &Workspace,
    name: &str,
    uid: &str,
    template: &Template,
    address: Address,
    ports: Ports,
) -> anyhow::Result<Child> {
    let (data, config_path) = (workspace.data(name), workspace.secrets().join(format!("{name}.conf")));
    workspace::make_private(&data)?;
    let mut config = format!("{}bind {LOOPBACK}\nport {}\n", template.config, address.data_port);
    if let Some(password) = &workspace.password {
        let escaped: String = password.bytes().map(|byte| format!("\\x{byte:02x}")).collect();
        config += &format!("requirepass \"{escaped}\"\n");
    }
    workspace::write(&config_path, &config)?;
    let log = File::options().create(true).append(true).open(workspace.log(name)).context("cannot open a log")?;

    let mut command = Command::new(std::env::current_exe()?);
    command.arg("server").arg(config_path).current_dir(&data);
    command.env_remove("REPLISTORE_PASSWORD").env_remove(launch::VOLUME_DIR);
    if template.storage {
        command.env(launch::VOLUME_DIR, &data);
    }
    command
        .env(launch::STORE_UID, &workspace.store_uid)
        .env(launch::POD_NAME, name)
        .env(launch::POD_UID, uid)
        .env(launch::SECRETS_DIR, workspace.secrets())
        .env(launch::PARENT_PID, std::process::id().to_string())
        .env(launch::LISTEN_IP, LOOPBACK.to_string())
        .env(launch::PRIMARY_PORT, address.primary_port.to_string())
        .env(launch::CONTROL_PORT, address.control_port.to_string())
        .env(launch::HTTP_PORT, ports.http.to_string())
        .env(launch::SENTINEL_PORT, ports.sentinel.to_string())
        .envs(template.sentinel.iter().flatten().cloned());
    command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
    // In a group of its own it does not see the terminal's Ctrl-C, and is stopped in good order instead.
    command.process_group(0).kill_on_drop(true).spawn().with_context(|| format!("cannot start {name}"))
}

fn free_ports() -> anyhow::Result<(Address, Ports)> {
    let candidates = std::iter::repeat_with(|| fastrand::u16(PORTS)).take(1000);
    let held: Vec<(u16, TcpListener)> =
        candidates.filter_map(|port| Some((port, TcpListener::bind((LOOPBACK, port)).ok()?))).take(5).collect();
    let [(data_port, _), (primary_port, _), (control_port, _), (http, _), (sentinel, _)] = held[..] else {
        bail!("cannot find free ports on {LOOPBACK}");
    };
    Ok((Address { ip: LOOPBACK, data_port, primary_port, control_port }, Ports { http, sentinel }))
}
