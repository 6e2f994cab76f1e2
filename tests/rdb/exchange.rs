//! Every type, in every size that has an encoding of its own, goes to each peer and comes back.

use std::fs;

use crate::support::{Client, Kind, Server, assert_same_data, eventually, wait_for_sync};

/// Peers then check every byte of the packed encodings that they load.
const STRICT: &[&str] = &["--sanitize-dump-payload", "yes"];

/// Integers of every width, and strings on both sides of each length at which an encoding changes.
fn elements() -> Vec<String> {
    let integers = (0..63).step_by(3).flat_map(|bits| [1i64 << bits, -(1 << bits) - 1]).chain([0, i64::MIN, i64::MAX]);
    let lengths = [1, 63, 64, 125, 126, 253, 254, 4095, 4096, 16_377, 16_379, 16_383, 16_384, 70_000];
    integers.map(|integer| integer.to_string()).chain(lengths.map(|len| "ab".repeat(len).split_off(len))).collect()
}

fn fill(client: &mut Client) {
    let mut lines = Vec::new();
    let many = (0..700).map(|number| format!("element{number}")).collect();
    let short = elements().into_iter().filter(|element| element.len() < 64).collect();
    let integers = elements().into_iter().filter(|element| element.parse::<i64>().is_ok()).collect();
    for (name, elements) in [("all", elements()), ("short", short), ("integers", integers), ("many", many)] {
        for (index, element) in elements.iter().enumerate() {
            let score = ["-inf", "inf", "0.1", "3", "-1e300"][index % 5];
            let field = if index % 4 == 0 { element } else { "field" };
            lines.extend([
                format!("SET string:{element} {element}"),
                format!("RPUSH list:{name} {element}"),
                format!("SADD set:{name} {element}"),
                format!("HSET hash:{name} {element} {element}"),
                format!("ZADD zset:{name} {score} {element}"),
                format!("XADD stream:{name} {}-{} {field} {element}", (index + 1).pow(6), 5_000 % (index + 1)),
            ]);
        }
    }
    let rest = [
        "PEXPIREAT list:all 4102444800123",
        "XGROUP CREATE stream:many readers 0",
        "XGROUP CREATE stream:many latecomers $",
        "XREADGROUP GROUP readers first COUNT 200 STREAMS stream:many >",
        "XREADGROUP GROUP readers second COUNT 3 STREAMS stream:many >",
        "XCLAIM stream:many readers second 0 64-0 RETRYCOUNT 70000",
        "XDEL stream:many 1-0 4096-0",
        "XADD stream:empty MAXLEN 0 18446744073709551615-7 field value",
    ];
    lines.extend(rest.map(String::from));
    for reply in client.pipeline(lines) {
        assert!(!reply.is_error(), "{reply}");
    }
}

fn expire_fields(client: &mut Client) {
    client.ok("HPEXPIREAT hash:short 4102444800000 FIELDS 2 1 8");
    client.ok("HPEXPIREAT hash:many 4102444800000 FIELDS 1 element1");
    client.ok("HPEXPIREAT hash:many 4202444800999 FIELDS 1 element2");
}

/// Redis and Valkey each encode a string of these lengths in a way that the other refuses.
fn add_contested_lengths(client: &mut Client) {
    for len in [16_378, 2_097_146] {
        client.ok(&format!("XADD stream:contested {len} field {}", "x".repeat(len)));
    }
}

fn load_saved(from: &Server, kind: Kind) -> Server {
    from.client().ok("SAVE");
    let flags = if kind == Kind::Replistore { &[] } else { STRICT };
    Server::of(kind).flags(flags).file("dump.rdb", fs::read(from.dir().join("dump.rdb")).unwrap()).start()
}

fn restore_all(from: &Server, to: &Server) {
    let (mut from, mut to) = (from.client(), to.client());
    for key in from.ok("KEYS *").items() {
        let payload = from.call(&[b"DUMP", key.bytes()]);
        let expiry = from.call(&[b"PEXPIRETIME", key.bytes()]).integer().max(0).to_string();
        assert_eq!(to.call(&[b"RESTORE", key.bytes(), expiry.as_bytes(), payload.bytes(), b"ABSTTL"]), "OK", "{key}");
    }
}

#[test]
fn every_peer_loads_our_files_and_payloads() {
    let ours = Server::start(&[]);
    fill(&mut ours.client());
    for kind in Kind::PEERS {
        let loaded = load_saved(&ours, kind);
        assert_same_data(&ours, &loaded);
        // Reading backwards follows links that reading forwards never uses.
        assert_eq!(loaded.run("XREVRANGE stream:all + -"), ours.run("XREVRANGE stream:all + -"));
        let restored = Server::peer(kind, STRICT);
        restore_all(&ours, &restored);
        assert_same_data(&ours, &restored);
    }
}

#[test]
fn we_load_the_files_and_payloads_of_every_peer() {
    for kind in Kind::PEERS {
        let peer = Server::peer(kind, &[]);
        fill(&mut peer.client());
        add_contested_lengths(&mut peer.client());
        if kind != Kind::Redis7 {
            expire_fields(&mut peer.client());
        }
        assert_same_data(&peer, &load_saved(&peer, Kind::Replistore));
        let restored = Server::start(&[]);
        restore_all(&peer, &restored);
        assert_same_data(&peer, &restored);
    }
}

#[test]
fn each_replica_gets_its_own_encoding_of_contested_lengths() {
    let ours = Server::start(&[]);
    add_contested_lengths(&mut ours.client());
    for kind in Kind::PEERS {
        let replica = Server::of(kind).flags(STRICT).replica_of(ours.port()).start();
        wait_for_sync(&ours, &replica);
        assert_same_data(&ours, &replica);
    }
}

#[test]
fn field_expiry_reaches_the_peers_that_have_it_and_is_never_dropped() {
    let ours = Server::start(&[]);
    fill(&mut ours.client());
    expire_fields(&mut ours.client());
    for kind in [Kind::Redis8, Kind::Valkey9] {
        let replica = Server::of(kind).replica_of(ours.port()).start();
        wait_for_sync(&ours, &replica);
        assert_same_data(&ours, &replica);
    }
    let too_old = Server::of(Kind::Redis7).replica_of(ours.port()).start();
    eventually("the primary says why it cannot feed Redis 7.0", || {
        ours.log().contains("hash fields have expiry times")
    });
    assert_eq!(too_old.info("replication").text("master_link_status"), "down");
}
