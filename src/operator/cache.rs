//! What the API server holds about the stores, and which store each change concerns.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::{Node, NodeSpec, PersistentVolumeClaim, Pod, Secret};
use kube::api::{DynamicObject, ObjectMeta, PartialObjectMeta};
use kube::core::NamespaceScope;
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::watcher::Event;
use kube::{Client, Resource, ResourceExt};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::ended::EndedPods;
use super::objects::Kind;
use super::watch::{self, Watch, Watchable};
use crate::api::{ReplicatedStore, names};

#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct StoreKey {
    pub namespace: String,
    pub name: String,
}

pub enum Change {
    Store(StoreKey),
    /// Any Secret, which a store's spec may name.
    Secret {
        namespace: String,
        name: String,
    },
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
    stores: Store<ReplicatedStore>,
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
        let scopes = watch::scopes(namespaces).into_iter().map(|scope| (scope.map(String::from), watches.scope(scope)));
        let scopes = scopes.collect();
        let cache = Self { scopes, nodes: namespaces.is_empty().then(|| watches.nodes()), ended: watches.ended };
        watches.listed.join_all().await;
        (cache, receiver)
    }

    pub fn store_keys(&self) -> Vec<StoreKey> {
        let stores = self.scopes.values().flat_map(|scope| scope.stores.state());
        stores.filter_map(|store| Some(StoreKey { namespace: store.namespace()?, name: store.name_any() })).collect()
    }

    /// The stores whose specs name this Secret.
    pub fn readers_of(&self, namespace: &str, secret: &String) -> impl Iterator<Item = StoreKey> {
        let stores = self.scopes.values().flat_map(|scope| scope.stores.state());
        let readers = stores.filter(move |store| {
            store.meta().namespace.as_deref() == Some(namespace) && store.spec.own_secrets().contains(secret)
        });
        readers.map(|store| StoreKey { namespace: namespace.into(), name: store.name_any() })
    }

    /// The store, unless it is gone or going.
    pub fn store(&self, key: &StoreKey) -> Option<ReplicatedStore> {
        let store = self.scope(key)?.stores.get(&reference(key, &key.name))?;
        store.metadata.deletion_timestamp.is_none().then(|| ReplicatedStore::clone(&store))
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

struct Watches {
    client: Client,
    changes: mpsc::UnboundedSender<Change>,
    ended: EndedPods,
    /// One task for each watch, which ends with its first list.
    listed: JoinSet<()>,
}

impl Watches {
    fn scope(&mut self, scope: Option<&str>) -> Scope {
        let stores = self.mirror(Watch::within(&self.client, scope, ()), |store: &ReplicatedStore| {
            Some(Change::Store(StoreKey { namespace: store.namespace()?, name: store.name_any() }))
        });
        // A user's own Secrets have no label of ours. Only their names are watched, and nothing of them is kept.
        Watch::within(&self.client, scope, ()).follow(self.announcer(|secret: &PartialObjectMeta<Secret>| {
            Some(Change::Secret { namespace: secret.namespace()?, name: secret.name_any() })
        }));
        let ended = self.ended.clone();
        Scope {
            stores,
            pods: self.labelled(scope, (), move |key, pod| ended.note(key, pod)),
            claims: self.labelled(scope, (), |_, _| ()),
            secrets: self.labelled(scope, (), |_, _| ()),
            owned: Kind::ALL.into_iter().map(|kind| (kind, self.labelled(scope, kind.resource(), |_, _| ()))).collect(),
        }
    }

    fn nodes(&mut self) -> Store<Node> {
        let watch = Watch::everywhere(&self.client, ()).trimmed(|node: &mut Node| {
            let metadata = ObjectMeta { name: node.metadata.name.take(), ..ObjectMeta::default() };
            let spec = NodeSpec { unschedulable: Some(is_cordoned(node)), ..NodeSpec::default() };
            *node = Node { metadata, spec: Some(spec), status: None };
        });
        let mut cordoned = BTreeSet::new();
        self.mirror(watch, move |node| {
            let name = node.name_any();
            let changed = if is_cordoned(node) { cordoned.insert(name) } else { cordoned.remove(&name) };
            changed.then_some(Change::Everything)
        })
    }

    fn labelled<K: Watchable<Scope: NamespaceScope>>(
        &mut self,
        scope: Option<&str>,
        kind: K::DynamicType,
        note: impl Fn(&StoreKey, &K) + Send + 'static,
    ) -> Store<K> {
        let watch = Watch::within(&self.client, scope, kind).labelled(names::APP_LABEL, names::APP);
        self.mirror(watch, move |object: &K| {
            let name = object.labels().get(names::INSTANCE_LABEL)?.clone();
            let key = StoreKey { namespace: object.namespace()?, name };
            note(&key, object);
            Some(Change::Store(key))
        })
    }

    fn mirror<K: Watchable>(
        &mut self,
        watch: Watch<K>,
        inspect: impl FnMut(&K) -> Option<Change> + Send + 'static,
    ) -> Store<K> {
        let objects = watch.mirror(self.announcer(inspect));
        let waiter = objects.clone();
        self.listed.spawn(async move { waiter.wait_until_ready().await.unwrap_or_default() });
        objects
    }

    /// `inspect` sees every object, and says what a change of it concerns.
    fn announcer<K, F>(&self, mut inspect: F) -> impl FnMut(&Event<K>) + use<K, F>
    where
        F: FnMut(&K) -> Option<Change>,
    {
        let changes = self.changes.clone();
        move |event| {
            let change = match event {
                Event::Apply(object) | Event::Delete(object) => inspect(object),
                // A list shows only once it is complete.
                Event::InitApply(object) => inspect(object).and(None),
                Event::Init => None,
                Event::InitDone => Some(Change::Everything),
            };
            if let Some(change) = change {
                // Nobody listens once the operator is stopping.
                let _ = changes.send(change);
            }
        }
    }
}
