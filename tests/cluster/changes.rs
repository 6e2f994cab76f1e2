//! Edits of the config, the image and the pods.

use serde_json::json;

use crate::cluster::{Namespace, check, eventually};
use crate::ledger::Ledger;
use crate::store::Store;

#[test]
#[ignore = "needs the lab: make e2e"]
fn config_applies_live_and_mistakes_are_reported() {
    let namespace = Namespace::new("config");
    let store = Store::filled(&namespace, json!({"replicas": 2, "config": {"timeout": 300}}));
    let run_ids = store.run_ids();
    store.await_config("timeout", "300");

    store.edit(
        json!({"config": {"timeout": null, "maxmemory-policy": "allkeys-lfu", "repl-disable-tcp-nodelay": true}}),
    );
    store.settle();
    store.await_config("maxmemory-policy", "allkeys-lfu");
    store.await_config("repl-disable-tcp-nodelay", "yes");
    store.await_config("timeout", "0");

    for (name, value, cause) in [
        ("maxmemroy", "1gb", "did you mean 'maxmemory'"),
        ("slaveof", "elsewhere 6379", "the operator"),
        ("loglevel", "notice\nport 1", "loglevel"),
    ] {
        store.edit(json!({"config": {name: value}}));
        let message = store.await_reason("Progressing", "InvalidConfig");
        assert!(message.contains(cause), "{message}");
        store.edit(json!({"config": {name: null}}));
    }
    store.settle();
    assert_eq!(store.run_ids(), run_ids);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_change_that_needs_a_restart_rolls_with_one_switchover() {
    let namespace = Namespace::new("rolling");
    let store = Store::filled(&namespace, json!({}));
    let (old_primary, epoch) = (store.primary(), store.epoch());
    let ledger = Ledger::start(&store);

    store.edit(json!({"config": {"databases": 32}}));
    store.await_reason("Progressing", "Restarting");
    store.settle();

    store.await_config("databases", "32");
    assert_eq!(store.epoch(), epoch + 1);
    let pods = store.pods();
    let created = |pod: &String| pods[pod]["metadata"]["creationTimestamp"].as_str().unwrap();
    assert!(pods.keys().all(|pod| created(pod) <= created(&old_primary)), "the primary did not go last");
    store.assert_filled();
    ledger.assert_undisturbed(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_bad_image_stops_after_one_replica_and_a_fix_recovers() {
    let namespace = Namespace::new("image");
    let store = Store::filled(&namespace, json!({}));
    let epoch = store.epoch();
    let ledger = Ledger::start(&store);

    // Nothing listens on this port of the node's loopback, so the pull fails at once.
    let bad = "127.0.0.1:1/missing:1";
    store.edit(json!({"image": bad}));
    assert!(store.await_reason("Degraded", "ImageUnavailable").contains(bad));
    ledger.await_writes();
    assert_eq!(store.pods().values().filter(|pod| pod["spec"]["containers"][0]["image"] == bad).count(), 1);

    store.edit(json!({"image": null}));
    store.settle();
    assert_eq!(store.epoch(), epoch);
    store.assert_filled();
    ledger.assert_undisturbed(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_cache_sample_evicts_within_its_memory_limit() {
    let namespace = Namespace::new("cache");
    let store = Store::sample(&namespace, "cache");
    // The sample's failover timeout would mistake this flood on a busy test machine for a failure.
    store.edit(json!({"failover": {"timeout": "10s"}}));
    store.settle();
    store.await_config("maxmemory", &((256 << 20) * 7 / 10).to_string());
    let run_ids = store.run_ids();

    let (mut client, value) = (store.connect("rw").unwrap(), vec![b'x'; 100_000]);
    for n in 0..4000 {
        redis::cmd("SET").arg(n).arg(&value).exec(&mut client).unwrap();
    }
    assert_ne!(store.info("rw", "evicted_keys"), "0");
    store.settle();
    assert_eq!(store.run_ids(), run_ids);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn pod_and_service_settings_reach_their_objects() {
    let namespace = Namespace::new("settings");
    let pod = json!({
        "labels": {"team": "a"},
        "annotations": {"note": "b"},
        "nodeSelector": {"kubernetes.io/hostname": "node2"},
        "tolerations": [{"key": "dedicated", "operator": "Exists"}],
        "imagePullSecrets": [{"name": "registry"}],
        "securityContext": {"runAsUser": 1234, "fsGroup": 1234},
    });
    let service = json!({"type": "NodePort", "annotations": {"note": "c"}});
    let store = Store::filled(&namespace, json!({"replicas": 1, "pod": pod, "service": service, "networkPolicy": {}}));

    let pod = &store.pods()["db-0"];
    assert_eq!([&pod["metadata"]["labels"]["team"], &pod["metadata"]["annotations"]["note"]], ["a", "b"]);
    assert_eq!([&pod["spec"]["nodeName"], &pod["spec"]["tolerations"][0]["key"]], ["node2", "dedicated"]);
    assert_eq!(pod["spec"]["imagePullSecrets"][0]["name"], "registry");
    assert_eq!(pod["spec"]["securityContext"]["runAsUser"], 1234);
    let service = namespace.get("services/db-rw");
    assert_eq!([&service["spec"]["type"], &service["metadata"]["annotations"]["note"]], ["NodePort", "c"]);
    assert!(!namespace.get("networkpolicies/db").is_null());

    store.edit(json!({"service": null, "networkPolicy": null}));
    store.settle();
    let service = namespace.get("services/db-rw");
    assert_eq!(service["spec"]["type"], "ClusterIP");
    assert!(service["metadata"]["annotations"]["note"].is_null());
    eventually("the policy is gone", || check(namespace.list("networkpolicies"), Vec::is_empty));

    // Restarting the only copy would lose it, so that waits for a second pod.
    store.edit(json!({"pod": {"labels": {"team": "z"}}}));
    store.await_reason("Progressing", "OnlyCopy");
    store.edit(json!({"replicas": 2}));
    store.settle();
    assert_eq!(store.pods()["db-0"]["metadata"]["labels"]["team"], "z");
    store.assert_filled();
}
