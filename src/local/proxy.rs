//! The one address that always leads to the primary.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::copy_bidirectional_with_sizes;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

/// How long a new connection waits for a member to take it.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(20);
const BUFFER_BYTES: usize = 64 * 1024;

pub async fn serve(listener: TcpListener, route: watch::Receiver<Option<SocketAddr>>) {
    loop {
        match listener.accept().await {
            Ok((client, _)) => drop(tokio::spawn(forward(client, route.clone()))),
            // Out of descriptors, most likely.
            Err(_) => sleep(RETRY).await,
        }
    }
}

async fn forward(mut client: TcpStream, route: watch::Receiver<Option<SocketAddr>>) -> io::Result<()> {
    let connect = async {
        loop {
            let address = *route.borrow();
            if let Some(address) = address
                && let Ok(member) = TcpStream::connect(address).await
            {
                return member;
            }
            sleep(RETRY).await;
        }
    };
    let mut member = timeout(PATIENCE, connect).await?;
    client.set_nodelay(true)?;
    member.set_nodelay(true)?;
    copy_bidirectional_with_sizes(&mut client, &mut member, BUFFER_BYTES, BUFFER_BYTES).await.map(drop)
}
