//! What goes into the stream, and how histories and chains carry it.

use crate::*;

#[test]
fn a_full_sync_brings_every_database_and_the_stream_follows() {
    let primary = Server::start(&[]);
    fill(&primary, "key", 5000, 50);
    let mut client = primary.client();
    client.pipeline(["SELECT 9", "SET other 1 EX 1000", "RPUSH list a b"]);
    let replica = replica_of(primary.port(), &[]);
    wait_for_sync(&primary, &replica);
    client.pipeline(["INCR other", "SELECT 3", "SETEX third 1000 x", "SWAPDB 3 4"]);
    assert_converges(&primary, &replica);
    assert_eq!(field(&replica, "master_replid"), field(&primary, "master_replid"));
    replica.run("SET a b").assert_error("READONLY");
}

#[test]
fn the_offset_grows_with_no_replica_and_holds_no_memory() {
    let primary = Server::start(&[]);
    primary.run("SET a b");
    assert_eq!(
        number(&primary, "master_repl_offset"),
        (encode(&["SELECT", "0"]).len() + encode(&["SET", "a", "b"]).len()) as i64
    );
    assert_eq!(number(&primary, "repl_backlog_active"), 0);
}

#[test]
fn effects_are_deterministic_and_grouped() {
    let primary = Server::start(&["--repl-ping-replica-period", "3600"]);
    let (mut stream, _) = tap(&primary, &[]);
    let mut client = primary.client();
    client.pipeline(["set a 1", "GET a", "DEL missing", "SET b 2 EXAT 99999999999", "INCRBYFLOAT a 0.1"]);
    client.pipeline(["MULTI", "GET a", "DEL a", "EXEC", "MULTI", "INCR c", "SELECT 1", "INCR c", "EXEC"]);
    for expected in [
        "SELECT 0",
        "set a 1",
        "SET b 2 PXAT 99999999999000",
        "SET a 1.1 KEEPTTL",
        "DEL a",
        "MULTI",
        "INCR c",
        "SELECT 1",
        "INCR c",
        "EXEC",
    ] {
        assert_eq!(stream.read().items().iter().map(Reply::text).collect::<Vec<_>>().join(" "), expected);
    }
}

#[test]
fn expiry_eviction_and_woken_clients_reach_the_replica() {
    let (primary, replica) = pair(&["--maxmemory-policy", "allkeys-lru"], &[]);
    let mut blocked = primary.client();
    blocked.send("BLMOVE queue done LEFT RIGHT 0");
    eventually_eq(|| number(&primary, "blocked_clients"), 1);
    primary.client().pipeline(["RPUSH queue a b", "SET brief x PX 20"]);
    assert_eq!(blocked.read(), "a");
    eventually_eq(|| number(&primary, "expired_keys"), 1);
    assert_converges(&primary, &replica);
    assert_eq!(replica.run("DBSIZE"), 2);

    primary.client().ok(&format!("CONFIG SET maxmemory {}", number(&primary, "used_memory") + 1_000_000));
    fill(&primary, "key", 6000, 500);
    assert!(number(&primary, "evicted_keys") > 1000);
    primary.client().ok("CONFIG SET maxmemory 0");
    assert_converges(&primary, &replica);
    assert_eq!(number(&replica, "evicted_keys"), 0);
}

#[test]
fn a_promotion_rotates_the_id_and_everyone_resumes() {
    let (primary, promoted) = pair(&["--repl-ping-replica-period", "3600"], &[]);
    let sibling = replica_of(primary.port(), &[]);
    let chained = replica_of(sibling.port(), &[]);
    wait_for_sync(&sibling, &chained);
    primary.client().pipeline(["SELECT 5", "SET before 1"]);
    [&promoted, &sibling, &chained].into_iter().for_each(|replica| wait_for_sync(&primary, replica));
    let (old_id, offset) = (field(&primary, "master_replid"), number(&primary, "master_repl_offset"));

    promoted.run("REPLICAOF NO ONE");
    assert_ne!(field(&promoted, "master_replid"), old_id);
    assert_eq!((field(&promoted, "master_replid2"), number(&promoted, "second_repl_offset")), (old_id, offset + 1));
    promoted.run("SET after 2");
    follow(&sibling, &promoted);
    follow(&primary, &promoted);
    [&primary, &sibling, &chained].into_iter().for_each(|replica| assert_converges(&promoted, replica));
    assert_eq!(syncs(&promoted), (0, 2));
    assert_eq!(syncs(&sibling).0, 1);
}

#[test]
fn a_primary_that_diverged_syncs_fully() {
    let (primary, replica) = pair(&[], &[]);
    replica.run("REPLICAOF NO ONE");
    primary.run("SET lost 1");
    fill(&replica, "kept", 10, 1);
    follow(&primary, &replica);
    assert_converges(&replica, &primary);
    assert_eq!((syncs(&replica), primary.run("EXISTS lost").integer()), ((1, 0), 0));
}

#[test]
fn a_chained_replica_starts_in_the_streams_database() {
    let (primary, middle) = pair(&[], &[]);
    let mut client = primary.client();
    client.pipeline(["SELECT 7", "SET a 1"]);
    wait_for_sync(&primary, &middle);
    let last = replica_of(middle.port(), &[]);
    wait_for_sync(&middle, &last);
    client.ok("SET b 2");
    assert_converges(&primary, &last);
}

#[test]
fn messages_reach_subscribers_on_replicas() {
    let (primary, replica) = pair(&[], &[]);
    let mut subscriber = replica.client();
    subscriber.ok("SUBSCRIBE news");
    assert_eq!(primary.run("PUBLISH news hello"), 0);
    assert_eq!(subscriber.read(), ["message", "news", "hello"]);
}

#[test]
fn a_transaction_that_changes_the_role_keeps_data_and_stream_alike() {
    let (server, replica) = pair(&[], &[]);
    let nowhere = Port::reserve();
    let demote = format!("REPLICAOF 127.0.0.1 {}", nowhere.number());
    let replies = server.client().pipeline(["MULTI", "SET a 1", &demote, "SET b 2", "EXEC"]);
    assert_eq!(replies[4], ["OK", "OK", "OK"]);
    assert_eq!(field(&server, "role"), "slave");
    server.run("REPLICAOF NO ONE");
    assert_converges(&server, &replica);
    assert_eq!((replica.run("EXISTS a b").integer(), syncs(&server)), (2, (1, 1)));
}

#[test]
fn ranges_by_member_among_differing_scores_come_out_alike_on_a_replica() {
    let (primary, mut random) = (Server::start(&[]), fastrand::Rng::with_seed(1));
    let mut client = primary.client();
    client.pipeline((0..2000).map(|_| format!("ZADD sorted {} {:05}", random.u8(..100), random.u32(..99_999))));
    let replica = Server::of(Kind::Replistore).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    for digit in 1..8 {
        client.ok(&format!("ZRANGESTORE part{digit} sorted [{} [{digit} BYLEX REV LIMIT 3 500", digit + 2));
        client.ok(&format!("ZREMRANGEBYLEX sorted [{digit} [{}", digit + 1));
    }
    wait_for_sync(&primary, &replica);
    assert_same_data(&primary, &replica);
}
