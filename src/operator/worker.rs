//! The tasks that look after one store. Each has its own pace, so a slow reconcile never holds up a failover.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::counter::Counter;
use serde_json::json;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::Instrument;

use super::apply::{self, Failure};
use super::cache::StoreKey;
use super::objects::secrets;
use super::objects::services::{self, Selector};
use super::objects::{self, Kind};
use super::observe::{Existing, Observed};
use super::plan::{self, Environment};
use super::reason::Reason;
use super::record::StatusRecord;
use super::{Operator, events};
use crate::api::{ConditionType, names};
use crate::control;
use crate::failover::{View, launch};

/// How long the standby leaves the leader to move `NAME-rw`.
const STANDBY_DELAY: Duration = Duration::from_millis(300);
const ROUTE_DEADLINE: Duration = Duration::from_secs(2);
const FIRST_ROUTE_RETRY: Duration = Duration::from_millis(100);
const SLOWEST_ROUTE_RETRY: Duration = Duration::from_secs(1);

const RECONCILE_DEADLINE: Duration = Duration::from_secs(45);
/// Lets the caches catch up with the last reconcile's own writes, and gathers a burst of changes into one.
const RECONCILE_GAP: Duration = Duration::from_millis(100);
/// For what no watch announces: an object in the way, the passing of time.
const RECHECK_SOON: Duration = Duration::from_secs(3);
const RECHECK_AT_REST: Duration = Duration::from_secs(30);

pub struct Worker {
    pub operator: Arc<Operator>,
    pub key: StoreKey,
    pub uid: String,
    pub counters: Counters,
    /// The coordinator's latest view. It is also touched whenever anything else about the store changes.
    view: watch::Sender<Option<View>>,
}

#[derive(Default)]
pub struct Counters {
    pub reconciles: Counter,
    pub failed_reconciles: Counter,
    pub api_writes: Counter,
}

impl Worker {
    /// The tasks end when the set is dropped.
    pub fn start(operator: Arc<Operator>, key: StoreKey, uid: String) -> (Arc<Self>, JoinSet<()>) {
        let span = tracing::info_span!("store", namespace = key.namespace, name = key.name);
        let worker =
            Arc::new(Self { operator, key, uid, counters: Counters::default(), view: watch::Sender::new(None) });
        let mut tasks = JoinSet::new();
        tasks.spawn(worker.clone().coordinate().instrument(span.clone()));
        tasks.spawn(worker.clone().route_writes().instrument(span.clone()));
        tasks.spawn(worker.clone().reconcile_continually().instrument(span));
        (worker, tasks)
    }

    pub fn wake(&self) {
        self.view.send_modify(|_| ());
    }

    pub fn observe(&self) -> Option<Observed> {
        let view = self.view.borrow().clone();
        Observed::take(&self.operator.cache, &self.key, &self.uid, view)
    }

    fn operator_secret(&self) -> Option<String> {
        let secret = self.operator.cache.secret(&self.key, &names::system_secret(&self.key.name))?;
        let text = secrets::text(&secret, launch::OPERATOR_SECRET)?;
        objects::is_owned(&secret.metadata, &self.uid).then(|| text.into())
    }

    /// Runs the store's coordinator: keeps its inputs current, and passes on its view and its events.
    async fn coordinate(self: Arc<Self>) {
        let mut changes = self.view.subscribe();
        let inputs = || self.observe().map(|observed| plan::inputs::inputs(&observed, !self.operator.is_leading()));
        let (coordinator, mut happenings) = loop {
            if let Some((secret, inputs)) = self.operator_secret().zip(inputs()) {
                break control::spawn(self.uid.clone(), secret, StatusRecord(self.clone()), inputs);
            }
            let _ = changes.changed().await;
        };
        let mut views = coordinator.view();
        views.mark_changed();
        let drive = async {
            loop {
                tokio::select! {
                    Ok(()) = views.changed() => drop(self.view.send_replace(views.borrow_and_update().clone())),
                    _ = changes.changed() => {
                        inputs().into_iter().for_each(|inputs| coordinator.set_inputs(inputs));
                        self.operator_secret().into_iter().for_each(|secret| coordinator.set_secret(secret));
                    }
                }
            }
        };
        let report = async {
            while let Some(event) = happenings.recv().await {
                self.operator.urgency.give_way().await;
                events::publish(&self, &format!("{:?}", event.reason), &event.message, event.reason.is_warning()).await;
            }
        };
        tokio::select! {
            () = drive => {}
            () = report => {}
        }
    }

