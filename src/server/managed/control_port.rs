//! Answers coordinators' questions and the primary's heartbeats. `failover::wire` describes the protocol.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep_until, timeout};

use super::plane::{Plane, accept};
use super::secrets::{matches, random_token};
use crate::failover::launch::{OPERATOR_SECRET, REPLICATION_SECRET};
use crate::failover::{FORMAT, Heartbeat, LONG_POLL, Question, Report, wire};
use crate::resp::{Limits, Parsed, Parser, Reply};

/// Connections that have not yet proven themselves: how many at once, and for how long. More wait to be accepted.
const STRANGERS: usize = 256;
const PROOF_LIMIT: Duration = Duration::from_secs(2);
/// Every caller speaks at least once a second, so one that is silent for this long is gone.
const IDLE_LIMIT: Duration = Duration::from_secs(120);
/// A record of nine members takes about 4 KiB.
const MESSAGE_BYTES: usize = 256 * 1024;
const READ_BYTES: usize = 4096;

pub async fn serve(listener: TcpListener, plane: Arc<Plane>) {
    let (strangers, latest_beat) = (Arc::new(Semaphore::new(STRANGERS)), Arc::new(AtomicU64::new(0)));
    for id in 1.. {
        let Ok(permit) = strangers.clone().acquire_owned().await else { return };
        let (stream, plane, latest_beat) = (accept(&listener).await, plane.clone(), latest_beat.clone());
        let session = Session { id, stream, input: Vec::new(), plane, latest_beat, vouched_in: None, reported: None };
        tokio::spawn(session.run(permit));
    }
}

struct Session {
    id: u64,
    stream: TcpStream,
    input: Vec<u8>,
    plane: Arc<Plane>,
    /// The session that brought the latest heartbeat. Only its end says anything about the primary.
    latest_beat: Arc<AtomicU64>,
    /// The epoch of the last heartbeat accepted here.
    vouched_in: Option<u64>,
    reported: Option<Report>,
}

impl Session {
    async fn run(mut self, stranger: OwnedSemaphorePermit) {
        let outcome = self.converse(stranger).await;
        if let Some(epoch) = self.vouched_in.filter(|_| self.latest_beat.load(Ordering::Relaxed) == self.id) {
            self.plane.update(|member, _| member.on_primary_disconnected(epoch));
        }
        if let Err(error) = outcome {
            let _ = timeout(PROOF_LIMIT, self.answer(|reply| reply.error(format!("ERR {error:#}")))).await;
        }
    }

    async fn converse(&mut self, stranger: OwnedSemaphorePermit) -> anyhow::Result<()> {
        let is_operator = timeout(PROOF_LIMIT, self.authenticate()).await.context("no proof was given in time")??;
        drop(stranger);
        loop {
            timeout(IDLE_LIMIT, self.exchange(is_operator)).await.context("idle for too long")??;
        }
    }

    /// Returns whether the caller holds the operator's secret, as opposed to the replication secret.
    async fn authenticate(&mut self) -> anyhow::Result<bool> {
        let request = self.request(Limits::UNAUTHENTICATED).await?;
        let [command, version] = request.as_slice() else { bail!("this is the control port of a Replistore member") };
        ensure!(command == wire::CHALLENGE.as_bytes(), "this is the control port of a Replistore member");
        ensure!(*version == FORMAT.to_string().as_bytes(), "this server speaks only control protocol {FORMAT}");
        let nonce = random_token()?;
        self.answer(|reply| reply.bulk(&nonce)).await?;

        let request = self.request(Limits::UNAUTHENTICATED).await?;
        let [command, name, proof] = request.as_slice() else { bail!("expected {}", wire::PROVE) };
        ensure!(command == wire::PROVE.as_bytes(), "expected {}", wire::PROVE);
        let known = [OPERATOR_SECRET, REPLICATION_SECRET].into_iter().find(|known| known.as_bytes() == name);
        let name = known.context("no such secret")?;
        let secret = self.plane.secrets.read(name)?;
        ensure!(matches(proof, &wire::proof(&secret, &nonce)), "that is not this store's {name} secret");
        self.answer(Reply::ok).await?;
        Ok(name == OPERATOR_SECRET)
    }

    async fn exchange(&mut self, is_operator: bool) -> anyhow::Result<()> {
        let request = self.request(Limits::new(MESSAGE_BYTES)).await?;
        let answer = match request.as_slice() {
            [command, question] if command == wire::ASK.as_bytes() && is_operator => {
                let question = serde_json::from_slice(question).context("cannot read the question")?;
                serde_json::to_vec(&self.report(question).await?)?
            }
            [command, heartbeat] if command == wire::HEARTBEAT.as_bytes() => {
                let heartbeat: Heartbeat = serde_json::from_slice(heartbeat).context("cannot read the heartbeat")?;
                let vouch = self.plane.update(|member, now| member.on_heartbeat(now, heartbeat));
                if vouch.promise.is_some() {
                    self.vouched_in = Some(vouch.epoch);
                    self.latest_beat.store(self.id, Ordering::Relaxed);
                }
                serde_json::to_vec(&vouch)?
            }
            _ => bail!("unknown or forbidden command"),
        };
        self.answer(|reply| reply.bulk(answer)).await
    }

    async fn report(&mut self, question: Question) -> anyhow::Result<Report> {
        let (mut waiting, deadline) = (question.wait, Instant::now() + LONG_POLL);
        let mut changes = self.plane.changes.subscribe();
        ensure!(self.plane.update(|member, now| member.on_question(now, question)), "this member is of another store");
        loop {
            let report = self.plane.read(|member, now| member.report(now));
            let is_news = self.reported.as_ref().is_none_or(|earlier| report.is_news_since(earlier));
            // A further question cuts the wait short.
            if !waiting || is_news || !self.input.is_empty() {
                return Ok(self.reported.insert(report).clone());
            }
            tokio::select! {
                _ = changes.changed() => {}
                () = sleep_until(deadline) => waiting = false,
                filled = self.fill() => filled?,
            }
        }
    }

    async fn request(&mut self, limits: Limits) -> anyhow::Result<Vec<Vec<u8>>> {
        let mut parser = Parser::default();
        loop {
            let mut arguments = Vec::new();
            let (length, request) = match parser.parse(&self.input, limits, &mut arguments)? {
                Parsed::Array(length) => (length, arguments.iter().map(|argument| argument.to_vec()).collect()),
                Parsed::Inline(length, words) => (length, words),
                Parsed::Incomplete => {
                    ensure!(self.input.len() <= limits.bulk_bytes + READ_BYTES, "the request is too long");
                    self.fill().await?;
                    continue;
                }
            };
            self.input.drain(..length);
            return Ok(request);
        }
    }

    async fn fill(&mut self) -> anyhow::Result<()> {
        self.input.reserve(READ_BYTES);
        ensure!(self.stream.read_buf(&mut self.input).await? > 0, "the connection was closed");
        Ok(())
    }

    async fn answer(&mut self, write: impl FnOnce(&mut Reply)) -> anyhow::Result<()> {
        let mut reply = Reply::new(false);
        write(&mut reply);
        Ok(self.stream.write_all(reply.bytes()).await?)
    }
}
