//! Follows one kind of object in the API server, for as long as the process runs.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail};
use futures::StreamExt;
use kube::core::NamespaceScope;
use kube::runtime::reflector::store::Writer;
use kube::runtime::reflector::{ObjectRef, Store};
use kube::runtime::watcher::{self, Event};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};

use super::decoded::{Decoded, Unreadable};

/// A watch that has gone silent is noticed only when it should have ended, so keep them short.
const WATCH_SECONDS: u32 = 30;
/// A page is in memory whole, and before it is trimmed.
const PAGE_SIZE: u32 = 100;
/// The API server gives up on a request after a minute, so a longer silence is a dead connection.
const PAGE_DEADLINE: Duration = Duration::from_secs(70);
const FIRST_RETRY: Duration = Duration::from_millis(200);
/// Until the pods are listed again, a new one gets no role.
const SLOWEST_RETRY: Duration = Duration::from_secs(5);

pub trait Watchable:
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

/// An event, or the name of the object that it could not be decoded for.
type News<K> = Result<Event<K>, Box<ObjectRef<K>>>;

pub struct Watch<K: Watchable> {
    api: Api<Decoded<K>>,
    kind: K::DynamicType,
    config: watcher::Config,
    trim: fn(&mut K),
    page_deadline: Duration,
}

/// Where to watch, given the namespaces to which the operator is confined. `None` is the whole cluster.
pub fn scopes(namespaces: &[String]) -> Vec<Option<&str>> {
    // One that is named twice must not have its objects counted twice.
    let distinct: BTreeSet<_> = namespaces.iter().map(|name| Some(name.as_str())).collect();
    if distinct.is_empty() { vec![None] } else { distinct.into_iter().collect() }
}

impl<K: Watchable> Watch<K> {
    pub fn everywhere(client: &Client, kind: K::DynamicType) -> Self {
        let config = watcher::Config::default().timeout(WATCH_SECONDS).page_size(PAGE_SIZE);
        Self { api: Api::all_with(client.clone(), &kind), kind, config, trim: |_| (), page_deadline: PAGE_DEADLINE }
    }

    pub fn within(client: &Client, scope: Option<&str>, kind: K::DynamicType) -> Self
    where
        K: Watchable<Scope: NamespaceScope>,
    {
        let mut watch = Self::everywhere(client, kind);
        if let Some(namespace) = scope {
            watch.api = watch.api.constrain(namespace);
        }
        watch
    }

    pub fn labelled(self, label: &str, value: &str) -> Self {
        Self { config: self.config.labels(&format!("{label}={value}")), ..self }
    }

    /// `trim` drops what nothing reads from each object.
    pub fn trimmed(self, trim: fn(&mut K)) -> Self {
        Self { trim, ..self }
    }

    /// Keeps the objects, and tells `notify` of each event once they reflect it. One that cannot be decoded counts as
    /// absent, so that nobody can stop the watch for everyone by writing one.
    pub fn mirror(self, mut notify: impl FnMut(&Event<K>) + Send + 'static) -> Store<K> {
        let mut writer = Writer::new(self.kind.clone());
        let (objects, known) = (writer.as_reader(), writer.as_reader());
        self.spawn(move |event| {
            let deletion = |name: Box<_>| known.get(&name).map(|old: Arc<K>| Event::Delete(K::clone(&old)));
            if let Some(event) = event.map_or_else(deletion, Some) {
                writer.apply_watcher_event(&event);
                notify(&event);
            }
        });
        objects
    }

    pub fn follow(self, mut notify: impl FnMut(&Event<K>) + Send + 'static) {
        self.spawn(move |event| event.iter().for_each(&mut notify));
    }

