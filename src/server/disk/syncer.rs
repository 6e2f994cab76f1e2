//! The thread that runs the log's jobs, one after the other.

use std::io;
use std::sync::mpsc::{Receiver, Sender, channel};

use crate::persistence::{Job, Outcome};
use crate::server::background::{Mailbox, spawn};

pub struct Syncer {
    jobs: Sender<Job>,
    outcomes: Receiver<Outcome>,
    running: usize,
}

impl Syncer {
    /// The mailbox only wakes the loop: outcomes have their own channel so that a stopping server can wait for them.
    pub fn start(mailbox: Mailbox) -> io::Result<Syncer> {
        let ((jobs, queue), (done, outcomes)) = (channel::<Job>(), channel());
        spawn("syncer", move || {
            for job in queue {
                if done.send(job.run()).is_ok() {
                    mailbox.wake();
                }
            }
        })?;
        Ok(Syncer { jobs, outcomes, running: 0 })
    }

    pub fn run(&mut self, job: Job) {
        self.jobs.send(job).expect("the syncer outlives its handle");
        self.running += 1;
    }

    /// The next outcome, waiting for it if `wait` and a job is still running.
    pub fn outcome(&mut self, wait: bool) -> Option<Outcome> {
        let outcome = match self.running {
            0 => None,
            _ if wait => self.outcomes.recv().ok(),
            _ => self.outcomes.try_recv().ok(),
        };
        outcome.inspect(|_| self.running -= 1)
    }
}
