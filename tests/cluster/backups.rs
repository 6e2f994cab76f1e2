//! Backups, retention and restores.
//!
//! The bucket is on the loopback address of each pod that uses it: an admission policy gives such a pod an S3 server as
//! a sidecar, and all of those keep their files in one folder of this machine.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Once;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::cluster::{BINARY, Namespace, ROOT, attempt, check, eventually, lab, name_of, restricted, run};
use crate::store::{Endpoint, Store, manifest};

const ENDPOINT: &str = "http://127.0.0.1:9000";
const IMAGE: &str = "lab/gofakes3:1";

struct Bucket<'a> {
    namespace: &'a Namespace,
    folder: TempDir,
}

impl<'a> Bucket<'a> {
    fn new(namespace: &'a Namespace) -> Self {
        static LOAD: Once = Once::new();
        LOAD.call_once(|| {
            let tools = run(&format!("{ROOT}/tests/backup/get-object-stores"), &["gofakes3"]);
            lab(&["image", IMAGE, &format!("{}/gofakes3", tools.trim())]);
        });
        let bucket = Self { namespace, folder: tempfile::tempdir().unwrap() };
        std::fs::set_permissions(bucket.folder.path(), PermissionsExt::from_mode(0o777)).unwrap();
        bucket.objects().iter().for_each(|object| drop(namespace.apply(object).unwrap()));
        let probe =
            format!(r#"--overrides={}"#, json!({"spec": {"containers": [sidecar("bucket")], "volumes": [volume()]}}));
        eventually("the policy is in force", || {
            let pod =
                namespace.try_kubectl(&["run", "probe", "--image", IMAGE, "--dry-run=server", "-ojson", &probe])?;
            check(pod, |pod| pod.contains("initContainers"))
        });
        bucket
    }

    fn objects(&self) -> [Value; 4] {
        let name = &self.namespace.name;
        let object = |api: &str, kind: &str, name: &str, spec: Value| json!({"apiVersion": api, "kind": kind, "metadata": {"name": name}, "spec": spec});
        let (size, modes) = (json!({"storage": "1Gi"}), ["ReadWriteMany"]);
        let folder = json!({"capacity": size, "accessModes": modes, "hostPath": {"path": self.folder.path()}});
        let claim =
            json!({"resources": {"requests": size}, "accessModes": modes, "volumeName": name, "storageClassName": ""});

        let mut server = sidecar("s3");
        server["restartPolicy"] = "Always".into();
        let (server, volume) = (cel(&server), cel(&volume()));
        let patch = format!(
            "(has(object.spec.initContainers) ? [] : [JSONPatch{{op: 'add', path: '/spec/initContainers', value: []}}]) + \
             [JSONPatch{{op: 'add', path: '/spec/initContainers/0', value: {server}}}] + \
             (object.spec.volumes.exists(it, it.name == 's3') ? [] : [JSONPatch{{op: 'add', path: '/spec/volumes/-', value: {volume}}}])"
        );
        let uses_bucket =
            "(object.spec.containers + object.spec.?initContainers.orValue([])).exists(it, it.name == 'bucket')";
        let policy = json!({
            "matchConstraints": {
                "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": name}},
                "resourceRules": [{"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods"]}],
            },
            "matchConditions": [{"name": "uses-bucket", "expression": uses_bucket}],
            "reinvocationPolicy": "Never",
            "mutations": [{"patchType": "JSONPatch", "jsonPatch": {"expression": patch}}],
        });
        let admission = "admissionregistration.k8s.io/v1";
        [
            object("v1", "PersistentVolume", name, folder),
            object("v1", "PersistentVolumeClaim", "s3", claim),
            object(admission, "MutatingAdmissionPolicy", name, policy),
            object(admission, "MutatingAdmissionPolicyBinding", name, json!({"policyName": name})),
        ]
    }

    fn add_keys(&self) {
        let keys = ["--from-literal=AWS_ACCESS_KEY_ID=local", "--from-literal=AWS_SECRET_ACCESS_KEY=local-secret"];
        self.namespace.kubectl(&[&["create", "secret", "generic", "backup-keys"][..], &keys].concat());
    }

    fn path(&self, url: &Value) -> PathBuf {
        self.folder.path().join(url.as_str().unwrap().strip_prefix("s3://my-backups/").unwrap())
    }
}

impl Drop for Bucket<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{:?}", self.namespace.try_kubectl(&["get", "storebackups", "-o", "jsonpath={.items[*].status}"]));
        }
        let kinds = "mutatingadmissionpolicybinding,mutatingadmissionpolicy,persistentvolume";
        let _ = attempt("kubectl", &["delete", kinds, &self.namespace.name, "--wait=false"], "");
    }
}

