//! The port that leads to the primary, whichever member is asked.
//!
//! A Service moves some time after the primary does, so connections arrive early at the next primary and late at the
//! last one. The primary takes them as its own clients, a replica relays them, and a fenced member holds them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, timeout, timeout_at};

use super::plane::{Plane, accept};
use crate::failover::Address;
use crate::server::net::probe_when_idle;
use crate::server::relay::{Pipe, has_ended, relay};

/// Held and relayed connections; more wait to be accepted.
const CONNECTIONS: usize = 10_000;
/// How many failover timeouts a connection is held for.
const HOLD_TIMEOUTS: u32 = 5;
/// The primary's probes reach only the relay, so the relay must find out for itself that a silent client is gone.
const KEEPALIVE: Duration = Duration::from_secs(60);
const NO_PRIMARY: &[u8] = b"-MASTERDOWN This store has no primary at the moment.\r\n";

pub enum Route {
    Here,
    There(Address, TcpStream),
    Nowhere,
}

/// With `tls`, the handshake is the primary's to answer: a relay passes it on unread.
pub async fn serve(listener: TcpListener, plane: Arc<Plane>, tls: bool) {
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let (client, plane) = (accept(&listener).await, plane.clone());
        tokio::spawn(async move {
            let _ = direct(client, &plane, tls).await;
            drop(permit);
        });
    }
}

async fn direct(mut client: TcpStream, plane: &Plane, tls: bool) -> io::Result<()> {
    loop {
        let route = find_primary(plane, || has_ended(&client)).await;
        match route {
            Route::Here => match hand_over(client.into_std()?, plane, tls).await {
                Some(returned) => client = TcpStream::from_std(returned)?,
                None => return Ok(()),
            },
            Route::There(address, primary) => {
                let _owed = plane.closing.subscribe();
                probe_when_idle(&client, KEEPALIVE)?;
                relay(Pipe::over(client, None)?, Pipe::over(primary, None)?, outdated(plane, Some(address))).await;
                return Ok(());
            }
            Route::Nowhere => {
                let client = Pipe::over(client, None)?;
                if !tls {
                    client.write(NO_PRIMARY).await?;
                }
                client.close().await;
                return Ok(());
            }
        }
    }
}

/// Gives a connection to the data thread, which returns it if it has stood down meanwhile.
async fn hand_over(client: std::net::TcpStream, plane: &Plane, tls: bool) -> Option<std::net::TcpStream> {
    let (sender, returned) = oneshot::channel();
    plane.mailbox.send(move |server| match server.is_leader() {
        true => server.adopt_connection(client, tls),
        false => drop(sender.send(client)),
    });
    returned.await.ok()
}

/// Waits out an election, unless the client leaves meanwhile: it may have sent its request again by another connection.
pub async fn find_primary(plane: &Plane, has_left: impl Fn() -> bool) -> Route {
    let mut changes = plane.changes.subscribe();
    let patience = plane.read(|member, _| member.timeout());
    let deadline = Instant::now() + patience * HOLD_TIMEOUTS;
    loop {
        let (takes_clients, upstream) = plane.read(|member, now| (member.takes_clients(), member.upstream(now)));
        if takes_clients {
            return Route::Here;
        }
        // A member relays only to the primary of a later epoch than it ever led, so relays form no loop.
        if let Some(upstream) = upstream
            && let Ok(Ok(primary)) = timeout(patience / 2, TcpStream::connect(upstream.primary())).await
        {
            return Route::There(upstream, primary);
        }
        if Instant::now() >= deadline || timeout_at(deadline, changes.changed()).await.is_err() || has_left() {
            return Route::Nowhere;
        }
    }
}

/// Ends once this process is exiting or no longer follows `upstream`, with the time to allow for the last replies.
pub async fn outdated(plane: &Plane, upstream: Option<Address>) -> Duration {
    let (mut following, mut closing) = (plane.upstream.subscribe(), plane.closing.subscribe());
    tokio::select! {
        _ = following.wait_for(|present| *present != upstream) => {}
        _ = closing.wait_for(|closing| *closing) => {}
    }
    plane.drain_limit()
}
