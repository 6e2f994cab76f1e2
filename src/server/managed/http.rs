//! Health checks and metrics. They are served apart from the data thread, so a long command or load fails no probe.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::metrics;
use super::plane::{Plane, accept};
use crate::failover::Standing;
use crate::failover::launch::{LIVENESS_PATH, METRICS_PATH, READINESS_PATH};

/// Anyone may connect, so connections are bounded in number, size and time. More wait to be accepted.
const CONNECTIONS: usize = 256;
const REQUEST_BYTES: u64 = 16 * 1024;
const TIME_LIMIT: Duration = Duration::from_secs(3);

const OK: &str = "200 OK";
const UNAVAILABLE: &str = "503 Service Unavailable";

/// `plane` is set once the data is loaded.
pub async fn serve(listener: TcpListener, plane: Arc<OnceLock<Arc<Plane>>>) {
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    while let Ok(permit) = room.clone().acquire_owned().await {
        let (stream, plane) = (accept(&listener).await, plane.get().cloned());
        tokio::spawn(async move {
            let _ = timeout(TIME_LIMIT, answer(stream, plane)).await;
            drop(permit);
        });
    }
}

async fn answer(mut stream: TcpStream, plane: Option<Arc<Plane>>) -> std::io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}

    let mut words = request.split([' ', '?']);
    let (status, body) = match (words.next(), words.next()) {
        (Some("GET"), Some(path)) => page(path, plane.as_deref()).await,
        _ => ("405 Method Not Allowed", "only GET is served\n".to_owned()),
    };
    let head = "Content-Type: text/plain; version=0.0.4; charset=utf-8\r\nConnection: close";
    stream
        .write_all(format!("HTTP/1.1 {status}\r\n{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
        .await
}

async fn page(path: &str, plane: Option<&Plane>) -> (&'static str, String) {
    let report = plane.map(|plane| plane.read(|member, now| member.report(now)));
    let (status, text) = match (path, report) {
        (METRICS_PATH, _) => return (OK, metrics::render(plane).await),
        (LIVENESS_PATH | READINESS_PATH, Some(report)) if report.standing == Standing::Stuck => {
            (UNAVAILABLE, "the data thread is stuck")
        }
        (LIVENESS_PATH, _) => (OK, "alive"),
        (READINESS_PATH, None) => (UNAVAILABLE, "loading its data"),
        (READINESS_PATH, Some(report)) if report.ready => (OK, "ready"),
        (READINESS_PATH, Some(report)) if report.standing == Standing::Following => (UNAVAILABLE, "not in sync"),
        (READINESS_PATH, Some(_)) => (UNAVAILABLE, "waiting for a role"),
        _ => ("404 Not Found", "no such page"),
    };
    (status, format!("{text}\n"))
}
