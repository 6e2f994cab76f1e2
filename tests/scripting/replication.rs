//! Scripts and functions across replicas, failovers and restarts.

use crate::support::{Kind, Server, assert_same_data, wait_for_sync};
use crate::{eval, library};

fn replica_of(kind: Kind, primary: &Server) -> Server {
    let replica = Server::of(kind).replica_of(primary.port()).start();
    wait_for_sync(primary, &replica);
    replica
}

/// Defines a function, a loaded script and an evaluated script that all return `name`; gives the calls that run them.
fn define(server: &Server, name: &str) -> [String; 3] {
    let mut client = server.client();
    let (loaded, evaluated) = (format!("return '{name}'"), format!("return ('{name}')"));
    assert_eq!(client.call(&["FUNCTION", "LOAD", &library(name, &loaded)]), name);
    let sha = client.call(&["SCRIPT", "LOAD", &loaded]).text();
    assert_eq!(eval(&mut client, &evaluated), name);
    [
        format!("FCALL {name} 0"),
        format!("EVALSHA {sha} 0"),
        format!("EVALSHA {} 0", sha1_smol::Sha1::from(evaluated).digest()),
    ]
}

#[test]
fn scripts_and_functions_survive_a_failover() {
    let primary = Server::start(&[]);
    let before = define(&primary, "in_snapshot");
    let replica = replica_of(Kind::Replistore, &primary);
    let after = define(&primary, "in_stream");
    wait_for_sync(&primary, &replica);
    assert_eq!(replica.run("REPLICAOF NO ONE"), "OK");
    before.iter().for_each(|call| assert_eq!(replica.run(call), "in_snapshot"));
    after.iter().for_each(|call| assert_eq!(replica.run(call), "in_stream"));
}

#[test]
fn real_replicas_understand_the_stream() {
    for kind in Kind::PEERS {
        let primary = Server::start(&[]);
        let [old_function, ..] = define(&primary, "old");
        let replica = replica_of(kind, &primary);
        let calls = define(&primary, "new");
        let source = "redis.call('sadd', 's', 1, 2, 3) redis.call('spop', 's') redis.call('select', 2) \
                      redis.call('set', 'k', math.random(), 'ex', 1000) error('late')";
        eval(&mut primary.client(), source).assert_error("late");
        wait_for_sync(&primary, &replica);
        assert_same_data(&primary, &replica);
        assert_eq!(replica.info("stats").number("unexpected_error_replies"), 0);
        assert_eq!(replica.run("REPLICAOF NO ONE"), "OK");
        assert_eq!(replica.run(&old_function), "old");
        calls.iter().for_each(|call| assert_eq!(replica.run(call), "new"));
    }
}

#[test]
fn a_real_primary_replaces_our_functions() {
    for kind in Kind::PEERS {
        let (primary, replica) = (Server::peer(kind, &[]), Server::start(&[]));
        let [own, ..] = define(&replica, "own");
        let [old, ..] = define(&primary, "old");
        assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port())), "OK");
        wait_for_sync(&primary, &replica);
        let [new, ..] = define(&primary, "new");
        wait_for_sync(&primary, &replica);
        replica.run(&new).assert_error("READONLY");
        assert_eq!(replica.run("REPLICAOF NO ONE"), "OK");
        assert_eq!((replica.run(&old).text(), replica.run(&new).text()), ("old".into(), "new".into()));
        replica.run(&own).assert_error("Function not found");
    }
}

#[test]
fn removals_reach_replicas() {
    let primary = Server::start(&[]);
    let replica = replica_of(Kind::Replistore, &primary);
    let [function, script, _] = define(&primary, "gone");
    primary.client().pipeline(["FUNCTION DELETE gone", "SCRIPT FLUSH"]);
    wait_for_sync(&primary, &replica);
    replica.run(&function).assert_error("Function not found");
    replica.run(&script).assert_error("NOSCRIPT");
}

#[test]
fn a_script_on_a_replica_reads_but_adds_nothing_to_the_stream() {
    let primary = Server::start(&[]);
    let replica = replica_of(Kind::Replistore, &primary);
    let mut client = replica.client();
    assert!(eval(&mut client, "return redis.call('get', 'k')").is_nil());
    client.call(&["SCRIPT", "LOAD", "return 1"]);
    eval(&mut client, "return redis.call('set', 'k', 1)").assert_error("READONLY");
    primary.run("SET k v");
    wait_for_sync(&primary, &replica);
    assert_eq!(eval(&mut client, "return redis.call('get', 'k')"), "v");
    assert_eq!(primary.info("stats").number("sync_full"), 1);
}

#[test]
fn functions_and_scripts_survive_a_restart() {
    let mut server = Server::start(&[]);
    let calls = define(&server, "saved");
    assert_eq!(server.run("SAVE"), "OK");
    server.kill();
    server.restart();
    calls.iter().for_each(|call| assert_eq!(server.run(call), "saved"));

    let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let [function, ..] = define(&server, "logged");
    server.kill();
    server.restart();
    assert_eq!(server.run(&function), "logged");
}
