//! Runs a store's [`Coordinator`] against its live members, wherever its record is kept.

mod link;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures::future::{BoxFuture, FutureExt, OptionFuture};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::Instrument;

use self::link::{Link, Round, Tidings};
use crate::failover::{Address, Coordinator, Event, FORMAT, Inputs, Record, Storage, View};

const STORAGE_TIMEOUT: Duration = Duration::from_secs(3);
/// Events past this many unread ones are logged only.
const EVENT_QUEUE: usize = 64;
const TIDINGS_QUEUE: usize = 32;

/// Where a store's record is kept.
pub trait RecordStore: Send + Sync + 'static {
    /// The record as it is now, never from a cache.
    fn load(&self) -> impl Future<Output = anyhow::Result<Option<Record>>> + Send;

    /// Stores `next` if the stored record's revision is `expected` (`None` for no record), and says whether it was.
    fn swap(&self, expected: Option<u64>, next: &Record) -> impl Future<Output = anyhow::Result<bool>> + Send;
}

/// A running coordinator. Dropping this stops it.
pub struct Handle {
    inputs: watch::Sender<Inputs>,
    secret: watch::Sender<String>,
    view: watch::Receiver<Option<View>>,
    _task: Task,
}

impl Handle {
    pub fn set_inputs(&self, inputs: Inputs) {
        replace_if_changed(&self.inputs, inputs);
    }

    /// Takes effect with the next connection to each member.
    pub fn set_secret(&self, operator_secret: String) {
        replace_if_changed(&self.secret, operator_secret);
    }

    /// `None` until the record has been read and every member asked.
    pub fn view(&self) -> watch::Receiver<Option<View>> {
        self.view.clone()
    }
}

/// Starts a coordinator on the current runtime. It logs within the current span.
pub fn spawn(
    store_uid: String,
    operator_secret: String,
    records: impl RecordStore,
    inputs: Inputs,
) -> (Handle, mpsc::Receiver<Event>) {
    let (events, announced) = mpsc::channel(EVENT_QUEUE);
    let (tidings, received) = mpsc::channel(TIDINGS_QUEUE);
    let (secret, view) = (watch::Sender::new(operator_secret), watch::Sender::new(None));
    let viewed = view.subscribe();
    let driver = Driver {
        store: store_uid.into(),
        coordinator: Coordinator::new(inputs.clone()),
        records: Arc::new(records),
        links: BTreeMap::new(),
        secret: secret.subscribe(),
        round: watch::Sender::default(),
        tidings,
        view,
        events,
    };
    let (inputs, given) = watch::channel(inputs);
    (Handle { inputs, secret, view: viewed, _task: Task::spawn(driver.run(given, received)) }, announced)
}

struct Driver<R> {
    store: Arc<str>,
    coordinator: Coordinator,
    records: Arc<R>,
    links: BTreeMap<Address, Task>,
    secret: watch::Receiver<String>,
    round: watch::Sender<Round>,
    tidings: mpsc::Sender<Tidings>,
    view: watch::Sender<Option<View>>,
    events: mpsc::Sender<Event>,
}

enum Stored {
    Loaded(Option<Record>),
    Swapped(bool),
}

impl<R: RecordStore> Driver<R> {
    async fn run(mut self, mut inputs: watch::Receiver<Inputs>, mut tidings: mpsc::Receiver<Tidings>) {
        // A clock that stops during suspension only makes the coordinator wait longer.
        let started = Instant::now();
        let mut storing = None;
        loop {
            let now = started.elapsed();
            if let Some(operation) = self.coordinator.poll(now) {
                storing = Some(self.store(operation));
            }
            self.ask_members();
            replace_if_changed(&self.view, self.coordinator.view(now));

            let wake = self.coordinator.next_poll().map(|at| sleep_until(started + at));
            tokio::select! {
                Some(stored) = OptionFuture::from(storing.as_mut()) => {
                    storing = None;
                    self.on_stored(started.elapsed(), stored);
                }
                Some(first) = tidings.recv() => {
                    self.on_tidings(first);
                    while let Ok(next) = tidings.try_recv() {
                        self.on_tidings(next);
                    }
                }
                changed = inputs.changed() => match changed {
                    Ok(()) => self.coordinator.set_inputs(inputs.borrow_and_update().clone()),
                    Err(_) => return,
                },
                Some(()) = OptionFuture::from(wake) => {}
            }
        }
    }

    fn ask_members(&mut self) {
        let (number, patience) = (self.coordinator.round(), self.coordinator.patience());
        self.round.send_if_modified(|round| {
            let is_new = (round.number, round.patience) != (number, patience);
            if is_new {
                *round = Round { number, record: self.coordinator.record().cloned().map(Arc::new), patience };
            }
            is_new
        });
        let mut known = std::mem::take(&mut self.links);
        for address in self.coordinator.targets() {
            let task = known.remove(&address).unwrap_or_else(|| {
                let (store, secret, tidings) = (self.store.clone(), self.secret.clone(), self.tidings.clone());
                Task::spawn(Link { store, address, secret, round: self.round.subscribe(), tidings }.run())
            });
            self.links.insert(address, task);
        }
    }

    fn on_tidings(&mut self, tidings: Tidings) {
        match tidings {
            Tidings::Report { from, round, report } => self.coordinator.on_report(from, round, *report),
            Tidings::Down(address) => self.coordinator.on_link_down(address),
        }
    }

    fn store(&self, operation: Storage) -> BoxFuture<'static, anyhow::Result<Stored>> {
        let records = self.records.clone();
        let work = async move {
            match operation {
                Storage::Load => {
                    let record = records.load().await?;
                    let format = record.as_ref().map_or(FORMAT, |record| record.format);
                    ensure!(format == FORMAT, "it has format {format}, and this release knows only {FORMAT}");
                    Ok(Stored::Loaded(record))
                }
                Storage::Swap { expected, next } => {
                    tracing::debug!(record = ?next, "storing");
                    records.swap(expected, &next).await.map(Stored::Swapped)
                }
            }
        };
        async { timeout(STORAGE_TIMEOUT, work).await.context("no answer")? }.boxed()
    }

    fn on_stored(&mut self, now: Duration, stored: anyhow::Result<Stored>) {
        match stored {
            Ok(Stored::Loaded(record)) => self.coordinator.on_loaded(now, record),
            Ok(Stored::Swapped(swapped)) => {
                for event in self.coordinator.on_swapped(now, swapped) {
                    if event.reason.is_warning() {
                        tracing::warn!(reason = ?event.reason, "{}", event.message);
                    } else {
                        tracing::info!(reason = ?event.reason, "{}", event.message);
                    }
                    let _ = self.events.try_send(event);
                }
            }
            Err(error) => {
                tracing::warn!("cannot read or write the failover record: {error:#}");
                self.coordinator.on_storage_error(now);
            }
        }
    }
}

fn replace_if_changed<T: PartialEq>(channel: &watch::Sender<T>, value: T) {
    channel.send_if_modified(|current| {
        let changed = *current != value;
        *current = value;
        changed
    });
}

/// A task that ends with its owner.
struct Task(JoinHandle<()>);

impl Task {
    fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Task {
        Task(tokio::spawn(work.in_current_span()))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}
