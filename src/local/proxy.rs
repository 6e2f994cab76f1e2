//! The one address that always leads to the primary.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::server::relay::{Pipe, relay};

/// How long a new connection waits for a member to take it.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(20);

pub async fn serve(listener: TcpListener, route: watch::Receiver<Option<SocketAddr>>) {
    loop {
        match listener.accept().await {
            Ok((client, _)) => drop(tokio::spawn(forward(client, route.clone()))),
            // Out of descriptors, most likely.
            Err(_) => sleep(RETRY).await,
        }
    }
}

async fn forward(client: TcpStream, route: watch::Receiver<Option<SocketAddr>>) -> io::Result<()> {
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
    let member = timeout(PATIENCE, connect).await?;
    relay(Pipe::over(client, None)?, Pipe::over(member, None)?, std::future::pending()).await;
    Ok(())
}
