//! Drives the [`Member`]: the one place where it is told the time, and where its effects are carried out.

use std::os::unix::process::parent_id;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, oneshot, watch};
use tokio::time::{sleep, timeout};

use super::clock::{self, Lease};
use super::heartbeats::Heartbeats;
use super::secrets::Secrets;
use crate::failover::{Address, Effect, Errand, Member, Time};
use crate::server::relay::LAST_CALL;
use crate::server::{Mailbox, Server};

const LONGEST_DRAIN: Duration = Duration::from_secs(8);
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

pub struct Plane {
    /// Held only for calls that take microseconds, so the data thread may take it too.
    member: Mutex<Member>,
    pub lease: Lease,
    pub secrets: Secrets,
    pub mailbox: Mailbox,
    stirred: Notify,
    /// Marked whenever the member may have changed.
    pub changes: watch::Sender<()>,
    /// The primary that this member follows, while it hears it.
    pub upstream: watch::Sender<Option<Address>>,
    /// True once the process is exiting. Each relayed connection holds a receiver.
    pub closing: watch::Sender<bool>,
}

impl Plane {
    pub fn new(member: Member, secrets: Secrets, mailbox: Mailbox) -> Plane {
        Plane {
            member: Mutex::new(member),
            lease: Lease::default(),
            secrets,
            mailbox,
            stirred: Notify::new(),
            changes: watch::Sender::new(()),
            upstream: watch::Sender::new(None),
            closing: watch::Sender::new(false),
        }
    }

    pub fn read<T>(&self, look: impl FnOnce(&Member, Time) -> T) -> T {
        self.with_member(|member, now| look(member, now))
    }

    /// How long a relayed connection that must end waits for its last replies. The primary may hold one for as long as
    /// the failover timeout.
    pub fn drain_limit(&self) -> Duration {
        (self.read(|member, _| member.timeout()) * 2).min(LONGEST_DRAIN)
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut Member, Time) -> T) -> T {
        let result = self.with_member(change);
        self.stirred.notify_one();
        result
    }

    fn with_member<T>(&self, work: impl FnOnce(&mut Member, Time) -> T) -> T {
        let mut member = self.member.lock().unwrap_or_else(PoisonError::into_inner);
        let now = clock::now();
        let result = work(&mut member, now);
        // Under the lock, so that the gate knows of a lost lease before anyone else can.
        if self.lease.set(now, member.lease_until()) {
            // Writes may be waiting for it.
            self.mailbox.wake();
        }
        let upstream = member.upstream(now);
        self.upstream.send_if_modified(|known| std::mem::replace(known, upstream) != upstream);
        result
    }

    pub async fn run(self: Arc<Self>, parent: Option<u32>) {
        let mut heartbeats = Heartbeats::default();
        let mut announced = None;
        loop {
            let (effects, rest, report) = self.with_member(|member, now| {
                let effects = member.poll(now);
                heartbeats.keep_links_to(member.peers(), &self);
                (effects, member.next_poll(now).saturating_sub(now), member.report(now))
            });
            if announced.replace((report.epoch, report.standing)) != Some((report.epoch, report.standing)) {
                tracing::info!(epoch = report.epoch, offset = report.position.offset, "now {:?}", report.standing);
            }
            for effect in effects {
                match effect {
                    Effect::Errand(errand) => self.send_errand(errand),
                    Effect::Heartbeat(heartbeat) => heartbeats.send(*heartbeat),
                    Effect::DropClients => self.mailbox.send(Server::drop_stranded_clients),
                    Effect::Exit => drop(tokio::spawn(self.clone().exit())),
                }
            }
            if parent.is_some_and(|parent| parent != parent_id()) && !*self.closing.borrow() {
                tracing::warn!("the process that started this server is gone");
                self.closing.send_replace(true);
                tokio::spawn(self.clone().exit());
            }
            self.changes.send_replace(());
            let _ = timeout(rest, self.stirred.notified()).await;
        }
    }

    fn send_errand(self: &Arc<Self>, errand: Errand) {
        let plane = self.clone();
        self.mailbox.send(move |server| {
            let progress = server.run_errand(errand);
            plane.update(|member, now| member.on_progress(now, progress));
        });
    }

    async fn exit(self: Arc<Self>) {
        self.closing.send_replace(true);
        let (answer, has_clients) = oneshot::channel();
        self.mailbox.send(move |server| answer.send(server.see_clients_off()).unwrap_or_default());
        let own_clients = async {
            if has_clients.await == Ok(true) {
                sleep(LAST_CALL).await;
            }
        };
        let _ = tokio::join!(own_clients, timeout(LAST_CALL + self.drain_limit(), self.closing.closed()));
        self.mailbox.send(Server::leave_store);
    }
}

/// The next connection. Errors, such as a lack of descriptors, are waited out.
pub async fn accept(listener: &TcpListener) -> TcpStream {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let _ = stream.set_nodelay(true);
                return stream;
            }
            Err(_) => sleep(ACCEPT_RETRY).await,
        }
    }
}
