//! Listening, and turning connections into clients.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use mio::net::{TcpListener, TcpStream, UnixListener};
use mio::{Interest, Token};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, SockRef, TcpKeepalive, Type};

use super::{Socket, Transport};
use crate::resp::Reply;
use crate::server::clients::Client;
use crate::server::config::Config;
use crate::server::{ClientKey, Server};

pub const TOO_MANY_CLIENTS: &str = "ERR max number of clients reached";
/// How many connections beyond `maxclients` a member takes, in case they are from other members.
const SPARE_CONNECTIONS: usize = 128;
const PROTECTED: &str = "DENIED Replistore is running in protected mode: the default user has no password, so only \
    connections from the loopback interface are accepted. Set a password with `requirepass` or an ACL rule, or, if \
    this server cannot be reached from an untrusted network, set `protected-mode no`.";

pub enum Listener {
    Tcp { listener: TcpListener, tls: bool },
    Unix(UnixListener),
}

impl Listener {
    pub fn source(&mut self) -> &mut dyn mio::event::Source {
        match self {
            Listener::Tcp { listener, .. } => listener,
            Listener::Unix(listener) => listener,
        }
    }
}

/// As far as the process may.
pub fn raise_file_limit() -> io::Result<()> {
    let limit = getrlimit(Resource::Nofile);
    Ok(setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?)
}

pub fn bind_all(config: &Config) -> anyhow::Result<Vec<Listener>> {
    if let Err(error) = raise_file_limit() {
        tracing::warn!("cannot raise the limit on open files, which may be too low for maxclients: {error}");
    }
    let mut listeners = Vec::new();
    for (port, tls) in [(config.port, false), (config.tls_port, true)].into_iter().filter(|&(port, _)| port != 0) {
        for address in &config.bind {
            match bind_tcp(&address.host, port, config.tcp_backlog) {
                Ok(listener) => listeners.push(Listener::Tcp { listener, tls }),
                Err(error) if address.optional && error.kind() != ErrorKind::AddrInUse => {
                    tracing::info!("not listening on the optional address {}: {error}", address.host);
                }
                Err(error) => return Err(error).context(format!("cannot listen on {} port {port}", address.host)),
            }
        }
    }
    if let Some(path) = &config.unixsocket {
        let listener = bind_unix(path, config.unixsocketperm);
        listeners.push(Listener::Unix(listener.with_context(|| format!("cannot listen on {}", path.display()))?));
    }
    ensure!(!listeners.is_empty(), "there is nothing to listen on: set port, tls-port or unixsocket");
    Ok(listeners)
}

fn bind_tcp(host: &str, port: u16, backlog: i32) -> io::Result<TcpListener> {
    let address: SocketAddr = match host {
        "*" => (Ipv4Addr::UNSPECIFIED, port).into(),
        "::*" => (Ipv6Addr::UNSPECIFIED, port).into(),
        _ => (host, port).to_socket_addrs()?.next().ok_or(ErrorKind::AddrNotAvailable)?,
    };
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(TcpListener::from_std(socket.into()))
}

fn bind_unix(path: &Path, mode: u32) -> io::Result<UnixListener> {
    if path.symlink_metadata().is_ok_and(|existing| existing.file_type().is_socket()) {
        std::fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    if mode != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(mode))?;
    }
    Ok(listener)
}

/// Has the kernel end the connection if its peer is gone, probing after `idle` of silence. Zero turns that off.
pub fn probe_when_idle(stream: &impl AsFd, idle: Duration) -> io::Result<()> {
    if idle.is_zero() {
        return Ok(());
    }
    // The kernel takes no more than about nine hours.
    let idle = idle.min(Duration::from_secs(32_767));
    let interval = (idle / 3).max(Duration::from_secs(1));
    SockRef::from(stream)
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3))
}

