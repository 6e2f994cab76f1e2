//! Changing the number of pods, and the rule for writes.

use serde_json::json;

use crate::cluster::Namespace;
use crate::ledger::Ledger;
use crate::store::Store;

#[test]
#[ignore = "needs the lab: make e2e"]
fn scaling_keeps_every_key_even_when_the_primary_must_go() {
    let namespace = Namespace::new("scaling");
    let store = Store::filled(&namespace, json!({}));
    let ledger = Ledger::start(&store);

    namespace.kubectl(&["scale", "rstore/db", "--replicas=5"]);
    store.settle();
    assert_eq!(store.pods().len(), 5);
    store.assert_filled();
    assert_eq!(store.query::<[String; 2]>("rw", "CONFIG GET min-replicas-to-write").unwrap()[1], "2");

    store.switch_to("db-4");
    namespace.kubectl(&["scale", "rstore/db", "--replicas=2"]);
    store.settle();
    assert_eq!(store.pods().into_keys().collect::<Vec<_>>(), ["db-0", "db-1"]);
    store.assert_filled();
    ledger.assert_undisturbed(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn durability_changes_on_a_live_store() {
    let namespace = Namespace::new("durability");
    let store = Store::filled(&namespace, json!({"replicas": 2}));
    let run_ids = store.run_ids();
    store.edit(json!({"durability": "Quorum"}));
    store.settle();

    // With its only replica stopped, a Quorum store can acknowledge nothing.
    let replica = store.replicas().remove(0);
    let mut client = store.connect("rw").unwrap();
    store.signal("STOP", &replica);
    let reply = redis::cmd("SET").arg("a").arg(1).exec(&mut client);
    store.signal("CONT", &replica);
    assert!(reply.is_err());
    store.settle();
    assert_eq!(store.run_ids(), run_ids);
}
