//! The calling side of a member's control port.

use std::net::SocketAddr;

use anyhow::Context;
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::failover::{FORMAT, wire};

/// It sets no time limits and never reconnects: callers must see every failure.
pub struct ControlClient {
    connection: MultiplexedConnection,
}

impl ControlClient {
    /// `secret_name` says which of the store's secrets `secret` is.
    pub async fn connect(address: SocketAddr, secret_name: &str, secret: &str) -> anyhow::Result<ControlClient> {
        let target = ConnectionAddr::Tcp(address.ip().to_string(), address.port())
            .into_connection_info()?
            .set_tcp_settings(TcpSettings::default().set_nodelay(true))
            .set_redis_settings(RedisConnectionInfo::default().set_skip_set_lib_name());
        let config = AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        let client = redis::Client::open(target)?;
        let mut connection = client.get_multiplexed_async_connection_with_config(&config).await.map_err(plain)?;

        let nonce: String =
            redis::cmd(wire::CHALLENGE).arg(FORMAT).query_async(&mut connection).await.map_err(plain)?;
        redis::cmd(wire::PROVE)
            .arg(secret_name)
            .arg(wire::proof(secret, &nonce))
            .exec_async(&mut connection)
            .await
            .map_err(plain)?;
        Ok(ControlClient { connection })
    }

    /// Dropping the future is harmless: its answer is skipped when it comes.
    pub async fn call<T: DeserializeOwned>(&mut self, command: &str, message: &impl Serialize) -> anyhow::Result<T> {
        let payload = serde_json::to_vec(message)?;
        let answer: Vec<u8> =
            redis::cmd(command).arg(payload).query_async(&mut self.connection).await.map_err(plain)?;
        serde_json::from_slice(&answer).with_context(|| format!("cannot read the answer to {command}"))
    }
}

/// Its text already includes its cause, which a chain would repeat.
fn plain(error: redis::RedisError) -> anyhow::Error {
    anyhow::Error::msg(error.to_string())
}
