//! One client's socket: TLS or not, bounded requests, and events for subscribers.

use std::io;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::yield_now;
use tokio::time::{timeout, timeout_at};
use tokio_rustls::TlsAcceptor;

use super::Sentinel;
use super::session::{Need, Session};
use super::topology::Topology;
use crate::resp::{Limits, Parsed, Parser};

/// No request is longer.
const REQUEST_BYTES: usize = 8 * 1024;
const READ_BYTES: usize = 512;
/// For a TLS handshake, and for a client to take a reply.
const PATIENCE: Duration = Duration::from_secs(10);
/// Subscribers are silent for months, so only the kernel can tell that one is gone.
const KEEPALIVE: Duration = Duration::from_secs(60);
/// The first byte of a TLS handshake, and of no command.
const TLS_RECORD: u8 = 0x16;

/// Takes TLS and plain connections alike: some clients apply their TLS settings to Sentinels too, and others do not.
pub async fn serve(stream: TcpStream, id: u64, sentinel: &Sentinel) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
    let mut first = [0];
    stream.peek(&mut first).await?;
    if first != [TLS_RECORD] {
        return converse(stream, id, sentinel).await;
    }
    let Some(Some(config)) = sentinel.ask_server(|server| server.tls.for_clients()).await else { return Ok(()) };
    sentinel.take_turn().await;
    converse(timeout(PATIENCE, TlsAcceptor::from(config).accept(stream)).await??, id, sentinel).await
}

async fn converse(mut stream: impl AsyncRead + AsyncWrite + Unpin, id: u64, sentinel: &Sentinel) -> io::Result<()> {
    let mut topology = sentinel.topology.subscribe();
    let mut session = Session::new(id, &sentinel.settings, topology.borrow().clone());
    let (mut input, mut parser) = (Vec::new(), Parser::default());
    while !session.has_ended {
        sentinel.take_turn().await;
        match next_request(&mut parser, &mut input) {
            Ok(Some(request)) => {
                let mut is_login_valid = false;
                match session.need(&request) {
                    Need::Nothing => {}
                    Need::Primary => sentinel.wait_for_primary().await,
                    Need::Login { user, password } => {
                        let check =
                            sentinel.ask_server(move |server| server.acl.authenticate(&user, &password).is_some());
                        is_login_valid = check.await.unwrap_or(false);
                    }
                }
                session.observe(&topology.borrow_and_update());
                session.run(&request, is_login_valid);
            }
            Ok(None) => {
                input.reserve(READ_BYTES);
                tokio::select! {
                    length = stream.read_buf(&mut input) => session.has_ended = length? == 0,
                    Ok(()) = topology.changed(), if session.is_subscribed() => session.observe(&topology.borrow()),
                }
            }
            Err(cause) => {
                session.reply.error(format!("ERR Protocol error: {cause}"));
                session.has_ended = true;
            }
        }
        let output = std::mem::take(session.reply.bytes_mut());
        timeout(PATIENCE, async { stream.write_all(&output).await.and(stream.flush().await) }).await??;
    }
    timeout(PATIENCE, stream.shutdown()).await?
}

fn next_request(parser: &mut Parser, input: &mut Vec<u8>) -> anyhow::Result<Option<Vec<Vec<u8>>>> {
    let mut arguments = Vec::new();
    let (length, request) = match parser.parse(input, Limits::new(REQUEST_BYTES), &mut arguments)? {
        Parsed::Array(length) => (length, Some(arguments.iter().map(|argument| argument.to_vec()).collect())),
        Parsed::Inline(length, words) => (length, Some(words)),
        Parsed::Incomplete => (input.len(), None),
    };
    anyhow::ensure!(length <= REQUEST_BYTES, "the request is longer than {REQUEST_BYTES} bytes");
    if request.is_some() {
        input.drain(..length);
    }
    Ok(request)
}

impl Sentinel {
    async fn take_turn(&self) {
        let _turn = self.turnstile.lock().await;
        yield_now().await;
    }

    async fn wait_for_primary(&self) {
        let mut topology = self.topology.subscribe();
        let Some(deadline) = topology.borrow().hold_until() else { return };
        let _ = timeout_at(deadline.into(), topology.wait_for(Topology::is_sure)).await;
    }
}
