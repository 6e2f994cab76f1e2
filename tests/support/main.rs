//! Tests of the test tools, against the real peers: a digest that missed a difference would hide every other failure.

#[path = "mod.rs"]
mod support;

use support::{Client, Digest, Kind, Proxy, Reply, Server, assert_same_data, eventually, wait_for_sync};

const EVERY_TYPE: [&str; 9] = [
    "SET string value PXAT 99999999999999",
    "RPUSH list a b c",
    "SADD set a b c",
    "HSET hash a 1 b 2",
    "ZADD sorted 0.1 a 1e30 b",
    "XADD stream 1-1 a 1",
    "XADD stream 2-1 b 2",
    "XGROUP CREATE stream group 0",
    "XREADGROUP GROUP group reader COUNT 1 STREAMS stream >",
];

fn filled(kind: Kind) -> Server {
    let server = Server::peer(kind, &[]);
    assert!(!server.client().pipeline(EVERY_TYPE).iter().any(Reply::is_error));
    server
}

#[test]
fn the_same_data_has_the_same_digest_in_every_peer() {
    let primary = filled(Kind::Redis7);
    assert_eq!(Digest::of(&primary).key_count(), 6);
    for kind in Kind::PEERS {
        let replica = Server::of(kind).replica_of(primary.port()).start();
        wait_for_sync(&primary, &replica);
        assert_same_data(&primary, &replica);
    }
}

#[test]
fn every_change_changes_the_digest() {
    let server = filled(Kind::Redis8);
    let mut client = server.client();
    let mut before = Digest::of(&server);
    let mut assert_changed = |change: &str| {
        let after = Digest::of(&server);
        assert_ne!(before, after, "{change}");
        before = after;
    };
    for change in [
        "APPEND string s",
        "PEXPIREAT string 99999999999998",
        "LMOVE list list LEFT RIGHT",
        "SREM set a",
        "HSET hash a 2",
        "HPEXPIRE hash 1000000 FIELDS 1 a",
        "ZINCRBY sorted 1 a",
        "XDEL stream 2-1",
        "XGROUP CREATECONSUMER stream group other",
        "XACK stream group 1-1",
        "MOVE set 3",
    ] {
        client.ok(change);
        assert_changed(change);
    }
    client.call(&["FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('f', function() end)"]);
    assert_changed("FUNCTION LOAD");
}

#[test]
fn replies_parse_in_both_protocols() {
    let server = filled(Kind::Redis7);
    let (mut two, mut three) = (server.client(), server.client().resp3());
    assert_eq!(two.run("HGETALL hash"), ["a", "1", "b", "2"]);
    assert_eq!(two.run("HGETALL hash").pairs(), three.run("HGETALL hash").pairs());
    assert_eq!(three.run("ZSCORE sorted missing"), Reply::Nil);
    assert_eq!(three.run("SMISMEMBER set a z"), [1, 0]);
    assert_eq!(two.call(&[b"ECHO".as_slice(), b"\0\r\n\xff"]), b"\0\r\n\xff".as_slice());
    three.run("INCR list").assert_error("WRONGTYPE");
}

#[test]
fn the_proxy_stops_at_the_exact_byte() {
    let server = Server::peer(Kind::Redis7, &[]);
    let proxy = Proxy::to(server.port());
    let mut client = Client::connect(proxy.port());
    proxy.pause_after(3);
    client.send("PING");
    eventually("the link pauses", || proxy.is_paused());
    assert_eq!(proxy.forwarded(), 3);
    proxy.resume();
    assert_eq!(client.read(), "PONG");

    proxy.cut_after(9);
    assert_eq!(client.run("PING"), "PONG");
    assert!(client.try_run("PING").is_err());
    assert_eq!(proxy.forwarded(), 16);
    assert!(Client::connect(proxy.port()).try_run("PING").is_err());
    proxy.resume();
    assert_eq!(Client::connect(proxy.port()).run("PING"), "PONG");
}