impl Server {
    pub(super) fn accept_all(&mut self, number: usize) {
        loop {
            let accepted = match &self.net.listeners[number] {
                Listener::Tcp { listener, tls } => listener.accept().map(|(stream, _)| (Transport::Tcp(stream), *tls)),
                Listener::Unix(listener) => listener.accept().map(|(stream, _)| (Transport::Unix(stream), false)),
            };
            match accepted {
                Ok((transport, tls)) => self.welcome(transport, tls, false),
                Err(error) if matches!(error.kind(), ErrorKind::Interrupted | ErrorKind::ConnectionAborted) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => {
                    tracing::debug!("cannot accept a connection: {error}");
                    self.net.accept_again = true;
                    return;
                }
            }
        }
    }

    /// Serves a connection to the primary port, as if it had come to `port`, or to `tls-port`.
    pub fn adopt_connection(&mut self, stream: std::net::TcpStream, tls: bool) {
        if stream.set_nonblocking(true).is_ok() {
            self.welcome(Transport::Tcp(TcpStream::from_std(stream)), tls, true);
        }
    }

    fn welcome(&mut self, transport: Transport, tls: bool, seeks_primary: bool) {
        let tls = tls.then(|| self.tls.accept()).transpose().map_err(io::Error::other);
        let key = match tls.and_then(|tls| self.add_client(transport, tls)) {
            Ok(key) => key,
            Err(error) => return tracing::debug!("cannot set up a connection: {error}"),
        };
        // Members must get in however many others have: writes depend on them.
        let (clients, waiting) = (&self.clients, &mut self.net.over_limit);
        waiting.retain(|&id| clients.by_id(id).is_some_and(|key| clients[key].is_over_limit));
        let is_over_limit = clients.len() - waiting.len() > self.config.maxclients;
        if is_over_limit && (self.managed.is_none() || seeks_primary || waiting.len() >= SPARE_CONNECTIONS) {
            self.refuse(key, TOO_MANY_CLIENTS);
        } else if self.config.protected_mode && self.acl.default_has_no_password() && !self.clients[key].is_local {
            self.refuse(key, PROTECTED);
        } else {
            self.stats.total.connections += 1;
            let client = &mut self.clients[key];
            (client.seeks_primary, client.is_over_limit) = (seeks_primary, is_over_limit);
            // A switchover makes clients reconnect without noticing, perhaps between a write and its `WAIT`.
            client.write_offset = if seeks_primary { self.replication.offset() } else { 0 };
            self.net.over_limit.extend(is_over_limit.then_some(client.id));
        }
    }

    pub fn refuse(&mut self, key: ClientKey, error: &str) {
        self.stats.total.rejected_connections += 1;
        if let Some(socket) = &mut self.clients[key].socket {
            // The connection is going either way.
            let _ = socket.send(&[IoSlice::new(format!("-{error}\r\n").as_bytes())]);
        }
        self.close_client(key, "it was refused");
    }

    pub fn add_client(&mut self, transport: Transport, tls: Option<rustls::Connection>) -> io::Result<ClientKey> {
        let mut client = Client::new(self.acl.default_user(), !self.acl.default_needs_login(), self.now);
        if let Transport::Tcp(stream) = &transport {
            let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
            let peer = plain(stream.peer_addr()?);
            (client.address, client.local_address) = (peer.to_string(), plain(stream.local_addr()?).to_string());
            client.is_local = peer.ip().is_loopback();
            stream.set_nodelay(true)?;
            probe_when_idle(stream, self.config.tcp_keepalive)?;
        } else {
            client.address = format!("{}:0", self.config.unixsocket.as_deref().unwrap_or(Path::new("")).display());
            (client.local_address, client.is_local) = (client.address.clone(), true);
        }
        client.out = Reply::for_socket();
        let key = self.clients.add(client);
        let socket = self.clients[key].socket.insert(Socket::new(transport, tls));
        let interest = Interest::READABLE | Interest::WRITABLE;
        let registered = self.net.poll.registry().register(socket.source(), Token(key.0), interest);
        registered.inspect_err(|error| self.close_client(key, &error.to_string())).map(|()| key)
    }
}
