//! What the disk does for replication: resuming after a kill, and reaching back beyond the memory backlog.

use crate::support::{Digest, Kind, Proxy, Server, assert_same_data, eventually, wait_for_sync};
use crate::{LOGGED, compact, wait_for_disk, write_every_type, write_kilobytes};

/// How many full and how many partial syncs a primary has served.
fn syncs(primary: &Server) -> (i64, i64) {
    let stats = primary.info("stats");
    (stats.number("sync_full"), stats.number("sync_partial_ok"))
}

fn logged_replica_of(port: u16) -> Server {
    Server::of(Kind::Replistore).flags(&LOGGED).replica_of(port).start()
}

#[test]
fn a_killed_replica_resumes_by_partial_sync() {
    for kind in [Kind::Replistore, Kind::Redis7, Kind::Redis8, Kind::Valkey9] {
        let primary = Server::peer(kind, &[]);
        write_every_type(&primary);
        let mut replica = logged_replica_of(primary.port());
        for round in 1..=2 {
            wait_for_sync(&primary, &replica);
            write_every_type(&primary);
            let mut client = primary.client();
            client.pipeline(["SELECT 5", "INCR elsewhere"]);
            wait_for_sync(&primary, &replica);
            if round == 2 {
                compact(&replica);
            }
            wait_for_disk(&replica);
            replica.kill();
            // No SELECT precedes this in the stream, so the replica must remember the database.
            client.ok("INCR elsewhere");
            replica.restart();
            wait_for_sync(&primary, &replica);
            assert_eq!(syncs(&primary), (1, round), "{kind:?}");
            assert_same_data(&primary, &replica);
        }
    }
}

#[test]
fn a_killed_primary_takes_a_new_id_and_its_replicas_resume() {
    let mut primary = Server::start(&LOGGED);
    let replicas = [Kind::Replistore, Kind::Redis7].map(|kind| Server::of(kind).replica_of(primary.port()).start());
    replicas.iter().for_each(|replica| wait_for_sync(&primary, replica));
    write_every_type(&primary);
    replicas.iter().for_each(|replica| wait_for_sync(&primary, replica));
    let before = primary.info("replication");
    primary.restart();
    let after = primary.info("replication");
    assert_ne!(after.text("master_replid"), before.text("master_replid"));
    assert_eq!(after.text("master_replid2"), before.text("master_replid"));
    assert!(after.number("second_repl_offset") > before.number("master_repl_offset"));
    write_every_type(&primary);
    for replica in &replicas {
        wait_for_sync(&primary, replica);
        assert_same_data(&primary, replica);
    }
    assert_eq!(syncs(&primary), (0, 2));
}

#[test]
fn a_replica_ahead_of_what_its_primary_recovered_syncs_in_full() {
    let mut primary = Server::start(&[]);
    let proxy = Proxy::to(primary.port());
    let replica = Server::of(Kind::Replistore).replica_of(proxy.port()).start();
    primary.client().pipeline(["SET saved 1", "SAVE", "SET unsaved 1"]);
    wait_for_sync(&primary, &replica);
    proxy.cut();
    primary.restart();
    // The new history passes the replica's offset, with other bytes.
    write_kilobytes(&primary, "new", 5);
    proxy.resume();
    wait_for_sync(&primary, &replica);
    assert_eq!(syncs(&primary), (1, 0));
    assert_same_data(&primary, &replica);
}

#[test]
fn a_snapshot_at_shutdown_lets_either_side_resume() {
    let saving = ["--save", "3600 1"];
    let mut primary = Server::start(&saving);
    let mut replica = Server::of(Kind::Replistore).flags(&saving).replica_of(primary.port()).start();
    write_every_type(&primary);
    wait_for_sync(&primary, &replica);
    replica.stop();
    write_every_type(&primary);
    replica.restart();
    wait_for_sync(&primary, &replica);
    assert_eq!(syncs(&primary), (1, 1));

    primary.stop();
    primary.restart();
    write_every_type(&primary);
    wait_for_sync(&primary, &replica);
    assert_eq!(syncs(&primary), (0, 1));
    assert_same_data(&primary, &replica);
}

#[test]
fn a_replica_beyond_the_memory_backlog_is_fed_from_disk() {
    for (appendonly, expected) in [("yes", (1, 1)), ("no", (2, 0))] {
        let primary = Server::start(&["--appendonly", appendonly, "--repl-backlog-size", "16kb"]);
        let proxy = Proxy::to(primary.port());
        let replica = Server::of(Kind::Redis7).replica_of(proxy.port()).start();
        wait_for_sync(&primary, &replica);
        proxy.cut();
        eventually("the primary notices", || primary.info("replication").number("connected_slaves") == 0);
        write_kilobytes(&primary, "missed", 5000);
        proxy.resume();
        write_every_type(&primary);
        wait_for_sync(&primary, &replica);
        assert_eq!(syncs(&primary), expected);
        assert_same_data(&primary, &replica);
    }
}

