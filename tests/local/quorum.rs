//! What held replies wait for, and what may not keep them waiting.

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::json;

use crate::store::Store;
use crate::support::{Signal, eventually, eventually_eq};

#[test]
fn a_reply_leaves_as_soon_as_the_primarys_own_sync_ends() {
    // Little else wakes the primary, and the replica answers before any sync.
    let store = Store::start(json!({
        "replicas": 2, "durability": "Quorum", "storage": {"size": "1Gi"},
        "failover": {"timeout": "20s"}, "config": {"hz": 1},
    }));
    store.operator(store.status().replicas()[0]).ok("CONFIG SET appendfsync no");
    let mut client = store.client();
    let writer = std::thread::spawn(move || (0..1000).for_each(|_| _ = client.ok("INCR n")));
    eventually("the writes are answered", || writer.is_finished());
    writer.join().unwrap();
}

#[test]
fn a_replica_with_a_full_disk_stops_counting() {
    let store = Store::start(json!({"replicas": 2, "durability": "Quorum", "storage": {"size": "1Gi"}}));
    let (replica, mut client) = (Pid::from_raw(store.status().replicas()[0].pid), store.client());
    client.ok("SET key stored");
    prlimit(replica, Resource::Fsize, Rlimit { current: Some(0), maximum: None }).unwrap();
    client.send("SET key held");
    assert!(client.is_closed());
    store.wait("the status says so", |status| !status.writable);
    store.client().run("SET key refused").assert_error("NOREPLICAS");

    prlimit(replica, Resource::Fsize, Rlimit { current: None, maximum: None }).unwrap();
    store.healthy();
    store.client().ok("SET key stored");
}

#[test]
fn a_write_waits_for_a_replica_whose_link_has_just_closed() {
    let store = Store::start(json!({"replicas": 2, "durability": "Quorum", "failover": {"timeout": "20s"}}));
    let replies = store.operator(store.status().primary()).pipeline(["CLIENT KILL TYPE replica", "SET key value"]);
    assert_eq!(replies[1], "OK");
}

#[test]
fn members_get_in_past_maxclients_and_applications_do_not() {
    let store = Store::start(json!({
        "replicas": 2, "durability": "Quorum", "failover": {"timeout": "20s"}, "config": {"maxclients": 10},
    }));
    let status = store.status();
    let (primary, replica) = (status.primary(), status.replicas()[0]);
    let mut operator = store.operator(primary);
    replica.signal(Signal::STOP);
    assert_eq!(operator.run("CLIENT KILL TYPE replica"), 1);
    let mut crowd: Vec<_> = (0..12).map(|_| primary.client()).collect();
    replica.signal(Signal::CONT);
    eventually_eq(|| crowd[0].run("SET key value"), "OK");

    primary.client().run("GET key").assert_error("max number of clients");
    crowd[11].read().assert_error("max number of clients");
}

#[test]
fn connections_that_wait_to_be_refused_take_nobodys_place() {
    let store = Store::start(json!({"replicas": 1, "config": {"maxclients": 10}}));
    let status = store.status();
    let mut operator = store.operator(status.primary());
    let _crowd: Vec<_> = (0..40).map(|_| status.primary().client()).collect();
    status.primary().client().run("GET key").assert_error("max number of clients");
    operator.ok("CONFIG SET maxclients 20");
    status.primary().client().ok("SET key value");
}
