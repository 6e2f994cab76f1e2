//! A client that writes through `NAME-rw` all the while, and remembers what it was told.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::cluster::{check, eventually};
use crate::store::{Endpoint, Store};

/// Like mainstream clients, it reconnects and tries again when its connection ends.
pub struct Ledger {
    progress: Arc<Progress>,
    /// Returns the error replies.
    writer: Option<JoinHandle<Vec<String>>>,
}

#[derive(Default)]
struct Progress {
    /// The numbers below this one were acknowledged.
    acknowledged: AtomicUsize,
    stop: AtomicBool,
}

impl Ledger {
    pub fn start(store: &Store) -> Self {
        Self::at(store.endpoint("rw"))
    }

    pub fn at(endpoint: Endpoint) -> Self {
        let progress = Arc::new(Progress::default());
        let shared = progress.clone();
        let writer = std::thread::spawn(move || {
            let (mut connection, mut errors) = (None, Vec::new());
            while !shared.stop.load(SeqCst) {
                let written = connection.take().map_or_else(|| endpoint.connect(), Ok).and_then(|mut open| {
                    redis::cmd("SET").arg(key(shared.acknowledged.load(SeqCst))).arg(1).exec(&mut open).map(|()| open)
                });
                match written {
                    Ok(open) => {
                        connection = Some(open);
                        shared.acknowledged.fetch_add(1, SeqCst);
                    }
                    Err(error) if error.code().is_some() => errors.push(error.to_string()),
                    Err(_) => {}
                }
                std::thread::sleep(Duration::from_millis(20));
            }
            errors
        });
        let ledger = Self { progress, writer: Some(writer) };
        ledger.await_writes();
        ledger
    }

    #[track_caller]
    pub fn await_writes(&self) {
        let count = || self.progress.acknowledged.load(SeqCst);
        let before = count();
        eventually("writes are acknowledged", || check(count(), |now| *now > before + 5));
    }

    #[track_caller]
    pub fn stop(mut self) -> Written {
        self.await_writes();
        self.progress.stop.store(true, SeqCst);
        let errors = self.writer.take().unwrap().join().unwrap();
        Written { count: self.progress.acknowledged.load(SeqCst), errors }
    }

    /// Stops, checks that every acknowledged write is there, and returns the error replies.
    #[track_caller]
    pub fn assert_nothing_lost(self, store: &Store) -> Vec<String> {
        let written = self.stop();
        written.assert_kept_by(store);
        written.errors
    }

    /// What a planned change must achieve.
    #[track_caller]
    pub fn assert_undisturbed(self, store: &Store) {
        assert_eq!(self.assert_nothing_lost(store), [""; 0], "the client got error replies");
    }
}

pub struct Written {
    count: usize,
    errors: Vec<String>,
}

impl Written {
    #[track_caller]
    pub fn assert_kept_by(&self, store: &Store) {
        let keys: Vec<_> = (0..self.count).map(key).collect();
        let found: usize =
            eventually("the ledger is read", || redis::cmd("EXISTS").arg(&keys).query(&mut store.connect("rw")?));
        assert_eq!(found, keys.len(), "acknowledged writes were lost");
    }
}

impl Drop for Ledger {
    fn drop(&mut self) {
        self.progress.stop.store(true, SeqCst);
    }
}

fn key(number: usize) -> String {
    format!("ledger:{number}")
}
