use std::sync::Arc;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use serde_json::{Value, from_value, json};

use super::plan::{Action, Situation, plan};
use super::watched::{Run, Runs};
use crate::api::ReplicatedStore;
use crate::api::backup::{BackupSpec, Phase, SCHEDULED_LABEL, StoreBackup};

/// A store and its backups, with an API server that does as it is told.
struct World {
    store: Option<ReplicatedStore>,
    backups: Vec<Arc<StoreBackup>>,
    runs: Runs,
    /// Another store, which may be restoring.
    other: ReplicatedStore,
    now: Timestamp,
}

fn restoring(restore: Value) -> ReplicatedStore {
    from_value(json!({"metadata": {"name": "copy", "namespace": "shop"}, "spec": {"restore": restore}})).unwrap()
}

impl World {
    /// `settings` are laid over a destination.
    fn new(mut settings: Value) -> Self {
        let destination = json!({"url": "s3://bucket/all/", "secretName": "keys"});
        settings.as_object_mut().unwrap().entry("destination").or_insert(destination);
        let now = "2030-01-01T00:30:00Z";
        let store = json!({
            "metadata": {"name": "db", "namespace": "shop", "uid": "first", "creationTimestamp": now},
            "spec": {"backup": settings},
            "status": {"readyReplicas": 3},
        });
        let store = Some(from_value(store).unwrap());
        Self { store, backups: Vec::new(), runs: Runs::new(), other: restoring(Value::Null), now: now.parse().unwrap() }
    }

    fn add(&mut self, mut backup: StoreBackup) {
        backup.metadata.namespace = Some("shop".into());
        backup.metadata.uid = Some(format!("{}-uid", backup.name_any()));
        backup.metadata.creation_timestamp = Some(Time(self.now));
        self.backups.push(backup.into());
    }

    fn request(&mut self, name: &str) {
        self.add(StoreBackup::new(name, BackupSpec { store: "db".into() }));
        self.settle();
    }

    fn pass_hours(&mut self, hours: i64) {
        self.now += SignedDuration::from_hours(hours);
        self.settle();
    }

    /// Plans and applies until nothing is left to do.
    fn settle(&mut self) {
        for _ in 0..10 {
            let actions = plan(&Situation {
                store: self.store.as_ref(),
                backups: &self.backups,
                runs: &self.runs,
                is_being_restored: &|backup| super::restore::awaits(&self.other, backup),
                operator_image: "image",
                operator_namespace: "ops",
                now: self.now,
            });
            if actions.is_empty() {
                return;
            }
            actions.into_iter().for_each(|action| self.perform(action));
        }
        panic!("the plan never settles");
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Request(backup) => self.add(*backup),
            Action::Report(backup, status) => self.edit(&backup.name_any()).status = Some(*status),
            Action::Launch(backup, job) => {
                self.runs.insert((backup.uid().unwrap(), job.name_any()), Run { job: job.into(), pods: Vec::new() });
            }
            Action::Forget(gone) => {
                self.backups.retain(|backup| backup.uid() != gone.uid());
                self.runs.retain(|(owner, _), _| Some(owner) != gone.uid().as_ref());
            }
            Action::Summarize { summary, .. } => self.store().status.as_mut().unwrap().backup = Some(summary),
        }
    }

    fn store(&mut self) -> &mut ReplicatedStore {
        self.store.as_mut().unwrap()
    }

    fn edit(&mut self, name: &str) -> &mut StoreBackup {
        Arc::make_mut(self.backups.iter_mut().find(|backup| backup.name_any() == name).unwrap())
    }

    fn reason(&mut self, name: &str) -> String {
        self.edit(name).status.as_ref().unwrap().conditions[0].reason.clone()
    }

    fn phases(&self) -> Vec<String> {
        self.backups.iter().map(|backup| format!("{} {:?}", backup.name_any(), backup.phase())).collect()
    }

    /// The one unfinished Job with this verb.
    fn run(&mut self, verb: &str) -> &mut Run {
        let mut runs =
            self.runs.values_mut().filter(|run| run.job.status.is_none() && run.job.name_any().contains(verb));
        let run = runs.next().unwrap();
        assert!(runs.next().is_none());
        run
    }

    fn arguments(&mut self, verb: &str) -> String {
        let pod = self.run(verb).job.spec.as_ref().unwrap().template.spec.as_ref().unwrap();
        pod.containers[0].args.as_ref().unwrap().join(" ")
    }

    fn attempt(&mut self, verb: &str, code: i32, message: &str) {
        let state = json!({"terminated": {"exitCode": code, "message": message}});
        let pod = json!({"status": {"containerStatuses": [{"name": "bucket", "state": state}]}});
        self.run(verb).pods.push(Arc::new(from_value(pod).unwrap()));
        self.settle();
    }

    fn end(&mut self, verb: &str, condition: &str) {
        let status = json!({"conditions": [{"type": condition, "status": "True", "lastTransitionTime": self.now}]});
        Arc::<Job>::make_mut(&mut self.run(verb).job).status = from_value(status).unwrap();
        self.settle();
    }

    fn upload(&mut self, file: &str) {
        let receipt =
            json!({"file": file, "bytes": 9, "sha256": "ab", "offset": 1, "fromReplica": true, "takenAt": self.now});
        let now = self.now;
        let run = self.run("upload");
        let status = json!({"conditions": [{"type": "Complete", "status": "True", "lastTransitionTime": now}]});
        Arc::<Job>::make_mut(&mut run.job).status = from_value(status).unwrap();
        let state = json!({"terminated": {"exitCode": 0, "message": receipt.to_string()}});
        let pod = json!({"status": {"containerStatuses": [{"name": "bucket", "state": state}]}});
        run.pods.push(Arc::new(from_value(pod).unwrap()));
        self.settle();
    }
}

