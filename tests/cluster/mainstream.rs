//! Mainstream clients through every planned change.

use serde_json::json;

use crate::cluster::{BINARY, Namespace, lab};
use crate::counters::Counters;
use crate::nodes::drain;
use crate::store::Store;
use crate::tls::await_certificate_for;

#[test]
#[ignore = "needs the lab: make e2e"]
fn mainstream_clients_count_through_planned_changes() {
    let namespace = Namespace::exclusive("clients");
    lab(&["image", "replistore:next", BINARY]);
    let store = Store::filled(&namespace, json!({"replicas": 4}));
    let mut counters = Counters::start(&store);

    store.switch_to("db-3");
    counters.assert_undisturbed_by("a switchover");

    store.edit(json!({"replicas": 3}));
    counters.assert_undisturbed_by("a scale-down");

    namespace.kubectl(&["patch", "secret/db-auth", "-p", r#"{"stringData": {"password": "changed"}}"#]);
    counters.assert_undisturbed_by("a password rotation");

    store.edit(json!({"image": "replistore:next"}));
    counters.assert_undisturbed_by("a rolling upgrade");

    namespace.kubectl(&["delete", "pod", &store.primary()]);
    counters.assert_undisturbed_by("deleting the primary");

    let _uncordon = drain(&store.node_of(&store.primary()));
    counters.assert_undisturbed_by("a drain");
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn mainstream_clients_count_through_planned_changes_over_tls_in_quorum() {
    let namespace = Namespace::exclusive("tls-clients");
    let store = Store::filled(&namespace, json!({"durability": "Quorum", "tls": {}}));
    let mut counters = Counters::start(&store);

    store.edit(json!({"tls": {"hosts": ["shop.example"]}}));
    await_certificate_for(&store, "shop.example");
    counters.assert_undisturbed_by("a certificate rotation");

    store.switch_to(&store.replicas()[0]);
    counters.assert_undisturbed_by("a switchover");

    namespace.kubectl(&["delete", "pod", &store.primary()]);
    counters.assert_undisturbed_by("deleting the primary");
}
