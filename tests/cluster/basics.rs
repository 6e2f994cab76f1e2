//! A store's life from the sample to its deletion.

use std::collections::BTreeSet;

use serde_json::json;

use crate::cluster::{Namespace, Undo, check, eventually};
use crate::store::{Endpoint, Store, manifest};

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_sample_serves_and_its_deletion_leaves_nothing() {
    let namespace = Namespace::new("sample");
    let store = Store::sample(&namespace, "basic");
    namespace.kubectl(&["wait", "--for=condition=Ready", "--timeout=150s", "replicatedstore/basic"]);
    store.settle();

    store.fill();
    store.assert_filled_on("ro");
    assert_eq!(store.info("ro", "role"), "slave");
    assert_eq!(store.query::<()>("ro", "SET a 1").unwrap_err().code(), Some("READONLY"));
    let anonymous =
        redis::cmd("GET").arg("a").exec(&mut Endpoint { password: None, ..store.endpoint("rw") }.connect().unwrap());
    assert_eq!(anonymous.unwrap_err().code(), Some("NOAUTH"));
    let mut by_uri = redis::Client::open(store.secret("uri")).unwrap().get_connection().unwrap();
    redis::cmd("SET").arg("a").arg(1).exec(&mut by_uri).unwrap();
    Endpoint { host: format!("basic-0.basic-members.{}", namespace.name), ..store.endpoint("rw") }.connect().unwrap();

    let nodes: BTreeSet<_> = store.pods().keys().map(|pod| store.node_of(pod)).collect();
    assert_eq!(nodes.len(), 3, "the pods share a node");
    eventually("kubectl's table shows a healthy store", || {
        let table = namespace.kubectl(&["get", "rstore", "--no-headers"]);
        let cells: Vec<_> = table.split_whitespace().take(7).map(String::from).collect();
        check(cells, |cells| *cells == ["basic", "3", "3", &store.primary(), "True", "Healthy", "Applied"])
    });
    assert!(store.await_reason("Ready", "Serving").contains("no storage"));

    namespace.kubectl(&["delete", "-f", "config/samples/basic.yaml"]);
    eventually("nothing is left", || check(namespace.contents(), Vec::is_empty));
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn writes_are_refused_while_too_few_replicas_remain() {
    let namespace = Namespace::new("noreplicas");
    let store = Store::filled(&namespace, json!({"minReplicasToWrite": 2, "minReplicasMaxLag": "3s"}));
    let replica = store.replicas().remove(0);

    store.signal("STOP", &replica);
    let resume = Undo(|| store.signal("CONT", &replica));
    eventually("writes are refused", || {
        check(store.query::<()>("rw", "SET a 1").err(), |error| {
            error.as_ref().is_some_and(|it| it.code() == Some("NOREPLICAS"))
        })
    });
    store.assert_filled_on("rw");
    store.await_reason("Writable", "NotEnoughReplicas");
    assert!(store.await_reason("Degraded", "Unreachable").contains(&replica));

    drop(resume);
    store.settle();
    eventually("writes are taken again", || store.query::<()>("rw", "SET a 1"));
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn invalid_specs_are_refused_with_the_cause() {
    let namespace = Namespace::new("invalid");
    for (spec, cause) in [
        (json!({"replicas": 0}), "greater than or equal to 1"),
        (json!({"replicas": 10}), "less than or equal to 9"),
        (json!({"replicas": 2, "minReplicasToWrite": 2}), "minReplicasToWrite must be below replicas"),
        (json!({"replicas": 1, "durability": "Quorum"}), "Quorum needs at least 2 replicas"),
        (json!({"minReplicasToWrite": 0, "durability": "Quorum"}), "Quorum needs at least 2 replicas"),
        (json!({"durability": "Strong"}), r#"supported values: "Async", "Quorum""#),
        (json!({"failover": {"timeout": "1ms"}}), "between 200ms and 5m"),
        (json!({"minReplicasMaxLag": "soon"}), "spec.minReplicasMaxLag"),
        (json!({"storage": {"size": "1 GB"}}), "a quantity such as 10Gi"),
        (json!({"hibernate": true}), "hibernate needs storage"),
        (json!({"pod": {"labels": {"replistore.io/role": "x"}}}), "the operator sets"),
        (json!({"auth": {"users": [{"name": "default", "secretName": "a", "rules": "+get"}]}}), "are taken"),
        (json!({"replica": 3}), r#"unknown field "spec.replica""#),
    ] {
        let complaint = namespace.apply(&manifest("db", &spec)).unwrap_err();
        assert!(complaint.contains(cause), "{spec}: {complaint}");
    }
    for name in ["1st", "a.b", &"a".repeat(53)] {
        assert!(namespace.apply(&manifest(name, &json!({}))).unwrap_err().contains("must start with a letter"));
    }

    let store = Store::apply(&namespace, json!({"paused": true, "minReplicasToWrite": 2, "storage": {"size": "1Gi"}}));
    for (edit, cause) in [
        (json!({"tls": {}}), "cannot be turned on or off"),
        (json!({"storage": null}), "cannot be added to or removed"),
        (json!({"storage": {"size": "1G"}}), "volumes cannot shrink"),
        (json!({"storage": {"storageClassName": "fast"}}), "storageClassName cannot change"),
    ] {
        let complaint = store.try_edit(&edit).unwrap_err();
        assert!(complaint.contains(cause), "{edit}: {complaint}");
    }
    namespace.apply(&manifest("bare", &json!({"paused": true}))).unwrap();
    let complaint = Store { name: "bare", ..store }.try_edit(&json!({"storage": {"size": "1Gi"}})).unwrap_err();
    assert!(complaint.contains("cannot be added to or removed"), "{complaint}");
    let complaint = namespace.try_kubectl(&["scale", "rstore/db", "--replicas=2"]).unwrap_err();
    assert!(complaint.contains("must be below replicas"), "{complaint}");
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_store_needs_no_spec_and_may_have_the_longest_name() {
    let namespace = Namespace::new("bare");
    let name = "a-name-as-long-as-a-stateful-set-allows-0123456789ab";
    assert_eq!(name.len(), 52);
    namespace
        .apply(&json!({"apiVersion": "replistore.io/v1alpha1", "kind": "ReplicatedStore", "metadata": {"name": name}}))
        .unwrap();
    let store = Store { namespace: &namespace, name };
    store.settle();
    assert_eq!(store.pods().len(), 3);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn drift_is_repaired_unless_the_store_is_paused() {
    let namespace = Namespace::new("drift");
    let store = Store::filled(&namespace, json!({"replicas": 2}));
    let (run_ids, password) = (store.run_ids(), store.secret("password"));
    let owned = || {
        namespace
            .contents()
            .into_iter()
            .filter(|name| !name.starts_with("endpointslices") && !name.starts_with("controllerrevisions"))
            .collect::<Vec<_>>()
    };
    let before = owned();

    namespace.kubectl(&["delete", "configmap/db-config", "pdb/db", "secret/db-auth", "service/db-members"]);
    namespace.kubectl(&["patch", "service/db-rw", "-p", r#"{"spec": {"selector": {"stray": "label"}}}"#]);
    namespace.kubectl(&["set", "image", "statefulset/db", "server=other"]);
    namespace.kubectl(&["label", "pods", "--all", "replistore.io/role-"]);
    eventually("the objects are back", || check(owned(), |now| *now == before));
    eventually("the image is back", || {
        let image = namespace.get("statefulsets/db")["spec"]["template"]["spec"]["containers"][0]["image"].clone();
        check(image, |image| *image == store.object()["status"]["image"])
    });
    store.settle();
    assert_eq!((store.run_ids(), store.secret("password")), (run_ids, password));

    store.edit(json!({"paused": true, "replicas": 3}));
    store.await_reason("Progressing", "Paused");
    namespace.kubectl(&["delete", "pdb/db"]);
    let old = store.primary();
    store.signal("KILL", &old);
    eventually("a paused store fails over", || check(store.primary(), |new| *new != old));
    store.assert_filled_on("rw");
    assert!(namespace.get("poddisruptionbudgets/db").is_null());
    assert_eq!(store.pods().len(), 2);

    store.edit(json!({"paused": false}));
    store.settle();
    assert!(!namespace.get("poddisruptionbudgets/db").is_null());
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn conditions_say_why_a_store_cannot_start() {
    let namespace = Namespace::new("stuck");
    namespace.kubectl(&["create", "service", "clusterip", "db-ro", "--tcp=80"]);
    let store = Store::apply(&namespace, json!({"replicas": 1, "pod": {"nodeSelector": {"no-such": "node"}}}));
    assert!(store.await_reason("Progressing", "NameTaken").contains("Service db-ro"));
    assert_eq!(namespace.get("services/db-ro")["spec"]["ports"][0]["port"], 80);

    namespace.kubectl(&["delete", "service/db-ro"]);
    assert!(store.await_reason("Degraded", "Unschedulable").contains("didn't match Pod's node affinity/selector"));

    store.edit(json!({"pod": null, "resources": {"requests": {"cpu": "2"}, "limits": {"cpu": "1"}}}));
    assert!(store.await_reason("Progressing", "Rejected").contains("less than or equal to cpu limit"));

    store.edit(json!({"resources": null}));
    store.settle();
    assert_eq!(store.info("ro", "role"), "master");
}
