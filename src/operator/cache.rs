//! Watches the API server, keeps what it sees, and says which store each change concerns.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;

use futures::StreamExt;
use k8s_openapi::api::core::v1::{Node, PersistentVolumeClaim, Pod, Secret};
use kube::api::DynamicObject;
use kube::core::{DeserializeGuard, NamespaceScope};
use kube::runtime::reflector::store::Writer;
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::ended::EndedPods;
use super::objects::Kind;
use crate::api::{ReplicatedStore, names};

/// A watch that has gone silent is noticed only when it should have ended, so keep them short.
pub const WATCH_SECONDS: u32 = 30;

/// One store that cannot be read must not stop the watch of all the others.
type MaybeStore = DeserializeGuard<ReplicatedStore>;

#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct StoreKey {
    pub namespace: String,
    pub name: String,
}

pub enum Change {
    Store(StoreKey),
    /// A list was read anew or a node was cordoned, which may concern any store.
    Everything,
}

pub struct Cache {
    /// By namespace; `None` stands for the whole cluster.
    scopes: BTreeMap<Option<String>, Scope>,
    /// Nodes are out of sight for an operator that is confined to namespaces.
    nodes: Option<Store<Node>>,
    pub ended: EndedPods,
}

struct Scope {
    stores: Store<MaybeStore>,
    pods: Store<Pod>,
    claims: Store<PersistentVolumeClaim>,
    secrets: Store<Secret>,
    owned: BTreeMap<Kind, Store<DynamicObject>>,
}

impl Cache {
    /// Starts watching the namespaces, or all if there is none, and returns once everything has been listed.
    pub async fn start(client: &Client, namespaces: &[String]) -> (Self, mpsc::UnboundedReceiver<Change>) {
        let (changes, receiver) = mpsc::unbounded_channel();
        let mut watches =
            Watches { client: client.clone(), changes, ended: EndedPods::default(), listed: JoinSet::new() };
        let ended = watches.ended.clone();
        let cache = if namespaces.is_empty() {
            Self { scopes: [(None, watches.scope(None))].into(), nodes: Some(watches.nodes()), ended }
        } else {
            let scopes = namespaces.iter().map(|name| (Some(name.clone()), watches.scope(Some(name))));
            Self { scopes: scopes.collect(), nodes: None, ended }
        };
        watches.listed.join_all().await;
        (cache, receiver)
    }

    pub fn store_keys(&self) -> Vec<StoreKey> {
        let stores = self.scopes.values().flat_map(|scope| scope.stores.state());
        stores.filter_map(|store| Some(StoreKey { namespace: store.namespace()?, name: store.name_any() })).collect()
    }

    /// The store, unless it is gone or going.
    pub fn store(&self, key: &StoreKey) -> Option<ReplicatedStore> {
        match &self.scope(key)?.stores.get(&reference(key, &key.name))?.0 {
            Ok(store) => store.metadata.deletion_timestamp.is_none().then(|| store.clone()),
            Err(error) => {
                tracing::error!(namespace = key.namespace, store = key.name, "cannot read the store: {error}");
                None
            }
        }
    }

    /// The pods that bear the store's names, by ordinal.
    pub fn pods(&self, key: &StoreKey) -> BTreeMap<u8, Arc<Pod>> {
        self.by_ordinal(key, |scope| &scope.pods, names::pod)
    }

    pub fn claims(&self, key: &StoreKey) -> BTreeMap<u8, Arc<PersistentVolumeClaim>> {
        self.by_ordinal(key, |scope| &scope.claims, names::claim)
    }

    pub fn secret(&self, key: &StoreKey, name: &str) -> Option<Arc<Secret>> {
        self.scope(key)?.secrets.get(&reference(key, name))
    }

    pub fn owned(&self, key: &StoreKey, kind: Kind, name: &str) -> Option<Arc<DynamicObject>> {
        self.scope(key)?.owned.get(&kind)?.get(&ObjectRef::new_with(name, kind.resource()).within(&key.namespace))
    }

    pub fn is_cordoned(&self, node: &str) -> bool {
        self.nodes.as_ref().and_then(|nodes| nodes.get(&ObjectRef::new(node))).is_some_and(|node| is_cordoned(&node))
    }

    fn scope(&self, key: &StoreKey) -> Option<&Scope> {
        self.scopes.get(&None).or_else(|| self.scopes.get(&Some(key.namespace.clone())))
    }

    fn by_ordinal<K: Resource<DynamicType = ()> + Clone>(
        &self,
        key: &StoreKey,
        objects: fn(&Scope) -> &Store<K>,
        name: fn(&str, u8) -> String,
    ) -> BTreeMap<u8, Arc<K>> {
        let find =
            |ordinal| Some((ordinal, objects(self.scope(key)?).get(&reference(key, &name(&key.name, ordinal)))?));
        (0..names::MAX_REPLICAS).filter_map(find).collect()
    }
}

