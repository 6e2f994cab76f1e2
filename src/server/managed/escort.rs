//! Taking the old primary's clients through a switchover.
//!
//! Closing a connection would fail the request that waits out the pause, and some clients never send one twice. So the
//! connection moves to the relay thread instead. With its next request, the escort logs in to the new primary as a
//! member, has it take over the [`Session`], and relays. The new primary closes the connection behind the reply (see
//! `net::departure`), and the client's next one goes there directly.
//!
//! - A client's bytes are passed on only after the new primary has confirmed that it dropped the member's rights.
//! - A request that its client has given up on must not run, since the client may have sent it again. A Sentinel client
//!   may give up the moment that it hears of the new primary, so where those are possible, few clients are escorted.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::plane::Plane;
use super::primary_port::{Route, find_primary, outdated};
use crate::commands::Outcome;
use crate::failover::launch::{REPLICATION_SECRET, REPLICATION_USER};
use crate::resp::encode_command;
use crate::server::clients::{Client, Life, Peer, ReplyMode};
use crate::server::net::{Departure, Socket};
use crate::server::relay::{LAST_CALL, Pipe, relay};
use crate::server::run::WaitingFor;
use crate::server::tls::Tls;
use crate::server::{ClientKey, Server};

/// The `REPLCONF` option whose value is a [`Session`] in JSON.
pub const RESUME_OPTION: &str = "replistore-resume";
/// A connection that stays silent this long is unlikely to speak at the very moment it is closed.
const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// The `CLIENT SETINFO LIB-NAME` of libraries that wait for their replies whatever Sentinel says.
const PATIENT_LIBRARIES: &[&[u8]] = &[b"redis-py"];
const OK: &[u8] = b"+OK\r\n";

/// What a connection has set up. Members of two releases exchange it, so a new field needs a default.
#[derive(Serialize, Deserialize)]
struct Session {
    /// `None` before the client has logged in.
    user: Option<Vec<u8>>,
    db: usize,
    resp3: bool,
    name: Vec<u8>,
    library: [Vec<u8>; 2],
    no_touch: bool,
    no_evict: bool,
    watches: bool,
    /// What is left of the timeout of the command that it is blocked in.
    blocked_for: Option<Duration>,
}

struct Guest {
    session: Session,
    /// The commands after `MULTI`, if that was sent.
    queued: Option<Vec<Vec<Vec<u8>>>>,
    unsent: Vec<u8>,
    /// Received and not run.
    requests: Vec<u8>,
}

impl Server {
    /// Those left behind have state that cannot move, or asked for this very server.
    pub(super) fn escort_clients(&mut self) {
        let Some(managed) = &self.managed else { return };
        let (plane, relays) = (managed.plane.clone(), managed.relays.clone());
        let tls = self.config.is_tls_only().then(|| self.tls.clone());
        let has_sentinel = managed.has_sentinel;
        let is_patient = |client: &Client| PATIENT_LIBRARIES.iter().any(|name| client.library[0].starts_with(name));
        self.send_replies();
        for key in self.clients.select(|client| can_move(client) && (!has_sentinel || is_patient(client))) {
            if self.tracking.tracker(self.clients[key].id).is_none() {
                let guest = self.pack(key);
                let Some(socket) = self.detach_client(key) else { continue };
                relays.spawn(escort(socket, guest, plane.clone(), tls.clone()));
            }
        }
    }

    fn pack(&self, key: ClientKey) -> Guest {
        let client = &self.clients[key];
        let mut requests = Vec::new();
        if let Some(WaitingFor::Keys(blocked)) = client.wait.as_ref().map(|wait| &wait.reason) {
            encode_command(&mut requests, blocked.args());
        }
        requests.extend_from_slice(&client.input[client.input_start..]);
        let session = Session {
            user: client.is_authenticated.then(|| client.user.name().to_vec()),
            db: client.db,
            resp3: client.out.is_resp3(),
            name: client.name.clone(),
            library: client.library.clone(),
            no_touch: client.no_touch,
            no_evict: client.no_evict,
            watches: client.watch.is_in_force(),
            blocked_for: client.wait.as_ref().and_then(|wait| Some(wait.deadline?.saturating_duration_since(self.now))),
        };
        let queued = client.transaction.as_ref().map(|transaction| transaction.queued().cloned().collect());
        let unsent = client.out.slices(client.output.sent..client.out.len()).collect::<Vec<_>>().concat();
        Guest { session, queued, unsent, requests }
    }

