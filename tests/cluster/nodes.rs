//! Nodes that are drained or lost.

use serde_json::{Value, json};

use crate::cluster::{Namespace, Undo, attempt, check, deploy, eventually, get, lab, leader, run};
use crate::ledger::Ledger;
use crate::store::Store;

/// Evicts the store's pods from the node, which stays cordoned until the result is dropped.
pub fn drain(node: &str) -> Undo<impl FnMut() + use<>> {
    let name = node.to_owned();
    let uncordon = Undo(move || drop(run("kubectl", &["uncordon", &name])));
    let flags = ["--delete-emptydir-data", "--pod-selector=app.kubernetes.io/instance=db", "--timeout=150s"];
    run("kubectl", &[&["drain", node][..], &flags].concat());
    uncordon
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_primary_leaves_a_cordoned_node_and_a_drain_goes_unnoticed() {
    let namespace = Namespace::exclusive("drain");
    let store = Store::filled(&namespace, json!({}));
    let old = store.primary();
    let (node, run_id) = (store.node_of(&old), store.info(&old, "run_id"));
    let ledger = Ledger::start(&store);

    let _uncordon = Undo(|| drop(run("kubectl", &["uncordon", &node])));
    run("kubectl", &["cordon", &node]);
    eventually("the primary has moved", || check(store.primary(), |new| *new != old));
    store.settle();
    assert_eq!(store.info(&old, "run_id"), run_id);

    let _drained = drain(&node);
    store.settle();
    assert_ne!(store.node_of(&old), node);
    store.assert_filled();
    ledger.assert_undisturbed(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn two_pods_without_volumes_outlive_a_drain_of_both_their_nodes() {
    let namespace = Namespace::exclusive("drain-both");
    let store = Store::filled(&namespace, json!({"replicas": 2}));
    let nodes = ["db-0", "db-1"].map(|pod| store.node_of(pod));
    let ledger = Ledger::start(&store);

    let drains = nodes.clone().map(|node| std::thread::spawn(move || drain(&node)));
    let _drained = drains.map(|drain| drain.join().unwrap());
    store.settle();
    assert!(store.pods().keys().all(|pod| !nodes.contains(&store.node_of(pod))));
    store.assert_filled();
    ledger.assert_undisturbed(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_lone_pod_may_be_evicted_only_if_it_has_a_volume() {
    for (purpose, spec, allowed) in
        [("lone", json!({"replicas": 1}), 0), ("lone-volume", json!({"replicas": 1, "storage": {"size": "1Gi"}}), 1)]
    {
        let namespace = Namespace::new(purpose);
        Store::apply(&namespace, spec).settle();
        let budget = eventually("the budget counts the pod", || {
            check(namespace.get("poddisruptionbudgets/db")["status"].clone(), |budget| budget["currentHealthy"] == 1)
        });
        assert_eq!(budget["disruptionsAllowed"], allowed);
    }
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_standby_fails_over_when_the_leader_dies_with_the_primarys_node() {
    let namespace = Namespace::exclusive("power");
    let store = Store::filled(&namespace, json!({"durability": "Quorum", "failover": {"timeout": "2s"}}));
    let node = leader()["spec"]["nodeName"].as_str().unwrap().to_owned();
    let old = store.pods().into_keys().find(|pod| store.node_of(pod) == node).expect("a pod on each node");
    store.switch_to(&old);
    store.settle();
    let ledger = Ledger::start(&store);
    let leading = leader();

    let _restore = Undo(|| {
        lab(&["start", &node]);
        run("kubectl", &["uncordon", &node]);
        eventually("the node takes pods again", || {
            check(get(&format!("/api/v1/nodes/{node}"))["spec"]["taints"].take(), Value::is_null)
        });
        eventually("the node runs pods again", || {
            attempt("kubectl", &["get", "--raw", &format!("/api/v1/nodes/{node}/proxy/healthz")], "")
        });
        deploy(&[]);
    });
    lab(&["stop", &node]);
    eventually("a replica is promoted", || check(store.primary(), |new| *new != old));
    assert_eq!(leader()["metadata"]["uid"], leading["metadata"]["uid"], "the failover waited for the Lease");
    ledger.assert_nothing_lost(&store);

    // Kubernetes evicts the pod after five minutes, but cannot finish that while the node is silent.
    run("kubectl", &["cordon", &node]);
    namespace.kubectl(&["delete", "pod", &old, "--grace-period=1", "--wait=false"]);
    eventually("the pod runs elsewhere", || {
        check(namespace.get(&format!("pods/{old}"))["spec"]["nodeName"].clone(), |now| now.is_string() && *now != *node)
    });
    store.settle();
    store.assert_filled();
}