fn sidecar(name: &str) -> Value {
    let arguments = "-host 127.0.0.1:9000 -backend directfs -directfs.path /s3 -directfs.bucket my-backups -quiet";
    json!({
        "name": name,
        "image": IMAGE,
        "args": arguments.split(' ').collect::<Vec<_>>(),
        "volumeMounts": [{"name": "s3", "mountPath": "/s3"}],
        "securityContext": restricted(),
    })
}

fn volume() -> Value {
    json!({"name": "s3", "persistentVolumeClaim": {"claimName": "s3"}})
}

/// JSON as a CEL literal, whose maps must have values of one type.
fn cel(value: &Value) -> String {
    let Value::Object(fields) = value else { return value.to_string() };
    let fields: Vec<_> = fields.iter().map(|(name, field)| format!("'{name}': dyn({})", cel(field))).collect();
    format!("{{{}}}", fields.join(", "))
}

fn place(url: &str) -> Value {
    json!({"url": url, "endpoint": ENDPOINT, "secretName": "backup-keys"})
}

fn plugin(namespace: &Namespace, arguments: &[&str]) -> Result<String, String> {
    attempt(BINARY, &[&["backup", "-n", &namespace.name, "--timeout", "150s"], arguments].concat(), "")
}

#[track_caller]
fn await_status(namespace: &Namespace, backup: &str, reason: &str) -> Value {
    eventually(&format!("{backup} has the reason {reason}"), || {
        let status = namespace.get(&format!("storebackups/{backup}"))["status"].take();
        check(status, |status| status["conditions"][0]["reason"] == reason)
    })
}

