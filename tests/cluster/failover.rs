//! The loss of a primary.

use serde_json::json;

use crate::cluster::{Namespace, Undo, attempt, check, deploy, eventually, lab};
use crate::ledger::Ledger;
use crate::store::{Endpoint, Store};

/// Runs `fault` on the primary, and checks that a replica carries on its history.
fn assert_promotion_after(store: &Store, fault: impl FnOnce(&str)) {
    let (old, epoch) = (store.primary(), store.epoch());
    let old_id = store.info(&old, "master_replid");
    let count = |pod: &str, field| store.info(pod, field).parse::<u32>().unwrap();
    let syncs: Vec<_> = store
        .replicas()
        .into_iter()
        .map(|pod| (count(&pod, "sync_full"), count(&pod, "sync_partial_ok"), pod))
        .collect();

    fault(&old);
    let new = eventually("another pod is the primary", || check(store.primary(), |new| *new != old));
    store.settle();

    assert!(store.epoch() > epoch);
    let new_id = store.info(&new, "master_replid");
    assert_ne!(new_id, old_id);
    assert_eq!(store.info(&new, "master_replid2"), old_id);
    // A full sync would have cleared the other replica's second ID.
    let other = store.replicas().into_iter().find(|pod| *pod != old).unwrap();
    assert_eq!([store.info(&other, "master_replid"), store.info(&other, "master_replid2")], [new_id, old_id]);
    let (full, partial, _) = syncs.iter().find(|(.., pod)| *pod == new).unwrap();
    assert!(count(&new, "sync_partial_ok") > *partial);
    assert_eq!(count(&new, "sync_full"), full + 1, "only the pod that came back empty needs a full sync");
    assert_eq!(store.info(&old, "role"), "slave");
    store.assert_filled();
    assert!(store.events("Promoted").iter().any(|note| note.contains(&new)));
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_killed_primary_is_replaced_and_quorum_loses_nothing() {
    let namespace = Namespace::new("killed");
    let store = Store::filled(&namespace, json!({"durability": "Quorum"}));
    let ledger = Ledger::start(&store);
    assert_promotion_after(&store, |primary| store.signal("KILL", primary));
    ledger.assert_nothing_lost(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_deleted_primary_hands_over_unnoticed() {
    let namespace = Namespace::new("deleted");
    let store = Store::filled(&namespace, json!({}));
    let ledger = Ledger::start(&store);
    assert_promotion_after(&store, |primary| drop(namespace.kubectl(&["delete", "pod", primary])));
    ledger.assert_undisturbed(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn without_operator_or_api_server_a_store_serves_and_an_empty_primary_wipes_nobody() {
    let namespace = Namespace::exclusive("alone");
    let store = Store::filled(&namespace, json!({}));
    let (primary, replicas) = (store.primary(), store.replicas());
    let run_id = store.info(&primary, "run_id");

    let restore = Undo(|| deploy(&[]));
    deploy(&["--set", "replicas=0"]);
    // DNS stops with the control plane, so this client goes by the Service's address.
    let host = namespace.get("services/db-rw")["spec"]["clusterIP"].as_str().unwrap().to_owned();
    let service = Endpoint { host, ..store.endpoint("rw") };
    let thaw = Undo(|| drop(lab(&["thaw", "control"])));
    lab(&["freeze", "control"]);
    let ledger = Ledger::at(service);
    assert!(attempt("kubectl", &["get", "nodes", "--request-timeout=1s"], "").is_err());
    // Longer than any lease or timeout that the store has.
    std::thread::sleep(std::time::Duration::from_secs(6));
    ledger.await_writes();
    drop(thaw);
    ledger.assert_undisturbed(&store);

    store.signal("KILL", &primary);
    eventually("the old primary is back", || check(store.info(&primary, "run_id"), |new| *new != run_id));
    assert!(store.query::<()>(&primary, "SET a 1").is_err());
    // Replicas retry every second, so this gives each several chances to sync from the empty server.
    eventually("it has been up for a while", || {
        check(store.info(&primary, "uptime_in_seconds"), |up| up.parse::<u32>().unwrap() >= 4)
    });
    replicas.iter().for_each(|replica| store.assert_filled_on(replica));

    drop(restore);
    eventually("a replica is promoted", || check(store.primary(), |new| *new != primary));
    store.settle();
    store.assert_filled();
}
