//! Faults that users of other servers have met.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};

use crate::*;

const SMALL_BUFFERS: &[&str] = &["--repl-backlog-size", "256kb", "--client-output-buffer-limit", "replica 1mb 0 0"];

/// A replica whose full sync has stalled near its start.
fn stalled_replica(primary: &Server) -> (Proxy, Server) {
    let proxy = Proxy::to(primary.port());
    proxy.pause_after(100_000);
    let replica = replica_of(proxy.port(), &[]);
    eventually("the transfer stalls", || proxy.is_paused());
    (proxy, replica)
}

#[test]
fn writes_far_beyond_the_buffers_during_a_slow_sync_cost_neither_memory_nor_a_second_sync() {
    let primary = Server::start(SMALL_BUFFERS);
    fill(&primary, "key", 20_000, 2000);
    let idle = number(&primary, "used_memory");
    let (proxy, replica) = stalled_replica(&primary);
    (1..=2).for_each(|round| fill(&primary, "key", 20_000, 2000 - round));
    eventually("the buffers are on disk", || number(&primary, "used_memory") < idle + 16_000_000);
    assert!(number(&primary, "repl_spilled_bytes") > 70_000_000);
    proxy.resume();
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (1, 0));
}

#[test]
fn a_replica_that_vanishes_midway_frees_its_snapshot() {
    let primary = Server::start(SMALL_BUFFERS);
    fill(&primary, "key", 20_000, 2000);
    let idle = number(&primary, "used_memory");
    primary.client().ok(&format!("CONFIG SET maxmemory {}", idle * 10 / 7));
    let (proxy, _replica) = stalled_replica(&primary);
    fill(&primary, "key", 10_000, 1999);
    eventually("the buffers are on disk", || number(&primary, "used_memory") < idle * 10 / 7);
    proxy.cut();
    eventually("the memory is back", || number(&primary, "used_memory") < idle + 2_000_000);
    assert_converges(&primary, &replica_of(primary.port(), &[]));
}

#[test]
fn growth_and_appends_during_a_stalled_snapshot_are_applied_once() {
    let primary = Server::start(&[]);
    let mut client = primary.client();
    let mut append = |round: usize| {
        client.pipeline(
            (0..3000).flat_map(|id| [format!("RPUSH list{} {round}:{id}", id % 300), format!("RPUSH long {id}")]),
        );
    };
    fill(&primary, "key", 10_000, 3000);
    append(0);
    let (proxy, replica) = stalled_replica(&primary);
    fill(&primary, "new", 20_000, 1);
    append(1);
    proxy.resume();
    append(2);
    assert_converges(&primary, &replica);
    assert_eq!((replica.run("LLEN long").integer(), syncs(&primary)), (9000, (1, 0)));
}

#[test]
fn a_stalled_replica_keeps_no_other_from_syncing() {
    let primary = Server::start(&[]);
    fill(&primary, "key", 10_000, 3000);
    let (proxy, stalled) = stalled_replica(&primary);
    assert_converges(&primary, &replica_of(primary.port(), &[]));
    proxy.resume();
    assert_converges(&primary, &stalled);
}

#[test]
fn a_link_cut_inside_a_value_or_a_transaction_leaves_whole_units() {
    let large = format!("SET large {}", "x".repeat(1_000_000));
    let long: Vec<String> =
        ["MULTI".into()].into_iter().chain((0..200).map(|id| format!("INCR n{id}"))).chain(["EXEC".into()]).collect();
    for (commands, cut_after) in [(vec![large], 500_000), (long, 3000)] {
        let (primary, proxy, replica) = proxied_pair(&["--repl-ping-replica-period", "3600"], &[]);
        primary.run("SET before 1");
        wait_for_sync(&primary, &replica);
        let (offset, digest) = (number(&primary, "master_repl_offset"), Digest::of(&primary));
        let promoted = replica_of(replica.port(), &[]);
        wait_for_sync(&replica, &promoted);
        proxy.cut_after(cut_after);
        primary.client().pipeline(&commands);
        eventually_eq(|| field(&replica, "master_link_status"), "down");

        promoted.run("REPLICAOF NO ONE");
        assert_eq!([&replica, &promoted].map(|server| number(server, "master_repl_offset")), [offset; 2]);
        [&replica, &promoted].iter().for_each(|server| Digest::of(server).assert_same(&digest));
        proxy.resume();
        assert_converges(&primary, &replica);
        assert_eq!(syncs(&primary), (1, 1));

        proxy.cut_after(cut_after);
        let digest = Digest::of(&primary);
        primary.client().pipeline(&commands);
        eventually_eq(|| field(&replica, "master_link_status"), "down");
        replica.run("REPLICAOF NO ONE");
        Digest::of(&replica).assert_same(&digest);
    }
}

#[test]
fn a_key_that_expires_while_the_link_is_paused_is_hidden_and_stays_gone() {
    let (primary, proxy, replica) = proxied_pair(&["--repl-ping-replica-period", "3600"], &[]);
    let set = encode(&["SELECT", "0"]).len() + encode(&["SET", "brief", "x", "PXAT", "1234567890123"]).len();
    proxy.pause_after(set as u64);
    primary.run("SET brief x PX 100");
    eventually_eq(|| replica.run("DBSIZE"), 1);
    eventually_eq(|| primary.run("DBSIZE"), 0);
    assert!(replica.run("GET brief").is_nil() && replica.run("KEYS *").items().is_empty());
    assert_eq!([replica.run("TTL brief"), replica.run("DBSIZE")], [-2, 1]);
    replica.run("REPLICAOF NO ONE");
    assert!(replica.run("GET brief").is_nil());
    assert_eq!(replica.run("DBSIZE"), 0);
}

