//! Gathers everything that is known about one store. All that follows is a function of it.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Secret};
use k8s_openapi::jiff::Timestamp;
use kube::api::DynamicObject;
use kube::{Api, Client, ResourceExt};

use super::backup::restore;
use super::cache::{Cache, StoreKey};
use super::member::Member;
use super::objects::{self, Kind, REVISION_ANNOTATION, STORE_UID_ANNOTATION};
use crate::api::backup::StoreBackup;
use crate::api::{ReplicatedStore, StoreSpec, StoreStatus, names};
use crate::failover::{Record, View};

/// What the caches and the coordinator know. Taking it makes no request, so failover can depend on it.
pub struct Observed {
    pub key: StoreKey,
    pub store: ReplicatedStore,
    /// In order of ordinal.
    pub members: Vec<Member>,
    pub claims: BTreeMap<u8, Arc<PersistentVolumeClaim>>,
    pub workload: Option<Workload>,
    pub ended_pods: Vec<String>,
    /// `None` until the coordinator has asked every member once.
    pub view: Option<View>,
    pub now: Timestamp,
}

/// What matters of the StatefulSet.
pub struct Workload {
    pub replicas: u8,
    /// The revision that a pod gets if it is made now. `None` while Kubernetes has not taken in the latest template.
    pub revision: Option<String>,
}

/// The objects that bear the names which the store needs, whoever owns them.
#[derive(Default)]
pub struct Existing {
    pub objects: BTreeMap<(Kind, String), Arc<DynamicObject>>,
    pub secrets: BTreeMap<String, Arc<Secret>>,
    /// The one that the store has yet to start from.
    pub backup: Option<StoreBackup>,
}

impl Observed {
    /// `None` if the store with this UID is gone.
    pub fn take(cache: &Cache, key: &StoreKey, uid: &str, view: Option<View>) -> Option<Self> {
        let store = cache.store(key).filter(|store| store.metadata.uid.as_deref() == Some(uid))?;
        let mut pods = cache.pods(key);
        // The pods of a deleted store of the same name may still be ending.
        pods.retain(|_, pod| pod.annotations().get(STORE_UID_ANNOTATION).is_some_and(|owner| owner == uid));
        let members = pods.iter().map(|(&ordinal, pod)| {
            let mut views = view.iter().flat_map(|view| &view.members);
            let view = views.find(|member| pod.metadata.uid.as_ref() == Some(&member.pod_uid));
            Member::new(ordinal, pod, view, |node| cache.is_cordoned(node))
        });
        let set = cache.owned(key, Kind::StatefulSet, &key.name).filter(|set| objects::is_owned(&set.metadata, uid));
        Some(Self {
            key: key.clone(),
            store,
            members: members.collect(),
            claims: cache.claims(key),
            workload: set.map(|set| Workload::of(&set)),
            ended_pods: cache.ended.of(key),
            view,
            now: Timestamp::now(),
        })
    }

    pub fn name(&self) -> &str {
        &self.key.name
    }

    pub fn uid(&self) -> &str {
        self.store.metadata.uid.as_deref().unwrap_or_default()
    }

    pub fn spec(&self) -> &StoreSpec {
        &self.store.spec
    }

    pub fn status(&self) -> Option<&StoreStatus> {
        self.store.status.as_ref()
    }

    pub fn record(&self) -> Option<&Record> {
        self.status()?.record.as_ref()
    }

    pub fn annotation(&self, name: &str) -> Option<&str> {
        self.store.annotations().get(name).map(String::as_str)
    }

    pub fn member(&self, ordinal: u8) -> Option<&Member> {
        self.members.iter().find(|member| member.ordinal == ordinal)
    }

    /// The member that is recorded as the primary and acts as it.
    pub fn primary(&self) -> Option<&Member> {
        self.members.iter().find(|member| member.state == crate::failover::MemberState::Primary)
    }

    /// The volumes that the store has kept and is too small to mount.
    pub fn spare_volumes(&self) -> Vec<String> {
        let spare = self.claims.range(self.spec().replicas..).filter(|_| self.spec().storage.is_some());
        let kept = spare.filter(|(_, claim)| claim.metadata.deletion_timestamp.is_none());
        kept.map(|(_, claim)| claim.name_any()).collect()
    }
}

impl Workload {
    fn of(set: &DynamicObject) -> Self {
        let current = set.data["status"]["observedGeneration"].as_i64() == set.metadata.generation;
        let revision = set.data["spec"]["template"]["metadata"]["annotations"][REVISION_ANNOTATION].as_str();
        Self {
            replicas: set.data["spec"]["replicas"].as_u64().unwrap_or(0).min(names::MAX_REPLICAS.into()) as u8,
            revision: revision.filter(|_| current).map(String::from),
        }
    }
}

impl Existing {
    /// The caches hold only what has our label, so whatever is not there is looked up: it may be someone else's.
    pub async fn find(cache: &Cache, client: &Client, observed: &Observed) -> kube::Result<Self> {
        let (key, spec) = (&observed.key, observed.spec());
        let mut existing = Self::default();
        for (kind, name) in objects::names_of(&key.name) {
            let object = match cache.owned(key, kind, &name) {
                None if objects::is_wanted(observed, kind, &name) => {
                    kind.api(client, &key.namespace).get_opt(&name).await?.map(Arc::new)
                }
                cached => cached,
            };
            existing.objects.extend(object.map(|object| ((kind, name), object)));
        }
        let secrets = Api::<Secret>::namespaced(client.clone(), &key.namespace);
        let ours = [names::system_secret(&key.name), names::auth_secret(&key.name)];
        for name in ours.into_iter().chain(spec.own_secrets().into_iter().cloned()) {
            let secret = match cache.secret(key, &name) {
                None => secrets.get_opt(&name).await?.map(Arc::new),
                cached => cached,
            };
            existing.secrets.extend(secret.map(|secret| (name, secret)));
        }
        if let Some(name) = restore::awaited_backup(&observed.store) {
            existing.backup = Api::namespaced(client.clone(), &key.namespace).get_opt(name).await?;
        }
        Ok(existing)
    }

    pub fn object(&self, kind: Kind, name: &str) -> Option<&DynamicObject> {
        self.objects.get(&(kind, name.to_owned())).map(Arc::as_ref)
    }

    pub fn secret(&self, name: &str) -> Option<&Secret> {
        self.secrets.get(name).map(Arc::as_ref)
    }
}
