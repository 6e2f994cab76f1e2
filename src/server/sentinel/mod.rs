//! Sentinel's discovery protocol, for applications that are set up for it. Every member of a managed store can answer.
//!
//! It only reports what the failover protocol has decided: it holds a copy of the member's [`Overview`] and no way to
//! act on the member. It runs on the control thread, and visits the data thread only for logins and certificates.
//!
//! The primary is announced at its *primary port*, which leads to the primary whichever member has it. So an answer
//! that a failover overtakes still leads to the right server, even for a client that never asks again.

mod connection;
mod session;
#[cfg(test)]
mod tests;
mod topology;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::TcpListener;
use tokio::sync::{Mutex, Semaphore, oneshot, watch};
use tokio::time::sleep;

use self::topology::Topology;
use super::{Mailbox, Server};
use crate::failover::Overview;

/// More wait to be accepted.
const CONNECTIONS: usize = 10_000;
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

pub struct Settings {
    pub master_name: String,
    pub require_password: bool,
    pub run_id: String,
}

struct Sentinel {
    settings: Settings,
    mailbox: Mailbox,
    topology: watch::Sender<Topology>,
    /// Admits one request in each round of the thread's tasks, so that no crowd of clients can delay a heartbeat.
    turnstile: Mutex<()>,
}

/// `changes` is marked whenever `overview` may have a new answer.
pub async fn serve(
    listener: TcpListener,
    settings: Settings,
    mailbox: Mailbox,
    mut changes: watch::Receiver<()>,
    overview: impl Fn() -> Option<Overview>,
) {
    let topology = watch::Sender::new(Topology::unknown(Instant::now()));
    let sentinel = Arc::new(Sentinel { settings, mailbox, topology, turnstile: Mutex::new(()) });
    tokio::spawn(accept(listener, sentinel.clone()));
    while changes.changed().await.is_ok() {
        sentinel.topology.send_if_modified(|topology| topology.update(overview(), Instant::now()));
    }
}

async fn accept(listener: TcpListener, sentinel: Arc<Sentinel>) {
    let room = Arc::new(Semaphore::new(CONNECTIONS));
    for id in 1.. {
        let Ok(permit) = room.clone().acquire_owned().await else { return };
        let Ok((stream, _)) = listener.accept().await else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        let sentinel = sentinel.clone();
        tokio::spawn(async move {
            let _ = connection::serve(stream, id, &sentinel).await;
            drop(permit);
        });
    }
}

impl Sentinel {
    /// Has no time limit, so that a busy data thread is left with at most one question per connection.
    async fn ask_server<T: Send + 'static>(&self, question: impl FnOnce(&Server) -> T + Send + 'static) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.mailbox.send(|server| drop(sender.send(question(server))));
        answer.await.ok()
    }
}
