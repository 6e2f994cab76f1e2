//! Takes a snapshot from a server, as a replica that wants no stream.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::replication::Payload;
use crate::resp::encode_command;
use crate::server::tls;

const READ_BYTES: usize = 256 * 1024;
const LONGEST_REPLY: usize = 1024 * 1024;

#[derive(clap::Args)]
#[group(id = "source")]
pub struct Options {
    /// The server: Replistore, Valkey, or Redis from 7.0 on
    #[arg(long, value_name = "HOST:PORT")]
    pub from: String,
    /// The user to log in as
    #[arg(long, requires = "password_file")]
    user: Option<String>,
    /// A file that holds the password
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Connect with TLS, and trust any server whose certificate comes from an authority in this file
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

pub struct Source {
    stream: Box<dyn Stream>,
    /// Read and not yet used.
    input: Vec<u8>,
    patience: Duration,
    info: String,
}

pub struct Snapshot {
    source: Source,
    /// `None` once all of it has been taken.
    payload: Option<Payload>,
    /// The replication offset that it was taken at.
    pub offset: u64,
}

impl Source {
    pub async fn connect(options: &Options, patience: Duration) -> anyhow::Result<Source> {
        let stream = timeout(patience, dial(options)).await.ok().context("it does not answer")??;
        let mut source = Source { stream, input: Vec::new(), patience, info: String::new() };
        if let Some(path) = &options.password_file {
            let password = std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
            let user = options.user.as_deref().unwrap_or("default");
            source.ask(&["AUTH", user, password.trim_end_matches(['\r', '\n'])]).await?;
        }
        let header = source.ask(&["INFO"]).await?;
        let length = header.strip_prefix('$').and_then(|length| length.parse::<usize>().ok());
        let length = length.filter(|&length| length <= LONGEST_REPLY).context("it is not a Redis server")?;
        while source.input.len() < length + 2 {
            source.fill().await?;
        }
        source.info = String::from_utf8_lossy(source.input.drain(..length + 2).as_slice()).into();
        Ok(source)
    }

    /// A field of `INFO`, as it was on connecting.
    pub fn info(&self, field: &str) -> Option<&str> {
        self.info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
    }

    pub async fn snapshot(mut self) -> anyhow::Result<Snapshot> {
        self.ask(&["REPLCONF", "capa", "eof", "capa", "psync2", "rdb-only", "1"]).await?;
        let verdict = self.ask(&["PSYNC", "?", "-1"]).await?;
        let offset = verdict.strip_prefix("+FULLRESYNC ").and_then(|rest| rest.split(' ').nth(1)?.parse().ok());
        let offset = offset.context("it offered no snapshot")?;
        let payload = Payload::announced_by(self.line().await?.as_bytes()).context("it sent no snapshot")?;
        Ok(Snapshot { source: self, payload: Some(payload), offset })
    }

    /// Returns the reply's first line.
    async fn ask(&mut self, command: &[&str]) -> anyhow::Result<String> {
        let mut request = Vec::new();
        encode_command(&mut request, command);
        self.stream.write_all(&request).await?;
        self.stream.flush().await?;
        let line = self.line().await?;
        match line.strip_prefix('-') {
            // An unknown command is quoted with its arguments.
            Some(error) if command[0] == "AUTH" => {
                bail!("it refused the login with {}", error.split(' ').next().unwrap_or_default().escape_debug())
            }
            Some(error) => bail!("it refused {}: {}", command[0], error.replace(char::is_control, " ")),
            None => Ok(line),
        }
    }

    /// Skips the empty lines with which a server keeps the link alive.
    async fn line(&mut self) -> anyhow::Result<String> {
        loop {
            let Some(end) = memchr::memchr(b'\n', &self.input) else {
                ensure!(self.input.len() <= LONGEST_REPLY, "it is not a Redis server");
                self.fill().await?;
                continue;
            };
            let line = String::from_utf8_lossy(self.input.drain(..=end).as_slice().trim_ascii_end()).into_owned();
            if !line.is_empty() {
                return Ok(line);
            }
        }
    }

    async fn fill(&mut self) -> anyhow::Result<()> {
        self.input.reserve(READ_BYTES);
        let read = timeout(self.patience, self.stream.read_buf(&mut self.input)).await;
        let count = read.ok().with_context(|| format!("it was silent for {} s", self.patience.as_secs()))??;
        ensure!(count > 0, "it closed the connection");
        Ok(())
    }
}

impl Snapshot {
    /// Appends the next bytes to `out`. Returns false, with nothing appended, once there are no more.
    pub async fn read(&mut self, out: &mut Vec<u8>) -> anyhow::Result<bool> {
        while let Some(payload) = &mut self.payload {
            let mut rest = &self.source.input[..];
            let (bytes, is_last) = payload.take(&mut rest);
            out.extend_from_slice(bytes);
            let used = self.source.input.len() - rest.len();
            self.source.input.drain(..used);
            if is_last {
                self.payload = None;
            }
            if is_last || used > 0 {
                return Ok(true);
            }
            self.source.fill().await?;
        }
        Ok(false)
    }
}

async fn dial(options: &Options) -> anyhow::Result<Box<dyn Stream>> {
    let socket = TcpStream::connect(&options.from).await?;
    let Some(authorities) = &options.tls_ca else { return Ok(Box::new(socket)) };
    let text =
        std::fs::read_to_string(authorities).with_context(|| format!("cannot read {}", authorities.display()))?;
    let config = tls::client_config(&text).map_err(anyhow::Error::msg)?;
    let name = socket.peer_addr()?.ip().into();
    Ok(Box::new(TlsConnector::from(Arc::new(config)).connect(name, socket).await?))
}