#[test]
fn a_restarted_primary_feeds_a_replica_what_it_missed_before() {
    let mut primary = Server::start(&["--appendonly", "yes", "--repl-backlog-size", "16kb"]);
    let mut replica = logged_replica_of(primary.port());
    wait_for_sync(&primary, &replica);
    replica.stop();
    write_kilobytes(&primary, "missed", 3000);
    primary.restart();
    replica.restart();
    wait_for_sync(&primary, &replica);
    assert_eq!(syncs(&primary), (0, 1));
    assert_same_data(&primary, &replica);
}

#[test]
fn a_stalled_replica_outlasts_its_buffer_limit_and_a_compaction() {
    let limits = ["--repl-backlog-size", "16kb", "--client-output-buffer-limit", "replica 256kb 0 0"];
    let primary = Server::of(Kind::Replistore).flags(&LOGGED).flags(&limits).start();
    let proxy = Proxy::to(primary.port());
    let replica = Server::of(Kind::Redis7).replica_of(proxy.port()).start();
    wait_for_sync(&primary, &replica);
    proxy.pause();
    (0..20).for_each(|round| write_kilobytes(&primary, &format!("key{}:", round % 2), 1000));
    compact(&primary);
    write_every_type(&primary);
    proxy.resume();
    wait_for_sync(&primary, &replica);
    assert_eq!(syncs(&primary).0, 1);
    assert_same_data(&primary, &replica);
}

#[test]
fn a_replica_keeps_the_data_of_a_primary_that_saves_nothing() {
    for flags in [LOGGED, ["--save", "3600 1"]] {
        let mut primary = Server::start(&[]);
        write_every_type(&primary);
        let mut replica = Server::of(Kind::Replistore).flags(&flags).replica_of(primary.port()).start();
        wait_for_sync(&primary, &replica);
        wait_for_disk(&replica);
        primary.wait_for_log("if this server restarts it comes back empty");
        assert_eq!(primary.dir().read_dir().unwrap().count(), 0);
        let data = Digest::of(&primary);
        primary.kill();
        replica.set_flags(&flags);
        replica.restart();
        Digest::of(&replica).assert_same(&data);
    }
}

#[test]
fn a_kill_during_a_full_sync_leaves_the_old_data() {
    let primary = Server::start(&[]);
    write_kilobytes(&primary, "new", 500);
    let proxy = Proxy::to(primary.port());
    proxy.pause_after(200_000);
    let mut server = Server::start(&LOGGED);
    write_every_type(&server);
    let old = Digest::of(&server);
    server.client().ok(&format!("REPLICAOF 127.0.0.1 {}", proxy.port()));
    eventually("part of the snapshot has arrived", || proxy.is_paused());
    server.restart();
    Digest::of(&server).assert_same(&old);

    server.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_for_sync(&primary, &server);
    let mut client = primary.client();
    client.ok("SET last 1");
    // An acknowledgement promises that the disk has it all.
    assert_eq!(client.run("WAIT 1 0"), 1);
    server.restart();
    assert_same_data(&primary, &server);
}

#[test]
fn a_promotion_is_in_the_log() {
    let primary = Server::start(&[]);
    let mut promoted = logged_replica_of(primary.port());
    write_every_type(&primary);
    wait_for_sync(&primary, &promoted);
    promoted.client().ok("REPLICAOF NO ONE");
    write_every_type(&promoted);
    let id = promoted.info("replication").text("master_replid");
    promoted.set_flags(&LOGGED);
    promoted.restart();
    assert_eq!(promoted.info("replication").text("master_replid2"), id);
}

#[test]
fn a_promoted_writable_replica_logs_the_writes_that_later_ones_build_on() {
    let primary = Server::start(&[]);
    let mut server = Server::start(&LOGGED);
    server.client().ok(&format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    wait_for_sync(&primary, &server);
    wait_for_disk(&server);
    for line in ["CONFIG SET replica-read-only no", "SET n 100", "SET draft v", "REPLICAOF NO ONE", "INCR n"] {
        server.client().ok(line);
    }
    server.client().ok("RENAME draft final");
    server.restart();
    assert_eq!(server.run("MGET n final"), ["101", "v"]);
}

#[test]
fn redis_loads_what_a_replica_saves_after_a_full_sync() {
    let primary = Server::start(&[]);
    write_every_type(&primary);
    let replica = Server::of(Kind::Replistore).flags(&["--save", "3600 1"]).replica_of(primary.port()).start();
    let path = replica.dir().join("dump.rdb");
    eventually("the replica has saved", || path.exists());
    let redis = Server::of(Kind::Redis7).file("dump.rdb", std::fs::read(path).unwrap()).start();
    assert_same_data(&primary, &redis);
}

#[test]
fn an_outdated_log_of_the_same_stream_is_not_loaded_over_a_later_snapshot() {
    let primary = Server::start(&[]);
    let (mut replica, follow) = (Server::start(&LOGGED), format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    for flags in [&[][..], &LOGGED] {
        replica.client().ok(&follow);
        write_every_type(&primary);
        wait_for_sync(&primary, &replica);
        wait_for_disk(&replica);
        replica.client().ok("SAVE");
        replica.stop();
        replica.set_flags(flags);
        if flags.is_empty() {
            replica.restart();
        }
    }
    assert!(replica.fail_to_start().contains("dump.rdb was saved after"));
}
