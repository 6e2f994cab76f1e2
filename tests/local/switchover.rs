//! What becomes of open connections in a planned change.

use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::thread;

use rustix::process::{Pid, Resource, Rlimit, prlimit};
use serde_json::{Value, json};

use crate::store::{Status, Store};
use crate::support::{Client, Reply, Signal, eventually};

fn start(mut spec: Value) -> Store {
    spec["failover"] = json!({"timeout": "10s"});
    Store::start(spec)
}

fn switch_over(store: &Store) -> Status {
    let before = store.healthy();
    store.annotate(&[("switchover", &before.epoch.to_string())]);
    store.healthy_after(&before)
}

/// The look that a connection pool takes before it hands a connection out.
fn has_ended(client: &mut Client) -> bool {
    let stream = client.stream().get_ref();
    stream.set_nonblocking(true).unwrap();
    let is_open = stream.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
    stream.set_nonblocking(false).unwrap();
    !is_open
}

/// Runs `change` beside clients that count as fast as they can, and for which any unanswered request is fatal.
fn count_through(store: &Store, change: impl FnOnce()) {
    let (port, done, counts) = (store.port(), AtomicBool::new(false), [0; 3].map(AtomicI64::new));
    let wait_for_counts = || {
        for count in &counts {
            let before = count.load(SeqCst);
            eventually("a client counts", || count.load(SeqCst) > before + 10);
        }
    };
    thread::scope(|scope| {
        for (number, count) in counts.iter().enumerate() {
            let done = &done;
            scope.spawn(move || {
                let mut client = Client::connect(port);
                while !done.load(SeqCst) {
                    if has_ended(&mut client) {
                        client = Client::connect(port);
                    }
                    assert_eq!(client.run(&format!("INCR count:{number}")), count.fetch_add(1, SeqCst) + 1);
                }
            });
        }
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            wait_for_counts();
            change();
            wait_for_counts();
        }));
        done.store(true, SeqCst);
        outcome.unwrap();
    });
}

#[test]
fn a_client_that_never_resends_sees_no_error() {
    for durability in ["Async", "Quorum"] {
        let store = start(json!({"durability": durability}));
        count_through(&store, || {
            (0..4).for_each(|_| drop(switch_over(&store)));
            let before = store.healthy();
            let old = before.primary();
            old.signal(Signal::TERM);
            store.wait("it is replaced", |status| status.healthy && status.member(&old.name).pid != old.pid);
        });
    }
}

#[test]
fn a_connection_keeps_its_state_until_its_work_is_done() {
    let store = start(json!({}));
    let [mut plain, mut queuing, mut watching, mut halfway] = [0; 4].map(|_| store.client());
    plain = plain.resp3();
    plain.pipeline(["SELECT 3", "CLIENT SETNAME kept", "HSET hash a 1"]);
    assert_eq!(queuing.pipeline(["MULTI", "INCR n"]), ["OK", "QUEUED"].map(|it| Reply::Status(it.into())));
    watching.ok("WATCH guarded");
    halfway.ok("PING");
    halfway.send_raw(b"*3\r\n$3\r\nSET\r\n$4\r\nhalf\r\n$5\r\nwh");

    switch_over(&store);
    assert_eq!(store.client().run("SET guarded changed"), "OK");

    assert_eq!(plain.run("CLIENT GETNAME"), "kept");
    assert_eq!(plain.run("ACL WHOAMI"), "default");
    plain.run("REPLICAOF NO ONE").assert_error("NOPERM");
    assert!(matches!(plain.run("HGETALL hash"), Reply::Map(fields) if fields.len() == 1));
    assert_eq!(queuing.run("INCR n"), "QUEUED");
    assert_eq!(queuing.run("EXEC"), [1, 2]);
    assert_eq!(watching.run("GET guarded"), "changed");
    assert!(watching.pipeline(["MULTI", "SET guarded late", "EXEC"])[2].is_nil());
    halfway.send_raw(b"ole\r\n");
    assert_eq!(halfway.read(), "OK");
    assert_eq!(store.client().run("MGET guarded half"), ["changed", "whole"]);
    assert!([plain, queuing, watching, halfway].iter_mut().all(Client::is_closed));
}

