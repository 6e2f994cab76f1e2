//! A connection that never blocks: TCP or Unix, plain or TLS.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};

use mio::net::{TcpStream, UnixStream};
use socket2::SockRef;

pub enum Transport {
    Tcp(TcpStream),
    Unix(UnixStream),
}

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

impl Transport {
    fn stream(&mut self) -> &mut dyn Stream {
        match self {
            Transport::Tcp(stream) => stream,
            Transport::Unix(stream) => stream,
        }
    }
}

pub struct Socket {
    transport: Transport,
    tls: Option<Box<rustls::Connection>>,
    /// The peer has closed, so a short read does not mean that the next would block.
    is_ending: bool,
}

/// The result of a read that did not fail.
pub enum Received {
    /// This many bytes, and whether there may be more.
    Bytes(usize, bool),
    End,
}

impl Socket {
    pub fn new(transport: Transport, tls: Option<rustls::Connection>) -> Socket {
        Socket { transport, tls: tls.map(Box::new), is_ending: false }
    }

    pub fn source(&mut self) -> &mut dyn mio::event::Source {
        match &mut self.transport {
            Transport::Tcp(stream) => stream,
            Transport::Unix(stream) => stream,
        }
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        match &self.transport {
            Transport::Tcp(stream) => stream.as_fd(),
            Transport::Unix(stream) => stream.as_fd(),
        }
    }

    pub fn set_nodelay(&self, nodelay: bool) {
        if let Transport::Tcp(stream) = &self.transport {
            // It fails only on a dead connection, which the next read reports.
            let _ = stream.set_nodelay(nodelay);
        }
    }

    /// Holds back the last, partial packet, so that the peer gets it together with the end of the connection.
    pub fn cork(&self) {
        #[cfg(target_os = "linux")]
        let _ = SockRef::from(&self.descriptor()).set_tcp_cork(true);
    }

    /// Tells the peer that nothing more will be sent. Errors are left for the next read to report.
    pub fn end_output(&mut self) {
        self.end_tls();
        let _ = SockRef::from(&self.descriptor()).shutdown(Shutdown::Write);
    }

    fn end_tls(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.send_close_notify();
            // This also sends the alert that tells a peer why its handshake failed.
            let _ = self.flush();
        }
    }

    pub fn has_unread_input(&self) -> bool {
        rustix::io::ioctl_fionread(self.descriptor()).is_ok_and(|count| count > 0)
    }

    pub fn expect_end(&mut self) {
        self.is_ending = true;
    }

    pub fn receive(&mut self, buffer: &mut [u8]) -> io::Result<Received> {
        let stream = self.transport.stream();
        let result = match &mut self.tls {
            None => stream.read(buffer),
            Some(tls) => read_tls(tls, stream, buffer),
        };
        match result {
            Ok(0) => Ok(Received::End),
            Ok(count) => Ok(Received::Bytes(count, count == buffer.len() || self.is_ending || self.tls.is_some())),
            Err(error) => match error.kind() {
                ErrorKind::WouldBlock => Ok(Received::Bytes(0, false)),
                ErrorKind::Interrupted => Ok(Received::Bytes(0, true)),
                ErrorKind::UnexpectedEof => Ok(Received::End),
                _ => Err(error),
            },
        }
    }

    /// Closing with unread input resets the connection, which throws away the replies that are still on their way.
    pub fn discard_input(&mut self) {
        let mut buffer = [0; 16 * 1024];
        for _ in 0..64 {
            if !matches!(self.transport.stream().read(&mut buffer), Ok(1..)) {
                break;
            }
        }
    }

    /// Sends what the socket takes now, which may be nothing.
    pub fn send(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        if !self.flush()? {
            return Ok(0);
        }
        let result = match (&mut self.tls, slices) {
            (None, [slice]) => self.transport.stream().write(slice),
            (None, _) => self.transport.stream().write_vectored(slices),
            (Some(tls), _) => tls.writer().write_vectored(slices),
        };
        match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            result => self.flush().and(result),
        }
    }

    /// Sends what TLS has buffered; returns whether that is all out.
    pub fn flush(&mut self) -> io::Result<bool> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            match tls.write_tls(self.transport.stream()) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                result => result?,
            };
        }
        Ok(true)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.end_tls();
    }
}

fn read_tls(tls: &mut rustls::Connection, stream: &mut dyn Stream, buffer: &mut [u8]) -> io::Result<usize> {
    loop {
        match tls.reader().read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            result => return result,
        }
        if tls.read_tls(stream)? == 0 {
            return Ok(0);
        }
        tls.process_new_packets().map_err(io::Error::other)?;
    }
}