    /// Keeps `NAME-rw` on the primary, or on the likely winner of an election.
    async fn route_writes(self: Arc<Self>) {
        let mut changes = self.view.subscribe();
        let service = names::write_service(&self.key.name);
        let mut retry = FIRST_ROUTE_RETRY;
        loop {
            if !self.operator.is_leading() && self.misrouted(&service).is_some() {
                sleep(STANDBY_DELAY).await;
            }
            if let Some(selector) = self.misrouted(&service) {
                self.counters.api_writes.inc();
                let patch = async {
                    let _urgent = self.operator.urgency.begin();
                    apply::select(&self.operator.urgent_client, &self.key.namespace, &service, &selector).await
                };
                if let Err(error) =
                    timeout(ROUTE_DEADLINE, patch).await.map_err(anyhow::Error::from).and_then(|done| Ok(done?))
                {
                    tracing::warn!("cannot move {service}: {error}");
                    sleep(retry).await;
                    retry = (retry * 2).min(SLOWEST_ROUTE_RETRY);
                    continue;
                }
            }
            retry = FIRST_ROUTE_RETRY;
            let _ = changes.changed().await;
        }
    }

    /// The selector that the Service should have, if it has another.
    fn misrouted(&self, service: &str) -> Option<Selector> {
        let observed = self.observe()?;
        // An operator that has not heard of the latest election must not undo the other's work.
        let view =
            observed.view.as_ref().filter(|view| observed.record().is_none_or(|record| record.epoch <= view.epoch))?;
        let selector = services::select_pod(&self.key.name, view.route.as_ref()?);
        let live = self.operator.cache.owned(&self.key, Kind::Service, service)?;
        (objects::is_owned(&live.metadata, &self.uid) && live.data["spec"]["selector"] != json!(selector))
            .then_some(selector)
    }

    async fn reconcile_continually(self: Arc<Self>) {
        let mut changes = self.view.subscribe();
        let mut done = BTreeSet::new();
        let mut reported = None;
        loop {
            let mut recheck = RECHECK_AT_REST;
            if self.operator.is_leading() {
                let _turn = self.operator.reconciles.acquire().await;
                self.operator.urgency.give_way().await;
                changes.mark_unchanged();
                self.counters.reconciles.inc();
                let outcome = timeout(RECONCILE_DEADLINE, self.reconcile(&mut done)).await.unwrap_or_else(|_| {
                    Err(Failure::Other(Reason::Retrying.with("The API server did not answer in time.")))
                });
                recheck = match outcome {
                    Ok(recheck) => recheck,
                    Err(Failure::Stale) => RECHECK_SOON,
                    Err(Failure::Other(finding)) => {
                        self.counters.failed_reconciles.inc();
                        if reported.replace(finding.clone()).as_ref() != Some(&finding) {
                            tracing::warn!("{}", finding.message);
                        }
                        RECHECK_SOON
                    }
                };
            } else {
                // The leader may tune the servers differently meanwhile.
                done.clear();
            }
            sleep(RECONCILE_GAP).await;
            let _ = timeout(recheck, changes.changed()).await;
        }
    }

    /// Observes, plans and applies once. Returns how long the store can be left alone if nothing changes.
    async fn reconcile(&self, done: &mut BTreeSet<String>) -> Result<Duration, Failure> {
        let operator = &self.operator;
        let Some(observed) = self.observe() else { return Ok(RECHECK_AT_REST) };
        let existing = Existing::find(&operator.cache, &operator.client, &observed).await;
        let existing = existing.map_err(|error| apply::classify("read the store's objects", &error.into()))?;

        let environment = Environment {
            image: &operator.image,
            namespace: operator.client.default_namespace(),
            cluster_domain: &operator.cluster_domain,
            done,
        };
        let plan = plan::plan(&observed, &existing, &environment);
        done.retain(|fingerprint| plan.fingerprints.contains(fingerprint));
        let failure = match apply::apply(self, &plan.actions, done).await {
            Ok(()) => None,
            Err(Failure::Stale) => return Err(Failure::Stale),
            Err(Failure::Other(finding)) => Some(finding),
        };

        let status = plan::status::status(&observed, &plan, failure.as_ref());
        // An operator that has just started must not report a running store as down.
        let blind = observed.view.is_none() && observed.record().is_some();
        if !blind && observed.status() != Some(&status) {
            let written = apply::write_status(self, &observed.store, &status).await;
            written.map_err(|error| apply::classify("write the status", &error.into()))?;
        }
        let busy = status.is(ConditionType::Progressing) || status.is(ConditionType::Degraded);
        match failure {
            Some(finding) => Err(Failure::Other(finding)),
            None if busy || plan.is_rotating => Ok(RECHECK_SOON),
            None => Ok(RECHECK_AT_REST),
        }
    }
}
