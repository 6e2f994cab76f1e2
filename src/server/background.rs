//! Handing work to other threads, and back to the data thread.

use std::sync::{Arc, mpsc};

use super::Server;

type Errand = Box<dyn FnOnce(&mut Server) + Send>;

/// Runs code on the data thread, between commands.
#[derive(Clone)]
pub struct Mailbox {
    errands: mpsc::Sender<Errand>,
    waker: Arc<mio::Waker>,
}

pub struct Inbox(mpsc::Receiver<Errand>);

pub fn mailbox(waker: mio::Waker) -> (Mailbox, Inbox) {
    let (errands, received) = mpsc::channel();
    (Mailbox { errands, waker: Arc::new(waker) }, Inbox(received))
}

impl Mailbox {
    /// Errands run in the order sent; none runs once the server has stopped.
    pub fn send(&self, errand: impl FnOnce(&mut Server) + Send + 'static) {
        if self.errands.send(Box::new(errand)).is_ok() {
            self.wake();
        }
    }

    /// Makes the event loop take a turn.
    pub fn wake(&self) {
        // It can only fail if the loop is gone.
        let _ = self.waker.wake();
    }
}

impl Server {
    pub(super) fn run_errands(&mut self) {
        while let Ok(errand) = self.inbox.0.try_recv() {
            errand(self);
        }
    }
}

/// A thread that runs jobs in the order given.
pub struct Worker(mpsc::Sender<Box<dyn FnOnce() + Send>>);

impl Worker {
    pub fn spawn(name: &str) -> std::io::Result<Worker> {
        let (jobs, received) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        spawn(name, move || received.into_iter().for_each(|job| job()))?;
        Ok(Worker(jobs))
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        self.0.send(Box::new(job)).expect("a worker lives as long as its handle");
    }
}

pub fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.into()).spawn(work).map(drop)
}

/// A thread for async tasks, which lives as long as the process.
pub fn spawn_runtime(name: &str) -> std::io::Result<tokio::runtime::Handle> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    spawn(name, move || runtime.block_on(std::future::pending())).map(|()| handle)
}