/// Every key with its `DUMP`.
pub fn digest(server: &Endpoint) -> Vec<(String, Vec<u8>)> {
    let mut connection = eventually("the server answers", || server.connect());
    let mut keys: Vec<String> = redis::cmd("KEYS").arg("*").query(&mut connection).unwrap();
    keys.sort();
    let mut dumps = redis::pipe();
    keys.iter().for_each(|key| _ = dumps.cmd("DUMP").arg(key));
    keys.into_iter().zip(dumps.query::<Vec<Vec<u8>>>(&mut connection).unwrap()).collect()
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_backup_is_restored_once_to_an_equal_digest() {
    let namespace = Namespace::new("restore");
    let bucket = Bucket::new(&namespace);
    bucket.add_keys();
    // The sample names a bucket in the cloud, so it is changed before it is applied.
    let local = json!({"spec": {"replicas": 2, "failover": {"timeout": "5s"}, "backup": {"destination": {"endpoint": ENDPOINT}}}});
    let edit =
        ["patch", "--local", "-f", "config/samples/nightly.yaml", "--type=merge", "-ojson", "-p", &local.to_string()];
    namespace.apply(&serde_json::from_str(&namespace.kubectl(&edit)).unwrap()).unwrap();
    let source = Store { namespace: &namespace, name: "nightly" };
    source.settle();
    source.fill();
    let original = digest(&source.endpoint("rw"));

    let store = Store::sample(&namespace, "restored");
    let status = await_status(&namespace, "before-upgrade", "Verified");
    assert!(status["conditions"][0]["message"].as_str().unwrap().contains("of a replica"), "{status}");
    let file = bucket.path(&status["url"]);
    assert!(run("sha256sum", &[file.to_str().unwrap()]).starts_with(status["sha256"].as_str().unwrap()));
    assert!(run("redis-check-rdb", &[file.to_str().unwrap()]).contains("1000 keys read"));
    eventually("the store names its backup", || {
        check(source.object(), |store| store["status"]["backup"]["lastCompleted"] == "before-upgrade")
    });
    namespace.kubectl(&["delete", "rstore", "nightly"]);

    store.settle();
    assert_eq!(store.object()["status"]["restoredFrom"], "before-upgrade");
    store.pods().keys().for_each(|pod| assert!(digest(&store.endpoint(pod)) == original, "{pod} differs"));

    // Nothing brings the backup's data back, and nothing needs the backup any more.
    store.query::<()>("rw", "SET key:1 newer").unwrap();
    namespace.kubectl(&["delete", "storebackup/before-upgrade", "secret/backup-keys"]);
    store.edit(json!({"hibernate": true}));
    eventually("the pods are gone", || check(store.pods().len(), |count| *count == 0));
    store.edit(json!({"hibernate": false}));
    store.settle();
    assert_eq!(store.query::<String>("rw", "GET key:1").unwrap(), "newer");
    assert!(store.pods().values().all(|pod| pod["spec"]["initContainers"].is_null()));
    assert!(file.exists(), "deleting a StoreBackup deleted its file");

    // A store of the same name finds the kept volumes, and neither overwrites them nor passes them off as the backup.
    bucket.add_keys();
    namespace.kubectl(&["delete", "rstore", "restored", "--cascade=foreground"]);
    let restore = json!({"file": place(status["url"].as_str().unwrap())});
    namespace.apply(&manifest("restored", &json!({"storage": {"size": "1Gi"}, "restore": restore}))).unwrap();
    assert!(store.await_reason("Progressing", "RestoreFailed").contains("already holds data"));
    store.edit(json!({"restore": null}));
    store.settle();
    assert_eq!(store.query::<String>("rw", "GET key:1").unwrap(), "newer");
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_store_waits_for_a_missing_file_and_a_crash_does_not_bring_it_back() {
    let namespace = Namespace::new("seed");
    let bucket = Bucket::new(&namespace);
    let orphan = Store::apply(&namespace, json!({"restore": {"backup": "absent"}}));
    assert!(orphan.await_reason("Progressing", "RestoreFailed").contains("no StoreBackup absent"));
    assert!(orphan.pods().is_empty());
    assert!(
        orphan.try_edit(&json!({"restore": {"backup": "other"}})).unwrap_err().contains("cannot be added or changed")
    );
    namespace.kubectl(&["delete", "rstore", "db", "--cascade=foreground"]);

    bucket.add_keys();
    let url = "s3://my-backups/dump.rdb";
    let store = Store::apply(&namespace, json!({"replicas": 1, "restore": {"file": place(url)}}));
    assert!(store.await_reason("Progressing", "RestoreFailed").contains("does not exist"));
    store.await_reason("Ready", "Starting");
    std::fs::write(bucket.path(&url.into()), redis_dump()).unwrap();
    store.settle();
    assert_eq!(store.query::<usize>("rw", "DBSIZE").unwrap(), 100);

    store.signal("KILL", "db-0");
    store.events("DataLost");
    store.settle();
    assert_eq!(store.query::<usize>("rw", "DBSIZE").unwrap(), 0);
}

/// A hundred keys, saved by a real Redis.
fn redis_dump() -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("socket");
    let mut redis = Command::new("redis-server");
    redis.args(["--port", "0", "--enable-debug-command", "yes", "--logfile", "log", "--unixsocket"]).arg(&socket);
    let mut redis = redis.current_dir(&folder).spawn().unwrap();
    let ask = |words: &[&str]| attempt("redis-cli", &[&["-s", socket.to_str().unwrap()], words].concat(), "");
    eventually("Redis answers", || ask(&["DEBUG", "POPULATE", "100"]));
    ask(&["SHUTDOWN", "SAVE"]).unwrap();
    redis.wait().unwrap();
    std::fs::read(folder.path().join("dump.rdb")).unwrap()
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_schedule_keeps_its_newest_backup_and_spares_those_made_on_request() {
    let namespace = Namespace::new("backups");
    let bucket = Bucket::new(&namespace);
    let store = Store::filled(&namespace, json!({"replicas": 1, "tls": {}}));
    assert!(plugin(&namespace, &["db"]).unwrap_err().contains("set its spec.backup.destination"));
    let destination = place("s3://my-backups");
    for (backup, refusal) in [
        (json!({"destination": {"url": "s3://my-backups"}}), "give either secretName"),
        (json!({"destination": place("file:///data")}), "should match"),
        (json!({"destination": destination, "keep": 0}), "greater than or equal to 1"),
        (json!({"destination": destination, "schedule": "0 0 3 * * *"}), "five fields"),
    ] {
        let complaint = store.try_edit(&json!({"backup": backup})).unwrap_err();
        assert!(complaint.contains(refusal), "{complaint}");
    }
    store.edit(json!({"backup": {"destination": destination, "schedule": "61 * * * *", "timeout": "60s"}}));
    assert!(store.await_reason("Progressing", "InvalidBackup").contains("spec.backup.schedule"));

    assert!(plugin(&namespace, &["db", "--backup-name", "keyless"]).unwrap_err().contains("have no AWS_ACCESS_KEY_ID"));
    assert_eq!(store.events("BackupFailed").len(), 1);
    bucket.add_keys();
    store.edit(json!({"backup": {"timeout": "1h"}}));
    assert!(plugin(&namespace, &["db", "--backup-name", "manual"]).unwrap().contains("verified"));

    store.edit(json!({"backup": {"schedule": "* * * * *", "keep": 1}}));
    let scheduled = || namespace.list("storebackups").into_iter().filter(|it| name_of(it).starts_with("db-"));
    let first = eventually("the schedule makes a backup", || scheduled().next().ok_or("none"));
    let first_file = bucket.path(&await_status(&namespace, name_of(&first), "Verified")["url"]);
    let left = eventually("a newer backup displaces it", || {
        check(scheduled().collect::<Vec<_>>(), |left| left.iter().all(|it| name_of(it) != name_of(&first)))
    });
    assert!(!first_file.exists());
    assert!(bucket.path(&left[0]["status"]["url"]).exists());
    assert!(bucket.path(&await_status(&namespace, "manual", "Verified")["url"]).exists());
}
