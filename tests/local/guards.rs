//! The application's password changes no role and no setting that a promise rests on.

use std::fs;

use serde_json::json;

use crate::store::Store;
use crate::support::{Client, Kind, Server, Signal, eventually, eventually_eq};

const PASSWORD: &str = "two \"words\"\n";

#[test]
fn the_application_cannot_take_over() {
    let store = Store::spawn(json!({"replicas": 2}), &[("REPLISTORE_PASSWORD", PASSWORD)]);
    let status = store.healthy();
    let operator_secret = fs::read_to_string(store.dir().join(".replistore-secrets/operator")).unwrap();
    for member in &status.members {
        let mut client = member.client();
        client.run("GET key").assert_error("NOAUTH");
        client.call(&["AUTH", "replistore-operator", PASSWORD]).assert_error("WRONGPASS");
        client.call(&["AUTH", "replistore-replication", &operator_secret]).assert_error("WRONGPASS");

        assert_eq!(client.call(&["AUTH", "replistore-operator", &operator_secret]), "OK");
        assert_eq!(client.run("CONFIG SET appendfsync always"), "OK");

        assert_eq!(client.call(&["AUTH", PASSWORD]), "OK");
        for line in [
            "REPLICAOF NO ONE",
            "SLAVEOF NO ONE",
            "FAILOVER",
            "SHUTDOWN NOSAVE",
            "CONFIG SET maxmemory 0 MIN-REPLICAS-TO-WRITE 0",
            "CONFIG SET slave-read-only no",
            "CONFIG SET appendfsync no",
            "CONFIG SET requirepass mine",
            "ACL SETUSER intruder on nopass +@all",
        ] {
            client.run(line).assert_error("NOPERM");
        }
        assert_eq!(client.run("CONFIG SET maxmemory-policy allkeys-lru"), "OK");
    }
}

#[test]
fn the_control_port_needs_the_stores_own_secrets() {
    let store = Store::start(json!({"replicas": 1}));
    let port = store.status().primary().ports.control;
    for (first, complaint) in [("PING", "control port"), ("ASK {}", "control port"), ("CHALLENGE 99", "protocol 1")] {
        let mut client = Client::connect(port);
        client.run(first).assert_error(complaint);
        assert!(client.is_closed());
    }
    let mut client = Client::connect(port);
    client.ok("CHALLENGE 1");
    client.run("PROVE operator 00").assert_error("not this store's operator secret");
    assert!(client.is_closed());
    assert_eq!(store.client().run("SET still serving"), "OK");
}

#[test]
fn an_outside_replica_confirms_no_write() {
    let store = Store::start(json!({"replicas": 2, "durability": "Quorum"}));
    let status = store.status();
    let (primary, replica) = (status.primary(), status.replicas()[0]);
    let run_id = replica.client().info("server").text("run_id");

    let mut outsider = primary.client();
    outsider.ok(&format!("REPLCONF replistore-run {run_id}"));
    assert!(outsider.run("PSYNC ? -1").text().starts_with("FULLRESYNC"));
    outsider.send("REPLCONF ACK 1000000");
    let mut client = primary.client();
    replica.signal(Signal::STOP);
    client.send("SET unconfirmed write");
    outsider.send("REPLCONF ACK 1000000");
    // The write is refused, or made and never acknowledged.
    assert!(client.try_read().ok().is_none_or(|reply| reply.is_error()));
}

#[test]
fn the_replication_secret_can_change_under_a_running_store() {
    let store = Store::start(json!({"replicas": 2}));
    let status = store.status();
    let (draft, secret) = (store.dir().join("draft"), store.dir().join(".replistore-secrets/replication"));
    fs::write(&draft, "a new secret\n").unwrap();
    fs::rename(draft, secret).unwrap();

    assert_eq!(store.operator(status.replicas()[0]).run("CLIENT KILL TYPE master"), 1);
    assert_eq!(store.client().run("SET after change"), "OK");
    eventually_eq(|| status.replicas()[0].client().run("GET after"), "change");
}

#[test]
fn wait_counts_no_outside_replica() {
    let store = Store::start(json!({"replicas": 1}));
    let outsider = Server::of(Kind::Replistore).replica_of(store.port()).start();
    let mut client = store.client();
    client.ok("SET key value");
    eventually("the outsider has acknowledged it", || {
        let (info, offset) = (client.info("replication"), outsider.info("replication").number("master_repl_offset"));
        offset > 0 && info.get("slave0").is_some_and(|line| line.contains(&format!("offset={offset},")))
    });
    assert_eq!(client.run("WAIT 1 100"), 0);
}
