//! One ReplicatedStore, as a user sees it: through kubectl, its Services and its pods.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::ByteString;
use redis::{Connection, FromRedisValue, InfoDict, RedisResult, TlsCertificates};
use serde_json::{Value, json};

use crate::cluster::{Namespace, check, eventually, is_terminating, lab, name_of};

const KEYS: usize = 1000;

pub struct Store<'a> {
    pub namespace: &'a Namespace,
    pub name: &'static str,
}

pub fn manifest(name: &str, spec: &Value) -> Value {
    json!({"apiVersion": "replistore.io/v1alpha1", "kind": "ReplicatedStore", "metadata": {"name": name}, "spec": spec})
}

/// Where to connect, and how.
#[derive(Clone, Default)]
pub struct Endpoint {
    pub host: String,
    pub user: Option<String>,
    pub password: Option<String>,
    /// With one, the connection is TLS and the server's name is checked.
    pub authority: Option<String>,
}

impl Endpoint {
    pub fn connect(&self) -> RedisResult<Connection> {
        let client = match &self.authority {
            None => redis::Client::open((self.host.as_str(), 6379))?,
            Some(authority) => {
                let trust = TlsCertificates { client_tls: None, root_cert: Some(authority.clone().into()) };
                redis::Client::build_with_tls(format!("rediss://{}", self.host.trim_end_matches('.')), trust)?
            }
        };
        let mut connection = client.get_connection_with_timeout(Duration::from_secs(10))?;
        connection.set_read_timeout(Some(Duration::from_secs(20)))?;
        if let Some(password) = &self.password {
            redis::cmd("AUTH").arg(&self.user).arg(password).exec(&mut connection)?;
        }
        Ok(connection)
    }
}

impl<'a> Store<'a> {
    /// Applies a store named `db` and does not wait for it. Its failover timeout is long, so that a busy test machine
    /// does not look like a dead primary.
    pub fn apply(namespace: &'a Namespace, mut spec: Value) -> Self {
        spec.as_object_mut().unwrap().entry("failover").or_insert(json!({"timeout": "5s"}));
        namespace.apply(&manifest("db", &spec)).unwrap();
        Self { namespace, name: "db" }
    }

    /// A healthy store that holds the keys which [`Self::assert_filled`] looks for.
    pub fn filled(namespace: &'a Namespace, spec: Value) -> Self {
        let store = Self::apply(namespace, spec);
        store.settle();
        store.fill();
        store
    }

    /// With the same long failover timeout.
    pub fn sample(namespace: &'a Namespace, name: &'static str) -> Self {
        namespace.kubectl(&["apply", "-f", &format!("config/samples/{name}.yaml")]);
        let store = Self { namespace, name };
        store.edit(json!({"failover": {"timeout": "5s"}}));
        store
    }

    pub fn object(&self) -> Value {
        self.namespace.get(&format!("replicatedstores/{}", self.name))
    }

    pub fn try_edit(&self, spec: &Value) -> Result<String, String> {
        self.namespace.try_kubectl(&[
            "patch",
            "rstore",
            self.name,
            "--type=merge",
            "-p",
            &json!({"spec": spec}).to_string(),
        ])
    }

    pub fn edit(&self, spec: Value) {
        self.try_edit(&spec).unwrap();
    }

    pub fn primary(&self) -> String {
        eventually("there is a primary", || self.object()["status"]["primary"].as_str().map(String::from).ok_or("none"))
    }

    #[track_caller]
    pub fn switch_to(&self, pod: &str) {
        let (request, target) = (format!("replistore.io/switchover={}", self.epoch()), "replistore.io/switchover-to");
        self.namespace.kubectl(&["annotate", "--overwrite", "rstore", self.name, &request, &format!("{target}={pod}")]);
        eventually(&format!("{pod} is the primary"), || check(self.primary(), |primary| primary == pod));
    }

    pub fn replicas(&self) -> Vec<String> {
        let primary = self.primary();
        self.pods().into_keys().filter(|pod| *pod != primary).collect()
    }

    pub fn epoch(&self) -> u64 {
        self.object()["status"]["epoch"].as_u64().unwrap()
    }

    pub fn pods(&self) -> BTreeMap<String, Value> {
        let labels = |pod: &Value| {
            ["name", "instance"].map(|key| pod["metadata"]["labels"][format!("app.kubernetes.io/{key}")].clone())
        };
        let pods = self.namespace.list("pods").into_iter().filter(|pod| labels(pod) == ["replistore", self.name]);
        pods.map(|pod| (name_of(&pod).to_owned(), pod)).collect()
    }

    pub fn node_of(&self, pod: &str) -> String {
        self.pods()[pod]["spec"]["nodeName"].as_str().unwrap().to_owned()
    }

    /// What tells one server process from the next, for each pod.
    pub fn run_ids(&self) -> Vec<String> {
        self.pods().keys().map(|pod| self.info(pod, "run_id")).collect()
    }

    pub fn signal(&self, signal: &str, pod: &str) {
        lab(&["signal", signal, pod, "-n", &self.namespace.name]);
    }

    /// Waits for a condition to have this reason for the current spec, and returns its message.
    #[track_caller]
    pub fn await_reason(&self, kind: &str, reason: &str) -> String {
        let found = eventually(&format!("{kind} has the reason {reason}"), || {
            check(condition(&self.object(), kind), |condition| condition["reason"] == reason)
        });
        found["message"].as_str().unwrap().to_owned()
    }

