//! Planned changes lose nothing and show clients no error.

use serde_json::{Value, json};

use crate::ledger::Ledger;
use crate::store::{Store, fill};
use crate::support::{Client, Signal, encode};

/// With a timeout long enough that a busy machine is no fault.
fn start(mut spec: Value) -> Store {
    spec["failover"] = json!({"timeout": "10s"});
    Store::start(spec)
}

fn undisturbed(store: &Store, change: impl FnOnce()) {
    let ledger = Ledger::patient("ledger", store.port());
    ledger.wait_for_writes();
    change();
    ledger.wait_for_writes();
    ledger.close().assert_undisturbed(&mut store.client());
    store.assert_members_agree();
}

#[test]
fn a_switchover_goes_to_the_named_replica_with_no_full_sync() {
    for durability in ["Async", "Quorum"] {
        let store = start(json!({"durability": durability}));
        let before = store.status();
        undisturbed(&store, || {
            let target = &before.replicas()[1].name;
            store.annotate(&[("switchover", "1"), ("switchover-to", target)]);
            let after = store.healthy_after(&before);
            assert_eq!(&after.primary().name, target);
            assert_eq!(after.primary().client().info("stats").number("sync_full"), 0);
        });
    }
}

#[test]
fn a_switchover_to_nowhere_is_refused() {
    let store = start(json!({"replicas": 2}));
    let before = store.status();
    store.annotate(&[("switchover", "1"), ("switchover-to", "db-7")]);
    store.wait_for_output("db-7 is not a synced replica");
    store.annotate(&[("force-failover", &before.epoch.to_string())]);
    store.wait_for_output("Ask for a switchover instead");
    assert_eq!(store.healthy().epoch, before.epoch);
}

#[test]
fn a_primary_hands_over_on_sigterm() {
    for replicas in [2, 3] {
        let store = start(json!({"replicas": replicas}));
        let before = store.status();
        undisturbed(&store, || {
            before.primary().signal(Signal::TERM);
            let old = before.primary();
            store.wait("it is replaced", |status| status.healthy && status.member(&old.name).pid != old.pid);
        });
    }
}

#[test]
fn a_member_that_stops_still_relays_the_replies_that_it_owes() {
    let store = start(json!({}));
    let status = store.status();
    let relay = status.replicas()[0];
    let mut client = Client::connect(relay.ports.primary);
    assert_eq!(client.run("INCR counter"), 1);

    // With no coordinator it exits by itself, while the script keeps the primary from answering.
    store.signal(Signal::STOP);
    let slow = "local begun = redis.call('TIME')[1] while redis.call('TIME')[1] - begun < 5 do end \
                return redis.call('INCR', 'counter')";
    client.send_raw(&encode(&["EVAL", slow, "0"]));
    relay.signal(Signal::TERM);
    assert_eq!(client.read(), 2);
    assert!(client.is_closed());
}

#[test]
fn data_in_memory_outlives_sigterm_to_every_member() {
    let store = start(json!({"replicas": 2}));
    let before = store.status();
    let ledger = Ledger::patient("ledger", store.port());
    ledger.wait_for_writes();
    before.members.iter().for_each(|member| member.signal(Signal::TERM));
    store.wait("all are replaced", |status| status.healthy && status.shares_no_process_with(&before));
    ledger.close().assert_nothing_lost(&mut store.client());
}

#[test]
fn scaling_keeps_every_key_even_when_the_primary_must_go() {
    let store = start(json!({"durability": "Quorum"}));
    fill(&mut store.client(), 1000, 0);
    undisturbed(&store, || {
        store.edit(json!({"replicas": 5}));
        let five = store.wait("there are five", |status| status.healthy && status.members.len() == 5);
        assert_eq!(five.policy["minReplicas"], 2);
        store.annotate(&[("switchover", "1"), ("switchover-to", "db-4")]);
        assert_eq!(store.healthy_after(&five).primary().name, "db-4");
        store.edit(json!({"replicas": 2}));
        store.wait("there are two", |status| status.healthy && status.members.len() == 2);
    });
    assert_eq!(store.client().run("DBSIZE"), 1001);
}

#[test]
fn the_mode_changes_on_a_live_store() {
    let store = start(json!({"replicas": 1}));
    undisturbed(&store, || {
        for (replicas, durability) in [(3, "Quorum"), (1, "Async")] {
            store.edit(json!({"replicas": replicas, "durability": durability}));
            store.wait("the mode is in force", |status| status.healthy && status.policy["durability"] == durability);
        }
    });
}

#[test]
fn a_changed_configuration_rolls_out_with_one_switchover() {
    let store = start(json!({}));
    let before = store.status();
    undisturbed(&store, || {
        store.edit(json!({"config": {"databases": 4}}));
        let after = store.wait("all are replaced", |status| status.healthy && status.shares_no_process_with(&before));
        assert_eq!(after.epoch, before.epoch + 1);
    });
    assert_eq!(store.client().run("CONFIG GET databases"), ["databases", "4"]);
}

#[test]
fn a_hibernated_store_wakes_with_its_data_even_if_smaller() {
    let store = start(json!({"durability": "Quorum", "storage": {"size": "1Gi"}}));
    let before = store.status();
    store.annotate(&[("switchover", "1"), ("switchover-to", "db-2")]);
    let before = store.healthy_after(&before);
    fill(&mut store.client(), 100, 0);
    store.edit(json!({"hibernate": true}));
    store.wait("all have stopped", |status| status.members.is_empty());
    store.edit(json!({"hibernate": false, "replicas": 2}));
    assert_eq!(store.healthy_after(&before).members.len(), 2);
    assert_eq!(store.client().run("DBSIZE"), 100);
}
