//! Starting in a folder that a real Redis or Valkey wrote.

use std::fs;

use crate::support::{Digest, Kind, Server, encode};
use crate::{LOGGED, compact, edit, wait_for_disk, write_every_type};

fn ours_in(peer: &Server, flags: &[&str]) -> Server {
    Server::of(Kind::Replistore).flags(&["--dir", peer.dir().to_str().unwrap()]).flags(flags).stopped()
}

/// A stopped peer with a base and an incremental file, and its data.
fn peer_with_aof(kind: Kind, flags: &[&str]) -> (Server, Digest) {
    let mut peer = Server::of(kind).flags(&LOGGED).flags(flags).start();
    write_every_type(&peer);
    peer.client().pipeline(["XGROUP CREATE stream group 0", "XREADGROUP GROUP group reader STREAMS stream >"]);
    compact(&peer);
    write_every_type(&peer);
    let data = Digest::of(&peer);
    peer.stop();
    (peer, data)
}

/// Checks that the data is there, and that it stays there with later writes.
fn assert_takes_over(mut server: Server, data: &Digest) {
    server.restart();
    Digest::of(&server).assert_same(data);
    write_every_type(&server);
    let later = Digest::of(&server);
    server.restart();
    Digest::of(&server).assert_same(&later);
}

#[test]
fn a_peers_snapshot_is_loaded_even_with_the_log_on() {
    for kind in Kind::PEERS {
        let peer = Server::peer(kind, &[]);
        write_every_type(&peer);
        peer.client().ok("SAVE");
        assert_takes_over(ours_in(&peer, &LOGGED), &Digest::of(&peer));
    }
}

#[test]
fn a_peers_append_only_files_are_loaded() {
    for kind in Kind::PEERS {
        for flags in [&[][..], &["--aof-use-rdb-preamble", "no", "--aof-timestamp-enabled", "yes"]] {
            let (peer, data) = peer_with_aof(kind, flags);
            let mut with_log_off = ours_in(&peer, &[]);
            with_log_off.restart();
            Digest::of(&with_log_off).assert_same(&data);
            with_log_off.stop();
            assert_takes_over(ours_in(&peer, &LOGGED), &data);
        }
    }
}

#[test]
fn the_single_file_of_earlier_versions_is_loaded() {
    for (preamble, base) in [("yes", "appendonly.aof.2.base.rdb"), ("no", "appendonly.aof.2.base.aof")] {
        let (peer, data) = peer_with_aof(Kind::Redis7, &["--aof-use-rdb-preamble", preamble]);
        let read = |name| fs::read(peer.dir().join("appendonlydir").join(name)).unwrap();
        let single = [read(base), read("appendonly.aof.2.incr.aof")].concat();
        assert_takes_over(Server::of(Kind::Replistore).flags(&LOGGED).file("appendonly.aof", single).stopped(), &data);
    }
}

#[test]
fn a_torn_transaction_is_dropped_and_damage_is_refused() {
    let set = encode(&["SET", "key", "1"]);
    let with = |tail: &[Vec<u8>]| {
        let content = [set.clone(), tail.concat()].concat();
        Server::of(Kind::Replistore).flags(&LOGGED).file("appendonly.aof", content)
    };
    let torn = [encode(&["MULTI"]), encode(&["INCR", "key"])];
    let server = with(&torn).start();
    assert_eq!(server.run("GET key"), "1");
    assert!(server.log().contains(&format!("appendonly.aof has a torn tail at byte {}", set.len())));
    assert!(with(&torn).flags(&["--aof-load-truncated", "no"]).stopped().fail_to_start().contains("torn tail"));

    for (bad, reason) in [(b"garbage\r\n".to_vec(), "expected '*'"), (encode(&["JSON.SET", "key"]), "JSON.SET")] {
        let output = with(&[bad, set.clone()]).stopped().fail_to_start();
        assert!(output.contains("appendonly.aof") && output.contains(&format!("at byte {}", set.len())), "{output}");
        assert!(output.to_lowercase().contains(&reason.to_lowercase()), "{output}");
    }
}

#[test]
fn only_the_last_file_may_be_torn() {
    let (peer, _) = peer_with_aof(Kind::Redis7, &["--aof-use-rdb-preamble", "no"]);
    edit(&peer.dir().join("appendonlydir/appendonly.aof.2.base.aof"), |bytes| bytes.truncate(bytes.len() - 3));
    assert!(ours_in(&peer, &LOGGED).fail_to_start().contains("appendonly.aof.2.base.aof is damaged at byte"));
}

#[test]
fn going_back_to_redis_works_and_its_later_writes_are_not_ignored() {
    let (mut peer, data) = peer_with_aof(Kind::Redis7, &[]);
    let mut ours = ours_in(&peer, &LOGGED);
    ours.restart();
    wait_for_disk(&ours);
    ours.stop();
    peer.restart();
    Digest::of(&peer).assert_same(&data);
    peer.run("SET later 1");
    peer.stop();
    let output = ours.fail_to_start();
    assert!(output.contains("have changed since"), "{output}");
}

#[test]
fn redis_files_that_were_left_behind_do_not_replace_later_data() {
    let (peer, _) = peer_with_aof(Kind::Redis7, &[]);
    let mut server = ours_in(&peer, &LOGGED);
    server.restart();
    server.client().pipeline(["SET text later", "SAVE"]);
    server.stop();
    fs::remove_dir_all(crate::log_folder(&peer)).unwrap();
    assert!(server.fail_to_start().contains("dump.rdb was saved after"));
    fs::remove_dir_all(peer.dir().join("appendonlydir")).unwrap();
    server.restart();
    assert_eq!(server.run("GET text"), "later");
}
