//! Stores with volumes.

use serde_json::json;

use crate::cluster::{Namespace, check, eventually};
use crate::ledger::Ledger;
use crate::store::Store;

#[test]
#[ignore = "needs the lab: make e2e"]
fn every_key_outlives_all_pods_and_the_store_itself() {
    let namespace = Namespace::new("volumes");
    let store = Store::sample(&namespace, "durable");
    store.settle();
    store.fill();

    let ledger = Ledger::start(&store);
    namespace.kubectl(&["delete", "pods", "--all"]);
    store.settle();
    store.assert_filled();
    ledger.assert_nothing_lost(&store);

    let epoch = store.epoch();
    namespace.kubectl(&["delete", "rstore/durable"]);
    let volumes: Vec<_> = (0..3).map(|n| format!("persistentvolumeclaims/data-durable-{n}")).collect();
    eventually("only the volumes are left", || check(namespace.contents(), |left| *left == volumes));

    // The newest data may be on the volume that a smaller store would leave out.
    let spec = json!({"replicas": 2, "durability": "Quorum", "storage": {"size": "1Gi", "whenDeleted": "Delete"}});
    namespace.apply(&crate::store::manifest("durable", &spec)).unwrap();
    assert!(store.await_reason("Ready", "VolumeLeftOut").contains("data-durable-2"));
    store.edit(json!({"replicas": 3}));
    store.settle();
    store.assert_filled();
    assert!(store.epoch() > epoch);

    namespace.kubectl(&["delete", "rstore/durable"]);
    eventually("nothing is left", || check(namespace.contents(), Vec::is_empty));
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn volumes_grow_in_place_and_hibernation_keeps_them() {
    let namespace = Namespace::new("hibernate");
    let store = Store::filled(&namespace, json!({"replicas": 2, "storage": {"size": "1Gi"}}));
    let run_ids = store.run_ids();

    store.edit(json!({"storage": {"size": "2Gi"}}));
    store.settle();
    let claims = namespace.list("persistentvolumeclaims");
    assert_eq!(claims.iter().map(|claim| &claim["status"]["capacity"]["storage"]).collect::<Vec<_>>(), ["2Gi", "2Gi"]);
    assert_eq!(store.run_ids(), run_ids);

    let ledger = Ledger::start(&store);
    store.edit(json!({"hibernate": true}));
    store.await_reason("Ready", "Hibernated");
    store.await_reason("Progressing", "Applied");
    assert!(store.pods().is_empty());

    store.edit(json!({"hibernate": false, "replicas": 1}));
    store.settle();
    store.assert_filled();
    ledger.assert_nothing_lost(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_hibernating_store_says_how_to_retain_its_volumes() {
    let namespace = Namespace::new("retain");
    let store = Store::filled(&namespace, json!({"replicas": 1, "storage": {"size": "1Gi", "whenDeleted": "Delete"}}));
    store.edit(json!({"hibernate": true}));
    eventually("the pod is gone", || check(namespace.list("pods"), Vec::is_empty));

    store.edit(json!({"storage": {"whenDeleted": "Retain"}}));
    let advice = store.await_reason("Progressing", "VolumeNotRetained");
    let command = advice.split('`').nth(1).unwrap().replace('\'', "");
    namespace.kubectl(&command.split(' ').skip(1).collect::<Vec<_>>());
    assert!(namespace.get("persistentvolumeclaims/data-db-0")["metadata"]["ownerReferences"].is_null());
    let status = || store.object()["status"].to_string();
    eventually("the warning is gone", || check(status(), |status| !status.contains("VolumeNotRetained")));
}