    /// After any failure everything is listed anew. To resume would be to trust a version that the API server may have
    /// forgotten, or never reach again if its database was restored.
    fn spawn(self, mut notify: impl FnMut(News<K>) + Send + 'static) {
        tokio::spawn(async move {
            let mut retry = FIRST_RETRY;
            loop {
                let began = Instant::now();
                if let Err(error) = self.list_and_watch(&mut notify).await {
                    tracing::warn!("cannot watch {}: {error}", K::plural(&self.kind));
                }
                if began.elapsed() > SLOWEST_RETRY {
                    retry = FIRST_RETRY;
                }
                sleep(retry.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                retry = (retry * 2).min(SLOWEST_RETRY);
            }
        });
    }

    /// Returns `Ok` when the watch has merely expired.
    async fn list_and_watch(&self, notify: &mut impl FnMut(News<K>)) -> anyhow::Result<()> {
        let mut events = watcher::watcher(self.api.clone(), self.config.clone()).boxed();
        // The watcher has a time limit of its own for a watch, and none for a list.
        let mut patience = self.page_deadline;
        while let Some(event) = timeout(patience, events.next()).await.map_err(|_| anyhow!("no answer"))? {
            let event = match event {
                Ok(event) => event,
                Err(watcher::Error::WatchError(status)) if status.code == 410 => break,
                Err(watcher::Error::InitialListFailed(kube::Error::Api(status))) if status.code == 404 => {
                    bail!("the cluster has none; install them: replistore crd | kubectl apply -f -")
                }
                Err(error) => return Err(error.into()),
            };
            if matches!(event, Event::InitDone) {
                patience = Duration::MAX;
            }
            notify(self.unpack(event));
        }
        Ok(())
    }

    fn unpack(&self, event: Event<Decoded<K>>) -> News<K> {
        let (object, wrap): (_, fn(K) -> Event<K>) = match event {
            Event::Init => return Ok(Event::Init),
            Event::InitDone => return Ok(Event::InitDone),
            Event::InitApply(object) => (object, Event::InitApply),
            Event::Apply(object) => (object, Event::Apply),
            Event::Delete(object) => (object, Event::Delete),
        };
        object.0.map(|object| wrap(object).modify(self.trim)).map_err(|unreadable| {
            let Unreadable { metadata, error } = *unreadable;
            let mut name = ObjectRef::new_with(&metadata.name.unwrap_or_default(), self.kind.clone());
            name.namespace = metadata.namespace;
            tracing::error!("cannot read {name}, so it is ignored: {error}");
            Box::new(name)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use axum::http::{StatusCode, Uri};
    use k8s_openapi::api::core::v1::Pod;
    use kube::ResourceExt;
    use serde_json::{Value, json};
    use tokio::net::TcpListener;
    use tokio::sync::mpsc;

    use super::*;

    /// What the request's query must hold, and the answer; `None` for silence.
    type Exchange = (&'static str, Option<(u16, Value)>);

    const LIST: &str = "limit=100";
    const WATCH: &str = "watch=true";

    fn page(query: &'static str, pod: &str, next: &str) -> Exchange {
        let metadata = json!({"resourceVersion": "7", "continue": next});
        (query, Some((200, json!({"metadata": metadata, "items": [{"metadata": {"name": pod}}]}))))
    }

    fn status(code: u16) -> Value {
        json!({"kind": "Status", "status": "Failure", "code": code})
    }

    /// The pods that are known after each of the first `count` complete lists or deletions from an API server that follows `script`.
    async fn lists(count: usize, script: Vec<Exchange>) -> Vec<String> {
        let script = Arc::new(Mutex::new(script.into_iter().peekable()));
        let answer = move |uri: Uri| {
            let exchange = script.lock().unwrap().next_if(|(query, _)| uri.query().unwrap().contains(query));
            async move {
                let Some((_, Some((code, body)))) = exchange else { return std::future::pending().await };
                (StatusCode::from_u16(code).unwrap(), format!("{body}\n"))
            }
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(async { axum::serve(listener, axum::Router::new().fallback(answer)).await });

        let client = Client::try_from(kube::Config::new(url.parse().unwrap())).unwrap();
        let watch = Watch::<Pod> { page_deadline: Duration::from_secs(2), ..Watch::everywhere(&client, ()) };
        let (listed, mut completions) = mpsc::unbounded_channel();
        let pods = watch.mirror(move |event| {
            if matches!(event, Event::InitDone | Event::Delete(_)) {
                listed.send(()).unwrap();
            }
        });
        let mut known = Vec::new();
        for _ in 0..count {
            timeout(Duration::from_secs(30), completions.recv()).await.expect("no list was completed");
            let mut names: Vec<_> = pods.state().iter().map(|pod| pod.name_any()).collect();
            names.sort();
            known.push(names.join(" "));
        }
        known
    }

    #[tokio::test]
    async fn a_watch_that_expires_or_is_refused_is_followed_by_a_new_list() {
        let undecodable = json!({"type": "UNHEARD-OF"});
        for end in [(200, json!({"type": "ERROR", "object": status(410)})), (410, status(410)), (200, undecodable)] {
            let script = vec![page(LIST, "old", ""), (WATCH, Some(end)), page(LIST, "new", "")];
            assert_eq!(lists(2, script).await, ["old", "new"]);
        }
    }

    #[tokio::test]
    async fn an_object_that_cannot_be_decoded_counts_as_absent() {
        let pod =
            |name, time| json!({"metadata": {"name": name, "resourceVersion": "8"}, "status": {"startTime": time}});
        let (now, too_late) = ("2026-01-01T00:00:00Z", "9999-12-31T23:59:59Z");
        let managed = json!({"metadata": {"name": "c", "managedFields": [{"time": too_late}]}});
        let lingering = json!({"metadata": {"name": "d", "deletionTimestamp": too_late}});
        let items = [pod("a", now), pod("b", too_late), managed, lingering];
        let list = (LIST, Some((200, json!({"metadata": {"resourceVersion": "7"}, "items": items}))));
        assert_eq!(lists(1, vec![list.clone()]).await, ["a c"]);
        let spoilt = (WATCH, Some((200, json!({"type": "MODIFIED", "object": pod("a", too_late)}))));
        assert_eq!(lists(2, vec![list, spoilt]).await[1], "c");
    }

    #[tokio::test]
    async fn a_list_counts_only_with_all_of_its_pages() {
        let expired = ("continue=more", Some((410, status(410))));
        let script = vec![page(LIST, "gone", "more"), expired, page(LIST, "a", "more"), page("continue=more", "b", "")];
        assert_eq!(lists(1, script).await, ["a b"]);
    }

    #[tokio::test]
    async fn a_list_that_is_throttled_or_never_answered_is_asked_for_again() {
        let script = vec![(LIST, Some((429, status(429)))), (LIST, None), page(LIST, "a", "")];
        assert_eq!(lists(1, script).await, ["a"]);
    }
}
