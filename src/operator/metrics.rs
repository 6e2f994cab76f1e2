//! The operator's metrics. They are gathered anew for each scrape, so a deleted store leaves no series behind.

use std::sync::Arc;

use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::observe::Observed;
use super::worker::{Counters, Worker};

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = [(&'static str, String); 2];
/// A name, its help, and how to read it.
type Metric<Source> = (&'static str, &'static str, fn(&Source) -> u64);

const GAUGES: [Metric<Observed>; 6] = [
    ("wanted_members", "Members that the spec asks for; 0 while hibernating", |it| {
        if it.spec().hibernate { 0 } else { it.spec().replicas.into() }
    }),
    ("ready_members", "The primary and the replicas that are in sync", |it| {
        it.members.iter().filter(|member| member.is_ready()).count() as u64
    }),
    ("voters", "Members that count in a failover", |it| it.members.iter().filter(|member| member.voter).count() as u64),
    ("writable", "Whether the store takes writes or, as a standby, follows its source", |it| {
        it.view.as_ref().is_some_and(|view| view.unwritable.is_none() || view.follows_source()).into()
    }),
    ("epoch", "Rises with every election of a primary", |it| it.view.as_ref().map_or(0, |view| view.epoch)),
    ("last_backup_timestamp_seconds", "When the latest completed backup was taken; 0 if there is none", |it| {
        let taken = it.status().and_then(|status| status.backup.as_ref()?.last_completed_at.as_ref());
        taken.map_or(0, |time| time.0.as_second().unsigned_abs())
    }),
];

const COUNTERS: [Metric<Counters>; 3] = [
    ("reconciles", "Reconciles by this replica", |it| it.reconciles.get()),
    ("failed_reconciles", "Reconciles that ended in an error", |it| it.failed_reconciles.get()),
    ("api_writes", "Writes that this replica has sent to the API server", |it| it.api_writes.get()),
];

pub fn render(leading: bool, workers: &[Arc<Worker>]) -> Result<String, std::fmt::Error> {
    let mut registry = Registry::with_prefix("replistore");
    let leader = Gauge::<i64>::default();
    leader.set(leading.into());
    registry.register("operator_leader", "Whether this replica holds the Lease", leader);

    let labels = |worker: &Worker| [("namespace", worker.key.namespace.clone()), ("store", worker.key.name.clone())];
    let stores = registry.sub_registry_with_prefix("store");
    // A store that has not been looked at yet has no gauges, rather than alarming ones.
    let known = |observed: &Observed| observed.view.is_some() || observed.record().is_none();
    let observations: Vec<_> =
        workers.iter().filter_map(|worker| Some((labels(worker), worker.observe().filter(known)?))).collect();
    for (name, help, read) in GAUGES {
        let family = Family::<Labels, Gauge>::default();
        for (labels, observed) in &observations {
            family.get_or_create(labels).set(read(observed) as i64);
        }
        stores.register(name, help, family);
    }
    for (name, help, read) in COUNTERS {
        let family = Family::<Labels, Counter>::default();
        for worker in workers {
            family.get_or_create(&labels(worker)).inc_by(read(&worker.counters));
        }
        stores.register(name, help, family);
    }
    let mut text = String::new();
    encode(&mut text, &registry)?;
    Ok(text)
}
