//! The backups, and the Jobs and pods that work for them. They are watched apart from the stores, so that no failover
//! waits for these lists.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;

use futures::StreamExt;
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::Pod;
use kube::runtime::reflector::{self, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::Notify;

use super::job::APP;
use crate::api::backup::StoreBackup;
use crate::api::names::APP_LABEL;
use crate::operator::cache::WATCH_SECONDS;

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
        let ours = format!("{APP_LABEL}={APP}");
        Self {
            backups: watch(client, namespaces, "", changed).await,
            jobs: watch(client, namespaces, &ours, changed).await,
            pods: watch(client, namespaces, &ours, changed).await,
        }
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

async fn watch<K>(client: &Client, namespaces: &[String], labels: &str, changed: &Arc<Notify>) -> Vec<Store<K>>
where
    K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
    K: Send + Sync + 'static,
{
    let mut apis: Vec<Api<K>> = namespaces.iter().map(|name| Api::namespaced(client.clone(), name)).collect();
    if apis.is_empty() {
        apis.push(Api::all(client.clone()));
    }
    let mut caches = Vec::new();
    for api in apis {
        let (cache, writer) = reflector::store();
        let events = watcher(api, watcher::Config::default().labels(labels).timeout(WATCH_SECONDS)).default_backoff();
        let changed = changed.clone();
        let note = move |event| {
            match event {
                Ok(_) => changed.notify_one(),
                Err(error) => tracing::warn!("cannot watch {} for backups: {error}", K::plural(&())),
            }
            std::future::ready(())
        };
        tokio::spawn(events.modify(|object| object.meta_mut().managed_fields = None).reflect(writer).for_each(note));
        cache.wait_until_ready().await.unwrap_or_default();
        caches.push(cache);
    }
    caches
}
