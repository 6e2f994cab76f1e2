//! Connects to a server's data port.

use std::net::SocketAddr;
use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, RedisConnectionInfo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use crate::server::tls::client_config;

/// Logs in, over TLS if there is an `authority` to trust. It sets no time limits.
pub async fn connect(
    address: SocketAddr,
    authority: Option<&str>,
    user: &str,
    password: &str,
) -> anyhow::Result<MultiplexedConnection> {
    let stream = TcpStream::connect(address).await?;
    let mut connection = match authority {
        None => speak(stream).await?,
        Some(authority) => {
            let connector = TlsConnector::from(Arc::new(client_config(authority).map_err(anyhow::Error::msg)?));
            speak(connector.connect(address.ip().into(), stream).await?).await?
        }
    };
    redis::cmd("AUTH").arg(user).arg(password).exec_async(&mut connection).await?;
    Ok(connection)
}

async fn speak(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> anyhow::Result<MultiplexedConnection> {
    let (greeting, patient) = (
        RedisConnectionInfo::default().set_skip_set_lib_name(),
        AsyncConnectionConfig::new().set_response_timeout(None),
    );
    let (connection, driver) = MultiplexedConnection::new_with_config(&greeting, stream, patient).await?;
    // It ends when the connection is dropped.
    tokio::spawn(driver);
    Ok(connection)
}