    /// Waits until the spec is fully applied, every member is a voter in sync, and both Services lead where they
    /// should.
    #[track_caller]
    pub fn settle(&self) {
        eventually("the store settles", || {
            let object = self.object();
            let is = |kind, status| condition(&object, kind)["status"] == status;
            let settled =
                is("Ready", "True") && is("Writable", "True") && is("Degraded", "False") && is("Progressing", "False");
            check(&object["status"], |_| settled)?;
            let pods = self.pods();
            check(pods.len(), |count| object["spec"]["replicas"] == *count && !pods.values().any(is_terminating))?;
            let field = |host: &str, field| self.try_info(host, field).map_err(|error| format!("{host}: {error}"));
            let primary = object["status"]["primary"].as_str().ok_or("no primary")?;
            let run_id = field(primary, "run_id")?;
            check(field("rw", "run_id")?, |id| *id == run_id)?;
            for replica in pods.keys().filter(|pod| *pod != primary) {
                check(field(replica, "master_link_status")?, |link| link == "up")?;
            }
            check(field("ro", "role")?, |role| pods.len() == 1 || role == "slave")
        });
    }

    /// The notes of the store's Events with this reason, once there is one.
    #[track_caller]
    pub fn events(&self, reason: &str) -> Vec<String> {
        eventually(&format!("an Event says {reason}"), || {
            let events = self.namespace.list("events").into_iter().filter(|event| event["reason"] == reason);
            check(events.map(|event| event["message"].as_str().unwrap().to_owned()).collect::<Vec<_>>(), |notes| {
                !notes.is_empty()
            })
        })
    }

    /// A key of `NAME-auth`.
    pub fn secret(&self, key: &str) -> String {
        decode(&self.namespace.get(&format!("secrets/{}-auth", self.name))["data"][key]).unwrap()
    }

    /// `target` is `rw`, `ro` or a pod's name.
    pub fn endpoint(&self, target: &str) -> Endpoint {
        let (name, namespace) = (self.name, &self.namespace.name);
        let secret = &self.namespace.get(&format!("secrets/{name}-auth"))["data"];
        let authority = decode(&secret["ca.crt"]);
        let host = match target {
            "rw" | "ro" => format!("{name}-{target}.{namespace}.svc.cluster.local."),
            pod if authority.is_some() => format!("{pod}.{name}-members.{namespace}.svc.cluster.local."),
            // Its name would lead to its predecessor for as long as DNS caches that.
            pod => self.namespace.get(&format!("pods/{pod}"))["status"]["podIP"].as_str().unwrap_or_default().into(),
        };
        Endpoint { host, user: None, password: decode(&secret["password"]), authority }
    }

    pub fn connect(&self, target: &str) -> RedisResult<Connection> {
        let endpoint = self.endpoint(target);
        if endpoint.host.is_empty() {
            return Err(std::io::Error::other(format!("{target} has no address")).into());
        }
        endpoint.connect()
    }

    pub fn query<T: FromRedisValue>(&self, target: &str, command: &str) -> RedisResult<T> {
        let mut words = command.split(' ');
        redis::cmd(words.next().unwrap()).arg(words.collect::<Vec<_>>()).query(&mut self.connect(target)?)
    }

    fn try_info(&self, target: &str, field: &str) -> RedisResult<String> {
        Ok(self.query::<InfoDict>(target, "INFO")?.get(field).unwrap_or_default())
    }

    #[track_caller]
    pub fn info(&self, target: &str, field: &str) -> String {
        let value = eventually(&format!("{target} answers"), || self.try_info(target, field));
        assert!(!value.is_empty(), "INFO has no {field}");
        value
    }

    /// Waits until every pod has this value of a directive.
    #[track_caller]
    pub fn await_config(&self, name: &str, value: &str) {
        for pod in self.pods().keys() {
            eventually(&format!("{pod} has {name} {value}"), || {
                check(self.query::<[String; 2]>(pod, &format!("CONFIG GET {name}")), |got| {
                    got.as_ref().is_ok_and(|got| got[1] == value)
                })
            })
            .unwrap();
        }
    }

    /// Writes the keys and waits until every replica has them.
    pub fn fill(&self) {
        let pairs: Vec<_> = (0..KEYS).map(|n| (format!("key:{n}"), n)).collect();
        let replicas = self.pods().len() - 1;
        eventually("the keys are written", || {
            let mut connection = self.connect("rw").map_err(|error| error.to_string())?;
            let write =
                redis::pipe().mset(&pairs).ignore().cmd("WAIT").arg(replicas).arg(10_000).query(&mut connection);
            check(write.map_err(|error| error.to_string())?, |(copies,): &(usize,)| *copies == replicas)
        });
    }

    #[track_caller]
    pub fn assert_filled_on(&self, target: &str) {
        let keys: Vec<_> = (0..KEYS).map(|n| format!("key:{n}")).collect();
        let values: Vec<Option<usize>> =
            eventually("the keys are read", || redis::cmd("MGET").arg(&keys).query(&mut self.connect(target)?));
        let kept = values.iter().enumerate().filter(|(n, value)| **value == Some(*n)).count();
        assert_eq!(kept, KEYS, "{target} lost keys");
    }

    #[track_caller]
    pub fn assert_filled(&self) {
        self.assert_filled_on("rw");
        self.pods().keys().for_each(|pod| self.assert_filled_on(pod));
    }
}

/// The condition, or `null` while it describes an earlier spec.
fn condition(store: &Value, kind: &str) -> Value {
    let conditions = store["status"]["conditions"].as_array().into_iter().flatten();
    let mut current = conditions.filter(|it| it["observedGeneration"] == store["metadata"]["generation"]);
    current.find(|it| it["type"] == kind).cloned().unwrap_or_default()
}

fn decode(data: &Value) -> Option<String> {
    String::from_utf8(serde_json::from_value::<Option<ByteString>>(data.clone()).unwrap()?.0).ok()
}
