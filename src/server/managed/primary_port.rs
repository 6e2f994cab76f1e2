//! The port that leads to the primary, whichever member is asked.
//!
//! A Service moves some time after the primary does, so connections arrive early at the next primary and late at the
//! last one. The primary takes them as its own clients, a replica relays them, and a fenced member holds them.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::plane::{Plane, accept};
use crate::failover::Address;

/// Held and relayed connections; more wait to be accepted.
const CONNECTIONS: usize = 10_000;
/// How many failover timeouts a connection is held for.
const HOLD_TIMEOUTS: u32 = 5;
const NO_PRIMARY: &[u8] = b"-MASTERDOWN This store has no primary at the moment.\r\n";
/// How long a client gets to notice that its connection has ended.
const FAREWELL: Duration = Duration::from_millis(200);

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
    let mut changes = plane.changes.subscribe();
    let patience = plane.read(|member, _| member.timeout());
    let deadline = Instant::now() + patience * HOLD_TIMEOUTS;
    loop {
        let (takes_clients, upstream) = plane.read(|member, now| (member.takes_clients(), member.upstream(now)));
        if takes_clients {
            // The mailbox keeps its order, so this arrives before any demotion does.
            let client = client.into_std()?;
            plane.mailbox.send(move |server| server.adopt_connection(client, tls));
            return Ok(());
        }
        // A member relays only to the primary of a later epoch than it ever led, so relays form no loop.
        if let Some(upstream) = upstream
            && let Ok(Ok(primary)) = timeout(patience / 2, TcpStream::connect(upstream.primary())).await
        {
            return relay(client, primary, upstream, plane).await;
        }
        if Instant::now() >= deadline || timeout_at(deadline, changes.changed()).await.is_err() {
            if !tls {
                client.write_all(NO_PRIMARY).await?;
            }
            return close(client).await;
        }
    }
}

async fn relay(mut client: TcpStream, mut primary: TcpStream, upstream: Address, plane: &Plane) -> io::Result<()> {
    primary.set_nodelay(true)?;
    let ((mut requests, mut to_client), (mut replies, mut to_primary)) = (client.split(), primary.split());
    let (mut changes, closing) = (plane.changes.subscribe(), plane.closing.subscribe());

    let forward = async {
        let outdated = async {
            while !*closing.borrow() && plane.read(|member, now| member.upstream(now)) == Some(upstream) {
                let _ = changes.changed().await;
            }
        };
        tokio::select! {
            _ = tokio::io::copy(&mut requests, &mut to_primary) => {}
            () = outdated => {}
        }
        // The primary answers what it has run, runs no more, and closes: so no client is left in doubt about a write.
        let _ = to_primary.shutdown().await;
        sleep(plane.drain_limit()).await;
    };
    tokio::select! {
        () = forward => {}
        _ = tokio::io::copy(&mut replies, &mut to_client) => {}
    }
    close(client).await
}

/// Closing with unread input would reset the connection, and could take the last replies with it.
async fn close(mut client: TcpStream) -> io::Result<()> {
    client.shutdown().await?;
    timeout(FAREWELL, tokio::io::copy(&mut client, &mut tokio::io::sink())).await?.map(drop)
}