#[test]
fn backups_of_a_store_run_one_at_a_time_and_a_failure_is_explained() {
    let mut world = World::new(json!({}));
    world.request("b");
    world.request("a");
    assert_eq!(world.phases(), ["b Running", "a Pending"]);
    assert!(world.arguments("upload").ends_with("--credentials=/etc/replistore/bucket s3://bucket/all/shop/db"));

    world.attempt("upload", 1, "access was denied");
    assert_eq!(world.reason("b"), "Retrying");
    world.end("upload", "Failed");
    assert!(world.edit("b").message().unwrap().contains("access was denied"));
    world.pass_hours(1);
    world.upload("a.rdb");
    assert_eq!(world.phases(), ["b Failed", "a Completed"]);
    assert_eq!(world.edit("a").status.as_ref().unwrap().url.as_deref(), Some("s3://bucket/all/shop/db/a.rdb"));
    let summary = world.store().status.clone().unwrap().backup.unwrap();
    assert_eq!(summary.last_completed.as_deref(), Some("a"));
}

#[test]
fn a_backup_that_cannot_start_says_why() {
    let mut world = World::new(json!({"destination": {"url": "s3://bucket", "serviceAccountName": "operator"}}));
    world.store().status.as_mut().unwrap().ready_replicas = 0;
    world.request("a");
    assert_eq!(world.reason("a"), "StoreNotReady");
    world.edit("a").metadata.namespace = Some("ops".into());
    world.settle();
    assert!(world.edit("a").message().unwrap().contains("refused in the operator's own namespace"));
    world.store = None;
    world.settle();
    assert_eq!(world.reason("a"), "StoreMissing");
    assert!(world.runs.is_empty());
}

#[test]
fn a_result_that_names_a_file_elsewhere_is_not_believed() {
    let mut world = World::new(json!({}));
    world.request("a");
    world.upload("../other/a.rdb");
    world.pass_hours(1);
    assert_eq!((world.reason("a").as_str(), world.edit("a").phase()), ("ResultLost", Phase::Failed));
}

