//! Keeps one question open to one member.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::{mpsc, watch};
use tokio::time::timeout;

use crate::failover::launch::OPERATOR_SECRET;
use crate::failover::{Address, LONG_POLL, Question, Record, Report, wire};
use crate::server::managed::ControlClient;

const FIRST_RETRY: Duration = Duration::from_millis(20);
const SLOWEST_RETRY: Duration = Duration::from_millis(250);

/// What every member is being asked.
#[derive(Clone, Default)]
pub struct Round {
    pub number: u64,
    pub record: Option<Arc<Record>>,
    pub patience: Duration,
}

pub enum Tidings {
    Report { from: Address, round: u64, report: Box<Report> },
    Down(Address),
}

pub struct Link {
    pub store: Arc<str>,
    pub address: Address,
    pub secret: watch::Receiver<String>,
    pub round: watch::Receiver<Round>,
    pub tidings: mpsc::Sender<Tidings>,
}

impl Link {
    pub async fn run(mut self) {
        let mut retry = FIRST_RETRY;
        let (mut last_error, mut has_run) = (String::new(), false);
        loop {
            let mut answered = false;
            let Err(error) = self.converse(&mut answered).await else { return };
            if self.tidings.send(Tidings::Down(self.address)).await.is_err() {
                return;
            }
            let error = format!("{error:#}");
            // A pod has its address some time before it listens.
            has_run |= answered;
            if (answered || error != last_error) && (has_run || retry == SLOWEST_RETRY) {
                tracing::info!(member = %self.address.control(), error, "a member does not answer");
                last_error = error;
            }
            retry = if answered { FIRST_RETRY } else { (retry * 2).min(SLOWEST_RETRY) };
            // A new round is a reason to try again at once.
            let _ = timeout(retry, self.round.changed()).await;
        }
    }

    /// Returns `Ok` once the coordinator is gone.
    async fn converse(&mut self, answered: &mut bool) -> anyhow::Result<()> {
        let (secret, patience) = (self.secret.borrow().clone(), self.round.borrow_and_update().patience);
        let connecting = ControlClient::connect(self.address.control(), OPERATOR_SECRET, &secret);
        let mut client = timeout(patience, connecting).await.context("cannot connect")??;
        let (mut obeyed, mut answered_round) = (0, None);
        loop {
            let round = self.round.borrow_and_update().clone();
            let wait = answered_round == Some(round.number);
            let record = round.record.as_deref().filter(|record| record.revision > obeyed).cloned();
            let question = Question { store: self.store.to_string(), record, wait };
            let limit = if wait { round.patience + LONG_POLL } else { round.patience };
            let report: Report = tokio::select! {
                answer = timeout(limit, client.call(wire::ASK, &question)) => answer.context("no answer")??,
                // Only a long poll gives way, or a quick succession of rounds would hide a silent member.
                changed = self.round.changed(), if wait => match changed {
                    Ok(()) => {
                        answered_round = None;
                        continue;
                    }
                    Err(_) => return Ok(()),
                },
            };
            (*answered, obeyed, answered_round) = (true, report.revision, Some(round.number));
            let tidings = Tidings::Report { from: self.address, round: round.number, report: Box::new(report) };
            if self.tidings.send(tidings).await.is_err() {
                return Ok(());
            }
        }
    }
}
