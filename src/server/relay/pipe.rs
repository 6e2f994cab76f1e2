//! A [`Socket`] for async code. It may be read and written at the same time.

use std::io::{self, ErrorKind, IoSlice};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use futures::FutureExt;
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::task::coop::consume_budget;
use tokio::time::timeout;

use crate::server::net::{Received, Socket, Transport};

/// How long the peer gets to notice that the connection has ended.
const FAREWELL: Duration = Duration::from_millis(200);

pub struct Pipe {
    /// A second descriptor for the socket, which only serves to wait on.
    readiness: TcpStream,
    socket: Mutex<Socket>,
}

impl Pipe {
    pub(in crate::server) fn new(socket: Socket) -> io::Result<Pipe> {
        let readiness = TcpStream::from_std(socket.descriptor().try_clone_to_owned()?.into())?;
        Ok(Pipe { readiness, socket: Mutex::new(socket) })
    }

    pub fn over(stream: TcpStream, tls: Option<rustls::Connection>) -> io::Result<Pipe> {
        stream.set_nodelay(true)?;
        Pipe::new(Socket::new(Transport::Tcp(mio::net::TcpStream::from_std(stream.into_std()?)), tls))
    }

    fn socket(&self) -> MutexGuard<'_, Socket> {
        self.socket.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Uses the event up, so the caller must try the socket before it waits again.
    async fn wait_until(&self, interest: Interest) -> io::Result<()> {
        self.readiness.ready(interest).await?;
        let _ = self.readiness.try_io(interest, || Err::<(), _>(ErrorKind::WouldBlock.into()));
        Ok(())
    }

    /// `None` if nothing has arrived; zero at the end.
    pub(super) fn try_read(&self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let mut socket = self.socket();
        loop {
            match socket.receive(buffer)? {
                Received::End => return Ok(Some(0)),
                Received::Bytes(0, true) => {}
                // A TLS handshake may have something to say.
                Received::Bytes(0, false) => return socket.flush().map(|_| None),
                Received::Bytes(count, _) => return Ok(Some(count)),
            }
        }
    }

    /// Zero at the end.
    pub async fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        consume_budget().await;
        loop {
            if let Some(count) = self.try_read(buffer)? {
                return Ok(count);
            }
            self.wait_until(Interest::READABLE).await?;
        }
    }

    pub async fn write(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !(bytes.is_empty() && self.socket().flush()?) {
            let count = if bytes.is_empty() { 0 } else { self.socket().send(&[IoSlice::new(bytes)])? };
            bytes = &bytes[count..];
            if count == 0 {
                self.wait_until(Interest::WRITABLE).await?;
            }
        }
        Ok(())
    }

    pub fn has_ended(&self) -> bool {
        has_ended(&self.readiness)
    }

    pub(super) fn cork(&self) {
        self.socket().cork();
    }

    pub(super) fn end_output(&self) {
        self.socket().end_output();
    }

    /// Closing with unread input would reset the connection, and could take the last replies with it.
    pub async fn close(self) {
        self.end_output();
        let mut ignored = vec![0; 4096];
        let _ = timeout(FAREWELL, async { while matches!(self.read(&mut ignored).await, Ok(1..)) {} }).await;
    }
}

/// Whether the peer has closed, whatever is still unread.
pub fn has_ended(stream: &TcpStream) -> bool {
    let readiness = stream.ready(Interest::READABLE).now_or_never();
    readiness.is_some_and(|ready| ready.is_ok_and(|ready| ready.is_read_closed()))
}