#[test]
fn with_the_replicas_gone_no_kind_of_write_gets_through() {
    let (primary, mut replica) = pair(&["--min-replicas-to-write", "1"], &[]);
    let (mut queued, mut client) = (primary.client(), primary.client());
    queued.pipeline(["SET a 1", "MULTI", "INCR a"]);
    replica.kill();
    eventually_eq(|| number(&primary, "connected_slaves"), 0);
    client.run("INCR a").assert_error("NOREPLICAS");
    client.call(&["EVAL", "return redis.call('incr', 'a')", "0"]).assert_error("NOREPLICAS");
    queued.run("EXEC").assert_error("EXECABORT Transaction discarded because of: NOREPLICAS");
    assert_eq!(client.run("GET a"), "1");
}

/// Answers one replica's handshake, and returns the connection with its `PSYNC`.
fn play_primary(listener: &TcpListener) -> (TcpStream, Reply) {
    let mut connection = BufReader::new(listener.accept().unwrap().0);
    loop {
        let request = Reply::read(&mut connection).unwrap();
        if request.items()[0] == "PSYNC" {
            return (connection.into_inner(), request);
        }
        connection.get_mut().write_all(b"+OK\r\n").unwrap();
    }
}

fn snapshot_with_one_key() -> Vec<u8> {
    let source = Server::start(&[]);
    source.client().pipeline(["SET theirs 1", "SAVE"]);
    std::fs::read(source.dir().join("dump.rdb")).unwrap()
}

fn full_sync(snapshot: &[u8]) -> Vec<u8> {
    [format!("+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), snapshot.len()).as_bytes(), snapshot].concat()
}

#[test]
fn a_snapshot_that_cannot_be_loaded_leaves_the_old_data_and_a_reason() {
    let good = snapshot_with_one_key();
    let mut flipped = good.clone();
    *flipped.last_mut().unwrap() ^= 1;
    let future = [b"REDIS0077", &good[9..]].concat();
    for (snapshot, reason) in
        [(future, "version"), (good[..good.len() - 12].to_vec(), "truncated"), (flipped, "checksum")]
    {
        for mode in ["disabled", "swapdb"] {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let replica = Server::start(&["--repl-diskless-load", mode]);
            replica.run("SET mine 1");
            replica.run(&format!("REPLICAOF 127.0.0.1 {}", listener.local_addr().unwrap().port()));
            let (mut connection, _) = play_primary(&listener);
            connection.write_all(&full_sync(&snapshot)).unwrap();
            replica.wait_for_log("its snapshot cannot be loaded");
            assert!(field(&replica, "master_link_last_error").contains(reason), "{}", replica.log());
            assert_eq!(replica.run("KEYS *"), ["mine"]);
        }
    }
}

#[test]
fn a_command_that_cannot_be_applied_breaks_the_link_and_forces_a_full_sync() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = replica_of(listener.local_addr().unwrap().port(), &[]);
    let (mut connection, _) = play_primary(&listener);
    let stream = [encode(&["SET", "a", "1"]), encode(&["NOVEL", "private-value"]), encode(&["SET", "b", "1"])];
    connection.write_all(&[full_sync(&snapshot_with_one_key()), stream.concat()].concat()).unwrap();
    assert_eq!(play_primary(&listener).1, ["PSYNC", "?", "-1"]);
    assert!(replica.log().contains("NOVEL failed") && !replica.log().contains("private-value"));
    assert_eq!(replica.run("EXISTS theirs a b"), 2);
}

#[test]
fn a_replica_with_no_room_for_two_copies_drops_the_old_one() {
    let (primary, replica) = (Server::start(&[]), Server::start(&["--repl-diskless-load", "swapdb"]));
    fill(&primary, "new", 5000, 2000);
    fill(&replica, "old", 5000, 2000);
    replica.client().ok(&format!("CONFIG SET maxmemory {}", number(&replica, "used_memory") + 3_000_000));
    let proxy = Proxy::to(primary.port());
    proxy.pause_after(7_000_000);
    replica.run(&format!("REPLICAOF 127.0.0.1 {}", proxy.port()));
    replica.wait_for_log("dropping the old data");
    replica.run("GET old1").assert_error("LOADING");
    proxy.resume();
    assert_converges(&primary, &replica);
}

#[test]
fn a_replica_that_cannot_hold_the_data_is_refused_in_a_way_that_makes_it_back_off() {
    let primary = Server::start(&[]);
    primary.client().pipeline(["HSET hash field value", "HEXPIRE hash 1000 FIELDS 1 field"]);
    let replica = Server::of(Kind::Redis7).replica_of(primary.port()).start();
    replica.wait_for_log("-NOMASTERLINK cannot sync: some hash fields have expiry times");
    assert!(!replica.log().contains("Retrying with SYNC"));
}