fn reference<K: Resource<DynamicType = ()>>(key: &StoreKey, name: &str) -> ObjectRef<K> {
    ObjectRef::new(name).within(&key.namespace)
}

fn is_cordoned(node: &Node) -> bool {
    node.spec.as_ref().and_then(|spec| spec.unschedulable).unwrap_or(false)
}

trait Watchable:
    Resource<DynamicType: Clone + Eq + Hash + Send + Sync> + Clone + Debug + DeserializeOwned + Send + Sync + 'static
{
}

impl<K> Watchable for K where
    K: Resource<DynamicType: Clone + Eq + Hash + Send + Sync>
        + Clone
        + Debug
        + DeserializeOwned
        + Send
        + Sync
        + 'static
{
}

struct Watches {
    client: Client,
    changes: mpsc::UnboundedSender<Change>,
    ended: EndedPods,
    /// One task for each watch, which ends with its first list.
    listed: JoinSet<()>,
}

impl Watches {
    fn scope(&mut self, namespace: Option<&str>) -> Scope {
        let stores = self.watch(self.api(namespace, &()), (), "", |store: &mut MaybeStore| {
            Some(Change::Store(StoreKey { namespace: store.namespace()?, name: store.name_any() }))
        });
        let ended = self.ended.clone();
        Scope {
            stores,
            pods: self.watch_labelled(namespace, (), move |key, pod| ended.note(key, pod)),
            claims: self.watch_labelled(namespace, (), |_, _| ()),
            secrets: self.watch_labelled(namespace, (), |_, _| ()),
            owned: Kind::ALL
                .into_iter()
                .map(|kind| (kind, self.watch_labelled(namespace, kind.resource(), |_, _| ())))
                .collect(),
        }
    }

    fn nodes(&mut self) -> Store<Node> {
        let mut cordoned = std::collections::BTreeSet::new();
        self.watch(Api::all(self.client.clone()), (), "", move |node: &mut Node| {
            node.status = None;
            let name = node.name_any();
            let changed = if is_cordoned(node) { cordoned.insert(name) } else { cordoned.remove(&name) };
            changed.then_some(Change::Everything)
        })
    }

    fn api<K: Resource<Scope: NamespaceScope>>(&self, namespace: Option<&str>, kind: &K::DynamicType) -> Api<K> {
        let everywhere = Api::all_with(self.client.clone(), kind);
        match namespace {
            Some(namespace) => everywhere.constrain(namespace),
            None => everywhere,
        }
    }

    fn watch_labelled<K>(
        &mut self,
        namespace: Option<&str>,
        kind: K::DynamicType,
        note: impl Fn(&StoreKey, &K) + Send + 'static,
    ) -> Store<K>
    where
        K: Watchable<Scope: NamespaceScope>,
    {
        let labels = format!("{}={}", names::APP_LABEL, names::APP);
        self.watch(self.api(namespace, &kind), kind, &labels, move |object: &mut K| {
            let name = object.labels().get(names::INSTANCE_LABEL)?.clone();
            let key = StoreKey { namespace: object.namespace()?, name };
            note(&key, object);
            Some(Change::Store(key))
        })
    }

    /// `inspect` may trim an object before it is kept, and says what its change concerns.
    fn watch<K>(
        &mut self,
        api: Api<K>,
        kind: K::DynamicType,
        labels: &str,
        mut inspect: impl FnMut(&mut K) -> Option<Change> + Send + 'static,
    ) -> Store<K>
    where
        K: Watchable,
    {
        let plural = K::plural(&kind).into_owned();
        let mut writer = Writer::new(kind);
        let (reader, waiter) = (writer.as_reader(), writer.as_reader());
        self.listed.spawn(async move { waiter.wait_until_ready().await.unwrap_or_default() });

        let config = watcher::Config::default().labels(labels).timeout(WATCH_SECONDS);
        let mut events = watcher(api, config).default_backoff().boxed();
        let changes = self.changes.clone();
        tokio::spawn(async move {
            while let Some(event) = events.next().await {
                let mut event = match event {
                    Ok(event) => event,
                    Err(watcher::Error::InitialListFailed(kube::Error::Api(status))) if status.code == 404 => {
                        tracing::warn!(
                            "the cluster has no {plural}; install them: replistore crd | kubectl apply -f -"
                        );
                        continue;
                    }
                    Err(error) => {
                        tracing::warn!("cannot watch {plural}: {error}");
                        continue;
                    }
                };
                let change = match &mut event {
                    watcher::Event::Apply(object)
                    | watcher::Event::InitApply(object)
                    | watcher::Event::Delete(object) => {
                        object.meta_mut().managed_fields = None;
                        inspect(object)
                    }
                    watcher::Event::Init => None,
                    watcher::Event::InitDone => Some(Change::Everything),
                };
                writer.apply_watcher_event(&event);
                if change.is_some_and(|change| changes.send(change).is_err()) {
                    return;
                }
            }
        });
        reader
    }
}