#[test]
fn wait_on_a_new_connection_covers_the_writes_before_it() {
    let store = start(json!({}));
    let status = store.status();
    status.replicas()[0].signal(Signal::STOP);
    store.client().ok("SET key value");
    assert!(store.client().run("WAIT 2 100").integer() < 2);
    status.replicas()[0].signal(Signal::CONT);
    eventually("both replicas confirm", || store.client().run("WAIT 2 100") == 2);
}

#[test]
fn a_client_that_has_not_logged_in_gains_nothing() {
    let store = Store::spawn(json!({"failover": {"timeout": "10s"}}), &[("REPLISTORE_PASSWORD", "secret")]);
    store.healthy();
    let [mut known, mut stranger] = [0; 2].map(|_| store.client());
    known.ok("AUTH secret");
    stranger.run("PING").assert_error("NOAUTH");
    known.call(&["REPLCONF", "replistore-resume", "{}"]).assert_error("NOPERM");

    switch_over(&store);
    assert_eq!(known.run("SET a 1"), "OK");
    stranger.ok("AUTH secret");
    stranger.ok("RESET");
    stranger.run("GET a").assert_error("NOAUTH");
}

#[test]
fn only_the_primary_takes_over_a_session() {
    let store = start(json!({"replicas": 2}));
    let status = store.status();
    let session = json!({
        "db": 0, "resp3": false, "name": [], "library": [[], []], "no_touch": false, "no_evict": false, "watches": false,
    });
    let session = session.to_string();
    let resume = ["REPLCONF", "replistore-resume", session.as_str()];
    assert_eq!(store.operator(status.primary()).call(&resume), "OK");
    store.operator(status.replicas()[0]).call(&resume).assert_error("not the primary");
}

#[test]
fn no_client_stays_stuck_on_the_old_primary() {
    let store = start(json!({}));
    let [mut blocked, mut expiring, mut subscriber] = [0; 3].map(|_| store.client());
    let mut direct = store.status().primary().client();
    blocked.send("BLPOP queue 0");
    expiring.send("BLPOP other 3");
    subscriber.ok("SUBSCRIBE news");
    eventually("two clients block", || direct.info("clients").number("blocked_clients") == 2);

    switch_over(&store);
    assert_eq!(store.client().run("RPUSH queue job"), 1);
    assert_eq!(blocked.read(), ["queue", "job"]);
    assert!(expiring.read().is_nil());
    assert!([blocked, expiring, subscriber, direct].iter_mut().all(Client::is_closed));
}

#[test]
fn where_sentinel_clients_may_resend_a_request_it_is_not_run_for_them() {
    let store = start(json!({"sentinel": {}}));
    let [mut patient, mut other] = [0; 2].map(|_| store.client());
    patient.ok("CLIENT SETINFO LIB-NAME redis-py(django)");
    other.ok("CLIENT SETINFO LIB-NAME go-redis");
    switch_over(&store);
    assert_eq!(patient.run("INCR n"), 1);
    assert!(other.is_closed());
}

#[test]
fn a_replica_that_stops_closes_busy_connections_between_requests() {
    let store = start(json!({}));
    let status = store.status();
    let replica = status.replicas()[0];
    let readers = [replica.ports.data, replica.ports.primary].map(|port| {
        let mut client = Client::connect(port);
        thread::spawn(move || {
            while !has_ended(&mut client) {
                assert!(client.run("GET absent").is_nil());
            }
        })
    });
    replica.signal(Signal::TERM);
    readers.into_iter().for_each(|reader| reader.join().unwrap());
}

#[test]
fn a_primary_whose_disk_fails_hands_over_and_loses_nothing() {
    let store = start(json!({"durability": "Quorum", "storage": {"size": "1Gi"}}));
    let before = store.status();
    let mut client = store.client();
    assert_eq!(client.run("INCR n"), 1);

    let no_room = Rlimit { current: Some(0), maximum: None };
    prlimit(Pid::from_raw(before.primary().pid), Resource::Fsize, no_room).unwrap();
    client.send("INCR n");
    store.wait_for_output("because its disk is failing");
    let after = store.wait("another is promoted", |status| status.writable && status.epoch > before.epoch);
    assert_ne!(after.primary, before.primary);
    assert_eq!(after.member(&before.primary().name).pid, before.primary().pid);
    assert_eq!(store.client().run("INCR n"), 3);
    assert!(client.is_closed());
}
