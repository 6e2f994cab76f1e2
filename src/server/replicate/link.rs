//! A replica's connection to its primary: connecting, the handshake, acknowledging, and trying again.

use std::fmt;
use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use super::download::Download;
use super::{Replication, Role};
use crate::replication::{Greeting, Handshake, Payload, Progress, ReplicationId};
use crate::resp::encode_command;
use crate::server::background::spawn;
use crate::server::clients::Peer;
use crate::server::net::Transport;
use crate::server::{ClientKey, Server, tls};

const MAX_LINE: usize = 64 * 1024;
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// A member's primary may be a moment late in taking its role, and writes are waiting.
const LONGEST_MEMBER_RETRY: Duration = Duration::from_millis(100);
/// A full sync costs the primary a snapshot, so one that keeps failing is tried less and less often.
const LONGEST_SYNC_RETRY: Duration = Duration::from_secs(30);

#[derive(Clone, PartialEq, Eq)]
pub struct Upstream {
    pub host: String,
    pub port: u16,
    /// A user and password to use instead of `masteruser` and `masterauth`.
    pub login: Option<(Vec<u8>, Vec<u8>)>,
    /// Further `REPLCONF` options.
    pub extras: Vec<(String, String)>,
    pub encryption: Encryption,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Encryption {
    /// As `tls-replication` says.
    Configured,
    None,
    /// TLS, with a certificate for the host from one of these authorities, in PEM.
    Trusting(String),
}

impl Upstream {
    pub fn at(host: String, port: u16) -> Upstream {
        Upstream { host, port, login: None, extras: Vec::new(), encryption: Encryption::Configured }
    }
}

impl fmt::Display for Upstream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.host.escape_debug(), self.port)
    }
}

pub enum Phase {
    Down {
        retry_at: Instant,
    },
    /// With a number that tells this attempt's result from an earlier one's.
    Connecting(u64),
    Greeting(Box<Handshake>),
    AwaitingSnapshot(ReplicationId, u64),
    Downloading(Box<Download>),
    Streaming,
}

pub struct Link {
    pub upstream: Upstream,
    pub phase: Phase,
    pub client: Option<ClientKey>,
    /// `None` if it has never been up.
    pub down_since: Option<Instant>,
    /// Why the last attempt failed; the same reason is logged once.
    pub last_error: Option<String>,
    /// Attempts to connect, and to sync fully, since the link was last useful.
    failures: [u32; 2],
    /// The applied and fsynced offsets last reported.
    acknowledged: (u64, Option<u64>),
    pub must_acknowledge: bool,
    /// The primary has asked about an offset that had not reached the disk yet.
    owes_offset: u64,
}

impl Link {
    pub fn new(upstream: Upstream, now: Instant) -> Link {
        Link {
            upstream,
            phase: Phase::Down { retry_at: now },
            client: None,
            down_since: None,
            last_error: None,
            failures: [0; 2],
            acknowledged: (0, None),
            must_acknowledge: false,
            owes_offset: 0,
        }
    }
}

impl Replication {
    pub(super) fn link(&self) -> Option<&Link> {
        if let Role::Replica(link) = &self.role { Some(link) } else { None }
    }

    pub(super) fn link_mut(&mut self) -> Option<&mut Link> {
        if let Role::Replica(link) = &mut self.role { Some(link) } else { None }
    }

    pub fn is_link_up(&self) -> bool {
        self.link().is_some_and(|link| matches!(link.phase, Phase::Streaming))
    }

    /// Why the last attempt to reach the primary failed.
    pub fn link_error(&self) -> Option<&str> {
        self.link()?.last_error.as_deref()
    }

    /// Whether a full sync is under way.
    pub fn is_syncing(&self) -> bool {
        self.link().is_some_and(|link| matches!(link.phase, Phase::AwaitingSnapshot(..) | Phase::Downloading(_)))
    }
}

fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("the name has no address");
    for address in (host, port).to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, timeout) {
            Ok(stream) => return stream.set_nonblocking(true).map(|()| stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

impl Server {
    pub(super) fn link_tick(&mut self) {
        let Some(link) = self.replication.link_mut() else { return };
        if matches!(link.phase, Phase::Down { retry_at } if retry_at <= self.now) {
            let attempt = fastrand::u64(..);
            link.phase = Phase::Connecting(attempt);
            let (host, port, mailbox) = (link.upstream.host.clone(), link.upstream.port, self.mailbox.clone());
            let timeout = self.config.repl_timeout.min(Duration::from_secs(if self.managed.is_some() { 1 } else { 5 }));
            // Resolving a name can block for long.
            let started = spawn("connect", move || {
                let result = connect(&host, port, timeout);
                mailbox.send(move |server| server.greet(attempt, result));
            });
            if let Err(error) = started {
                self.greet(attempt, Err(error));
            }
        }
        self.watch_download();
    }

    fn greet(&mut self, attempt: u64, stream: io::Result<TcpStream>) {
        let is_wanted = |link: &&Link| matches!(link.phase, Phase::Connecting(current) if current == attempt);
        let Some(upstream) = self.replication.link().filter(is_wanted).map(|link| link.upstream.clone()) else {
            return;
        };
        let tls = match &upstream.encryption {
            Encryption::Configured => self.config.tls_replication.then(|| self.tls.connect(&upstream.host)),
            Encryption::None => None,
            Encryption::Trusting(authorities) => Some(tls::connect_outside(&upstream.host, authorities)),
        };
        let tls = tls.transpose().map_err(io::Error::other);
        let key = match stream
            .and_then(|stream| self.add_client(Transport::Tcp(mio::net::TcpStream::from_std(stream)), tls?))
        {
            Ok(key) => key,
            Err(error) => return self.retry_link(&error.to_string()),
        };
        let config = &self.config;
        let (user, password) = match upstream.login {
            Some((user, password)) => (Some(user), Some(password)),
            None => (config.masteruser.clone(), config.masterauth.clone()),
        };
        let ports =
            [config.replica_announce_port, if config.tls_replication { config.tls_port } else { 0 }, config.port];
        let greeting = Greeting {
            user,
            password,
            listening_port: ports.into_iter().find(|&port| port != 0).unwrap_or(0),
            announced_host: config.replica_announce_ip.clone(),
            extras: upstream.extras,
            position: self.replication.has_history.then(|| (self.replication.history.id, self.replication.offset())),
            failover: self.replication.handover.is_some(),
        };
        let client = &mut self.clients[key];
        (client.peer, client.is_authenticated, client.is_internal) = (Peer::Primary, true, self.managed.is_some());
        let handshake = Handshake::begin(greeting, client.out.bytes_mut());
        self.clients[ClientKey::REPLAY].address = self.clients[key].address.clone();
        self.clients.mark_sending(key);
        if let Some(link) = self.replication.link_mut() {
            (link.client, link.phase) = (Some(key), Phase::Greeting(Box::new(handshake)));
        }
    }

    /// Whether there is anywhere to put more bytes from the primary.
    pub fn link_takes_input(&self) -> bool {
        match self.replication.link().map(|link| &link.phase) {
            Some(Phase::Downloading(download)) => download.takes_input(),
            _ => true,
        }
    }

    /// Returns how many bytes are done with.
    pub fn read_from_primary(&mut self, key: ClientKey, input: &[u8]) -> usize {
        let mut rest = input;
        if let Err(reason) = self.advance_link(key, &mut rest) {
            self.close_client(key, &reason);
        }
        self.stats.total.replication_input_bytes += (input.len() - rest.len()) as u64;
        input.len() - rest.len()
    }

    fn advance_link(&mut self, key: ClientKey, input: &mut &[u8]) -> Result<(), String> {
        while let Some(link) = self.replication.link_mut().filter(|link| link.client == Some(key)) {
            match &mut link.phase {
                Phase::Streaming => return self.apply_stream(input),
                Phase::Downloading(download) => {
                    download.take(input);
                    break;
                }
                _ => {}
            }
            let Some(end) = memchr::memchr(b'\n', input) else {
                return if input.len() > MAX_LINE { Err("it sent an endless line".into()) } else { Ok(()) };
            };
            let line = input[..end].trim_ascii_end();
            *input = &input[end + 1..];
            match &mut link.phase {
                Phase::Greeting(handshake) => match handshake.on_line(line, self.clients[key].out.bytes_mut())? {
                    Progress::Waiting => self.clients.mark_sending(key),
                    Progress::Continue(id) => self.resume(id),
                    Progress::FullSync(id, offset) => {
                        tracing::info!("a full sync from {} begins, at offset {offset} of {id}", link.upstream);
                        link.phase = Phase::AwaitingSnapshot(id, offset);
                        self.end_handover();
                    }
                },
                &mut Phase::AwaitingSnapshot(id, offset) if !line.is_empty() => {
                    let shown = || line[..line.len().min(300)].escape_ascii();
                    let payload =
                        Payload::announced_by(line).ok_or_else(|| format!("it sent '{}' for a snapshot", shown()))?;
                    self.begin_download(payload, id, offset)?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn apply_stream(&mut self, input: &mut &[u8]) -> Result<(), String> {
        let used = self.replay(input).map_err(|error| {
            tracing::error!("cannot apply the primary's stream, so a full sync is needed: {error}");
            self.disown_history();
            if let Some(link) = self.replication.link_mut() {
                link.failures[1] += 1;
            }
            error
        })?;
        *input = &input[used..];
        if let Some(link) = self.replication.link_mut().filter(|_| used > 0) {
            link.failures = [0; 2];
        }
        Ok(())
    }

    fn resume(&mut self, id: Option<ReplicationId>) {
        let offset = self.replication.offset();
        tracing::info!("partial resync accepted at offset {offset}");
        if let Some(id) = id.filter(|&id| id != self.replication.history.id) {
            self.replication.history.rotate(id, offset);
            self.drop_replicas("the replication ID changed");
        }
        self.end_handover();
        self.begin_streaming();
    }

    pub(super) fn begin_streaming(&mut self) {
        if let Some(link) = self.replication.link_mut() {
            (link.phase, link.last_error, link.must_acknowledge) = (Phase::Streaming, None, true);
            link.failures[0] = 0;
        }
    }

    pub fn lose_link(&mut self, key: ClientKey, reason: &str) {
        if self.replication.link().is_some_and(|link| link.client == Some(key)) {
            self.retry_link(reason);
        }
    }

    fn retry_link(&mut self, reason: &str) {
        self.forget_partial_replay();
        let (was_syncing, was_up) = (self.replication.is_syncing(), self.replication.is_link_up());
        let Some(link) = self.replication.link_mut() else { return };
        if link.last_error.as_deref() != Some(reason) {
            tracing::warn!("no link to the primary at {}: {reason}", link.upstream);
            link.last_error = Some(reason.into());
        }
        let longest = if link.upstream.extras.is_empty() { LONGEST_RETRY } else { LONGEST_MEMBER_RETRY };
        link.failures[usize::from(was_syncing)] += 1;
        let backoff = |failures: u32| FIRST_RETRY * ((1 << failures.min(16)) - 1);
        let delay = backoff(link.failures[0] - u32::from(was_up))
            .min(longest)
            .max(backoff(link.failures[1]).min(LONGEST_SYNC_RETRY));
        (link.phase, link.client) = (Phase::Down { retry_at: self.now + delay }, None);
        if was_up {
            link.down_since = Some(self.now);
        }
        self.abort_handover(reason);
    }

    /// Ends the link for good; the caller sets another role.
    pub(super) fn close_link(&mut self) {
        if let Some(key) = self.replication.link_mut().and_then(|link| link.client.take()) {
            self.close_client(key, "the role changed");
        }
        self.forget_partial_replay();
    }

    /// Runs once a second.
    pub(super) fn keep_link_alive(&mut self) {
        let is_listening = self.link_takes_input();
        let Some(link) = self.replication.link_mut() else { return };
        let Some(key) = link.client else { return };
        link.must_acknowledge = true;
        let client = &mut self.clients[key];
        if !is_listening {
            client.last_heard = self.now;
        }
        if matches!(link.phase, Phase::Downloading(_)) {
            client.out.raw(b"\n");
        }
        if self.now.saturating_duration_since(client.last_heard) > self.config.repl_timeout {
            self.close_client(key, "it was silent for longer than repl-timeout");
        } else {
            self.clients.mark_sending(key);
        }
    }

    /// The offset up to which this server would still hold the stream after a crash of its process.
    pub fn acknowledgeable_offset(&self) -> u64 {
        self.replication.offset().min(self.disk.safe_offset())
    }

    pub fn acknowledge_primary(&mut self) {
        let (applied, report) = (self.replication.offset(), (self.acknowledgeable_offset(), self.disk.synced_offset()));
        let Some(link) = self.replication.link_mut().filter(|link| matches!(link.phase, Phase::Streaming)) else {
            return;
        };
        let Some(key) = link.client else { return };
        if link.must_acknowledge {
            link.owes_offset = applied;
        }
        // Members acknowledge every batch, since replies may be waiting for that.
        let is_awaited = self.managed.is_some()
            || link.acknowledged.0.min(link.acknowledged.1.unwrap_or(u64::MAX)) < link.owes_offset;
        if std::mem::take(&mut link.must_acknowledge) || (is_awaited && report != link.acknowledged) {
            link.acknowledged = report;
            let mut args = vec!["REPLCONF".to_owned(), "ACK".into(), report.0.to_string()];
            args.extend(report.1.into_iter().flat_map(|fsynced| ["FACK".into(), fsynced.to_string()]));
            encode_command(self.clients[key].out.bytes_mut(), &args);
            self.clients.mark_sending(key);
        }
    }
}
