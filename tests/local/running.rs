//! A store with nothing wrong, and the runner itself.

use std::net::TcpStream;

use serde_json::json;

use crate::store::{Store, fill};
use crate::support::{Client, Signal, eventually, eventually_eq};

#[test]
fn every_member_leads_to_the_primary_and_replicas_serve_reads() {
    let store = Store::start(json!({}));
    let status = store.status();
    fill(&mut store.client(), 10, 2);
    store.wait_for_output(&format!("db is ready at {}", status.address));

    for replica in status.replicas() {
        assert_eq!(replica.client().run("GET key:7"), "7");
        replica.client().run("SET key:7 x").assert_error("READONLY");
    }
    for member in &status.members {
        assert_eq!(Client::connect(member.ports.primary).run(&format!("SET by {}", member.name)), "OK");
        assert_eq!(status.primary().client().run("GET by"), member.name);
    }
}

#[test]
fn a_silent_client_is_probed_whichever_member_it_reached() {
    let store = Store::start(json!({"replicas": 2}));
    for member in &store.status().members {
        let mut client = Client::connect(member.ports.primary);
        client.ok("PING");
        let own_port = client.stream().get_ref().local_addr().unwrap().port();
        let [local, remote] = [member.ports.primary, own_port].map(|port| format!(":{port:04X}"));
        eventually("the member's socket has a keepalive timer", || {
            std::fs::read_to_string("/proc/net/tcp").unwrap().lines().any(|line| {
                let fields: Vec<&str> = line.split_whitespace().collect();
                fields[1].ends_with(&local) && fields[2].ends_with(&remote) && fields[5].starts_with("02:")
            })
        });
    }
}

#[test]
fn probes_and_metrics_tell_each_members_state() {
    let store = Store::start(json!({"replicas": 2}));
    let status = store.status();
    fill(&mut store.client(), 3, 1);

    for member in &status.members {
        assert!(member.get("/livez").starts_with("HTTP/1.1 200"));
        assert!(member.get("/readyz").starts_with("HTTP/1.1 200"));
        assert!(member.get("/other").starts_with("HTTP/1.1 404"));
        let primary = format!("\nreplistore_primary {}\n", u8::from(member.state == "Primary"));
        for line in [&primary, "\nreplistore_keys 3\n", "\n# TYPE replistore_commands_total counter\n"] {
            eventually(&format!("the metrics have {line:?}"), || member.get("/metrics").contains(line));
        }
    }
}

#[test]
fn writes_stop_without_enough_replicas_and_reads_go_on() {
    let store = Store::start(json!({"minReplicasMaxLag": "1s", "failover": {"timeout": "2s"}}));
    let status = store.status();
    let (mut client, mut queued) = (store.client(), store.client());
    fill(&mut client, 1, 2);
    queued.pipeline(["MULTI", "SET key:0 changed"]);

    status.replicas().iter().for_each(|replica| replica.signal(Signal::STOP));
    store.wait("the status says why", |status| status.reason.as_deref() == Some("NotEnoughReplicas"));
    client.run("SET key:0 changed").assert_error("NOREPLICAS");
    client.call(&["EVAL", "return redis.call('SET', 'key:0', 'changed')", "0"]).assert_error("NOREPLICAS");
    queued.run("EXEC").assert_error("NOREPLICAS");
    assert_eq!(client.run("GET key:0"), "0");

    status.replicas().iter().for_each(|replica| replica.signal(Signal::CONT));
    eventually_eq(|| status.primary().client().run("SET key:0 again"), "OK");
}

#[test]
fn a_store_with_storage_finds_its_data_on_the_next_run() {
    let mut store = Store::start(json!({"storage": {"size": "1Gi"}}));
    let first = store.status();
    fill(&mut store.client(), 100, 0);
    store.signal(Signal::INT);
    assert!(store.wait_for_exit().success());

    store.edit(json!({"replicas": 2}));
    store.run_again();
    store.wait_for_output("db-2, which may hold the newest data");
    let waiting = store.status();
    assert!(waiting.members[0].get("/readyz").starts_with("HTTP/1.1 503"));
    waiting.members[0].client().run("SET key:0 changed").assert_error("READONLY");

    store.edit(json!({"replicas": 3}));
    store.healthy_after(&first);
    assert_eq!(store.client().run("DBSIZE"), 100);
    store.assert_members_agree();
}

#[test]
fn members_do_not_outlive_a_killed_runner() {
    let mut store = Store::start(json!({"replicas": 2}));
    let status = store.status();
    store.signal(Signal::KILL);
    store.wait_for_exit();
    for member in &status.members {
        eventually("the member exits", || TcpStream::connect(("127.0.0.1", member.ports.data)).is_err());
    }
}

#[test]
fn a_bad_manifest_is_refused_with_its_reason() {
    let mut refused = Store::spawn(json!({"replicas": 2, "minReplicasToWrite": 2}), &[]);
    assert!(!refused.wait_for_exit().success());
    assert!(refused.output().contains("minReplicasToWrite"), "{}", refused.output());

    let store = Store::start(json!({"replicas": 1}));
    store.edit(json!({"durability": "Quorum"}));
    store.wait_for_output("is not applied");
    assert_eq!(store.client().run("SET still running"), "OK");
}

#[test]
fn the_users_own_files_in_the_folder_are_left_alone() {
    let mut store = Store::start(json!({"replicas": 1}));
    let own = store.dir().join("secrets/own");
    std::fs::create_dir_all(own.parent().unwrap()).unwrap();
    std::fs::write(&own, "kept").unwrap();
    store.signal(Signal::INT);
    store.wait_for_exit();
    assert!(own.exists() && !store.dir().join(".replistore-secrets").exists());
}

#[test]
fn neither_a_member_that_cannot_start_nor_an_unwritable_status_ends_the_others() {
    let store = Store::start(json!({}));
    let status = store.status();
    let (mut client, replica) = (status.primary().client(), status.replicas()[0]);
    client.ok("SET key value");
    std::fs::create_dir(store.dir().join("status.json.new")).unwrap();
    std::fs::write(store.dir().join(&replica.name).join("dump.rdb"), "not a snapshot").unwrap();
    replica.signal(Signal::KILL);
    store.wait_for_output("trying again in");
    assert!(store.output().contains("cannot write"));
    assert_eq!(client.run("GET key"), "value");
}

#[test]
fn a_member_that_cannot_start_gets_the_corrected_configuration() {
    let store = Store::start(json!({"storage": {"size": "1Gi"}}));
    store.client().pipeline(["SELECT 9", "SET key value", "WAIT 2 0"]);
    store.edit(json!({"config": {"databases": 2}}));
    store.wait_for_output("trying again in");
    store.edit(json!({"config": {"databases": 12}}));
    eventually("the store is whole again", || store.output().matches("is ready at").count() > 1);
}