    /// The new primary's side: a member's connection becomes that of the client whom it escorts.
    pub(in crate::server) fn resume_session(&mut self, key: ClientKey, session: &[u8]) -> Outcome {
        if !self.clients[key].is_internal || self.clients[key].peer != Peer::Normal {
            return Err("NOPERM Only a member of the store may hand over a connection".into());
        }
        // Standing down sent the application's clients away, and this was not yet one of them.
        if !self.is_leader() {
            return Err("ERR This member is not the primary".into());
        }
        let session: Session = serde_json::from_slice(session).map_err(|error| format!("ERR Bad session: {error}"))?;
        let user = match &session.user {
            Some(name) => self.acl.find(name).cloned().ok_or("ERR The session's user does not exist here")?,
            None => self.acl.default_user(),
        };
        if session.db >= self.config.databases {
            return Err("ERR The session's database does not exist here".into());
        }
        let client = &mut self.clients[key];
        (client.user, client.is_authenticated, client.is_internal) = (user, session.user.is_some(), false);
        (client.db, client.name, client.library) = (session.db, session.name, session.library);
        (client.no_touch, client.no_evict) = (session.no_touch, session.no_evict);
        // Nobody watched its keys in between, so its `EXEC` must fail; and its `WAIT` must cover its earlier writes.
        (client.watch.is_broken, client.write_offset) = (session.watches, self.replication.offset());
        client.departure = Some(Departure { unblock_at: session.blocked_for.and_then(|it| self.now.checked_add(it)) });
        client.out.set_resp3(session.resp3);
        client.out.ok();
        Ok(())
    }
}

fn can_move(client: &Client) -> bool {
    let wait = client.wait.as_ref().map(|wait| &wait.reason);
    client.seeks_primary
        && client.is_application()
        && (client.life, client.reply_mode) == (Life::Open, ReplyMode::On)
        && !(client.is_monitor || client.output.is_held())
        && client.subscriptions.is_empty()
        && client.transaction.as_ref().is_none_or(|transaction| !transaction.is_doomed)
        && matches!(wait, None | Some(WaitingFor::Admission | WaitingFor::Keys(_)))
}

async fn escort(socket: Socket, guest: Guest, plane: Arc<Plane>, tls: Option<Tls>) {
    let (Ok(client), _owed) = (Pipe::new(socket), plane.closing.subscribe()) else { return };
    if let Err(error) = lead_to_primary(client, guest, &plane, tls).await {
        tracing::debug!("cannot take a connection to the new primary: {error}");
    }
}

async fn lead_to_primary(client: Pipe, mut guest: Guest, plane: &Plane, tls: Option<Tls>) -> io::Result<()> {
    let mut closing = plane.closing.subscribe();
    let exiting = async {
        let _ = closing.wait_for(|closing| *closing).await;
        sleep(LAST_CALL).await;
    };
    let has_request = tokio::select! {
        has_request = await_request(&client, &mut guest) => has_request?,
        () = sleep(IDLE_LIMIT) => false,
        () = exiting => false,
    };
    let route = if has_request { find_primary(plane, || client.has_ended()).await } else { Route::Nowhere };
    let (upstream, stream) = match (route, plane.read(|member, _| member.primary_address())) {
        (Route::There(address, stream), _) => (Some(address), stream),
        // The election was won by the same member.
        (Route::Here, Some(own)) => (None, TcpStream::connect(own.primary()).await?),
        _ => {
            client.close().await;
            return Ok(());
        }
    };
    let host = stream.peer_addr()?.ip().to_string();
    let primary = Pipe::over(stream, tls.map(|tls| tls.connect(&host)).transpose().map_err(io::Error::other)?)?;
    timeout(plane.drain_limit(), introduce(&primary, &guest, plane)).await??;
    if client.has_ended() {
        return Ok(());
    }
    primary.write(&guest.requests).await?;
    drop(guest);
    relay(client, primary, outdated(plane, upstream)).await;
    Ok(())
}

/// False if the client leaves instead.
async fn await_request(client: &Pipe, guest: &mut Guest) -> io::Result<bool> {
    client.write(&std::mem::take(&mut guest.unsent)).await?;
    if guest.requests.is_empty() {
        guest.requests.resize(1, 0);
        return Ok(client.read(&mut guest.requests).await? == 1);
    }
    Ok(true)
}

async fn introduce(primary: &Pipe, guest: &Guest, plane: &Plane) -> io::Result<()> {
    let secret = plane.secrets.read(REPLICATION_SECRET).map_err(io::Error::other)?;
    let mut commands = Vec::new();
    encode_command(&mut commands, &["AUTH", REPLICATION_USER, &secret]);
    // By itself, because a TLS connection takes little before its handshake is done.
    exchange(primary, &std::mem::take(&mut commands), OK).await?;

    encode_command(&mut commands, &["REPLCONF", RESUME_OPTION, &serde_json::to_string(&guest.session)?]);
    exchange(primary, &std::mem::take(&mut commands), OK).await?;
    if let Some(queued) = &guest.queued {
        encode_command(&mut commands, &["MULTI"]);
        queued.iter().for_each(|args| encode_command(&mut commands, args));
        exchange(primary, &commands, &[OK, &b"+QUEUED\r\n".repeat(queued.len())].concat()).await?;
    }
    Ok(())
}

async fn exchange(primary: &Pipe, commands: &[u8], mut expected: &[u8]) -> io::Result<()> {
    primary.write(commands).await?;
    let mut buffer = [0; 512];
    while !expected.is_empty() {
        let count = primary.read(&mut buffer).await?;
        expected = match expected.strip_prefix(&buffer[..count]) {
            _ if count == 0 => return Err(ErrorKind::UnexpectedEof.into()),
            Some(rest) => rest,
            None => return Err(io::Error::other(format!("it answered {}", buffer[..count].escape_ascii()))),
        };
    }
    Ok(())
}