#[test]
fn a_schedule_makes_up_for_one_missed_time_and_never_overlaps() {
    let mut world = World::new(json!({"schedule": "@hourly"}));
    world.settle();
    assert!(world.backups.is_empty());
    world.pass_hours(3);
    world.pass_hours(2);
    assert_eq!(world.phases(), ["db-20300101-0300 Running"]);
    world.upload("f");
    assert_eq!(world.phases(), ["db-20300101-0300 Completed", "db-20300101-0500 Running"]);
    world.backups.clear();
    world.settle();
    assert!(world.backups.is_empty(), "a backup that was deleted came back");
}

#[test]
fn only_a_newer_good_backup_displaces_a_good_one() {
    let mut world = World::new(json!({"schedule": "0 * * * *", "keep": 1}));
    world.request("manual");
    world.upload("manual.rdb");
    world.pass_hours(1);
    world.upload("good.rdb");
    for _ in 0..5 {
        world.pass_hours(1);
        world.end("upload", "Failed");
    }
    let failed = ["db-20300101-0400 Failed", "db-20300101-0500 Failed", "db-20300101-0600 Failed"];
    assert_eq!(world.phases(), [&["manual Completed", "db-20300101-0100 Completed"][..], &failed].concat());

    world.other = restoring(json!({"backup": "db-20300101-0100"}));
    world.pass_hours(1);
    world.upload("newer.rdb");
    assert_eq!(world.reason("db-20300101-0100"), "Verified");
    world.other = restoring(json!({"file": {"url": "s3://bucket/all/shop/db/good.rdb"}}));
    world.settle();
    assert_eq!(world.reason("db-20300101-0100"), "Verified");
    world.other = restoring(Value::Null);
    world.settle();
    assert!(world.arguments("delete").ends_with(" s3://bucket/all/shop/db/good.rdb"));
    world.attempt("delete", 1, "no network");
    assert_eq!(world.reason("db-20300101-0100"), "DeletionFailed");
    world.end("delete", "Complete");
    assert_eq!(world.phases(), [&["manual Completed"][..], &failed, &["db-20300101-0700 Completed"]].concat());
}

#[test]
fn retention_spares_an_earlier_stores_backups_and_those_that_lost_their_label() {
    let mut world = World::new(json!({"schedule": "@hourly", "keep": 1}));
    world.pass_hours(1);
    world.upload("1");
    world.edit("db-20300101-0100").labels_mut().remove(SCHEDULED_LABEL);
    world.pass_hours(1);
    world.upload("2");
    world.store().metadata.uid = Some("second".into());
    world.pass_hours(1);
    world.upload("3");
    assert_eq!(world.backups.iter().filter(|backup| backup.phase() == Phase::Completed).count(), 3);
}

#[test]
fn a_deletion_whose_pod_never_ran_is_reported_and_one_whose_job_never_ends_counts() {
    let mut world = World::new(json!({"schedule": "@hourly", "keep": 1}));
    for file in ["1", "2"] {
        world.pass_hours(1);
        world.upload(file);
    }
    world.end("delete", "Failed");
    assert_eq!(world.reason("db-20300101-0100"), "DeletionFailed");
    world.runs.clear();
    world.settle();
    world.attempt("delete", 0, "");
    assert_eq!(world.phases(), ["db-20300101-0200 Completed"]);
}

#[test]
fn an_earlier_stores_backup_that_lost_its_status_is_not_taken_again() {
    let mut world = World::new(json!({"schedule": "@hourly"}));
    world.pass_hours(1);
    world.upload("1");
    world.edit("db-20300101-0100").status = None;
    world.store().metadata.uid = Some("second".into());
    world.settle();
    assert_eq!(world.phases(), ["db-20300101-0100 Failed"]);
    assert_eq!(world.reason("db-20300101-0100"), "StoreReplaced");
}

#[test]
fn a_backup_that_gets_no_job_times_out() {
    let mut world = World::new(json!({"timeout": "2h"}));
    world.request("a");
    world.runs.clear();
    world.pass_hours(3);
    assert_eq!((world.reason("a").as_str(), world.edit("a").phase()), ("TimedOut", Phase::Failed));
}

#[test]
fn a_namespace_that_is_named_twice_is_watched_once() {
    assert_eq!(crate::operator::watch::scopes(&["shop".into(), "shop".into()]), [Some("shop")]);
}
