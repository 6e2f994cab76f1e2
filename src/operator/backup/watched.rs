//! The backups, and the Jobs and pods that work for them. They are watched apart from the stores, so that no failover
//! waits for these lists.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::runtime::reflector::Store;
use kube::{Client, Resource, ResourceExt};
use tokio::sync::Notify;

use super::job::APP;
use crate::api::backup::StoreBackup;
use crate::api::names::APP_LABEL;
use crate::operator::watch::{self, Watch, Watchable};

/// One cache of each kind for each watched namespace.
pub struct Watched {
    backups: Vec<Store<StoreBackup>>,
    jobs: Vec<Store<Job>>,
    pods: Vec<Store<Pod>>,
}

/// A Job with its attempts, the latest last.
pub struct Run {
    pub job: Arc<Job>,
    pub pods: Vec<Arc<Pod>>,
}

/// By the UID of the backup and the name of the Job.
pub type Runs = BTreeMap<(String, String), Run>;

impl Watched {
    /// Returns once everything has been listed.
    pub async fn start(client: &Client, namespaces: &[String], changed: &Arc<Notify>) -> Self {
        let mut watched = Self { backups: Vec::new(), jobs: Vec::new(), pods: Vec::new() };
        for scope in watch::scopes(namespaces) {
            watched.backups.push(listed(Watch::within(client, scope, ()), changed).await);
            watched.jobs.push(listed(Watch::within(client, scope, ()).labelled(APP_LABEL, APP), changed).await);
            watched.pods.push(listed(Watch::within(client, scope, ()).labelled(APP_LABEL, APP), changed).await);
        }
        watched
    }

    pub fn backups(&self) -> impl Iterator<Item = Arc<StoreBackup>> {
        self.backups.iter().flat_map(Store::state).filter(|backup| backup.metadata.deletion_timestamp.is_none())
    }

    pub fn runs(&self) -> Runs {
        let mut pods: Vec<_> = self.pods.iter().flat_map(Store::state).collect();
        pods.sort_by_key(|pod| pod.creation_timestamp());
        let mut by_job = BTreeMap::<_, Vec<_>>::new();
        pods.into_iter().for_each(|pod| by_job.entry(owner(&*pod)).or_default().push(pod));
        let run = |job: Arc<Job>| {
            let pods = by_job.remove(&job.uid()).unwrap_or_default();
            Some(((owner(&*job)?, job.name_any()), Run { job, pods }))
        };
        self.jobs.iter().flat_map(Store::state).filter_map(run).collect()
    }
}

fn owner(object: &impl Resource) -> Option<String> {
    Some(object.owner_references().iter().find(|owner| owner.controller == Some(true))?.uid.clone())
}

async fn listed<K: Watchable>(watch: Watch<K>, changed: &Arc<Notify>) -> Store<K> {
    let changed = changed.clone();
    let objects = watch.mirror(move |_| changed.notify_one());
    objects.wait_until_ready().await.unwrap_or_default();
    objects
}
