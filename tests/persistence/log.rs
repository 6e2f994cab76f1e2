//! The disk log of a single server.

use std::fs;

use crate::support::{Digest, Kind, Server, eventually, eventually_eq};
use crate::{LOGGED, compact, edit, flip_middle_byte, log_files, log_folder, wait_for_disk};
use crate::{write_every_type, write_kilobytes};

#[test]
fn every_acknowledged_write_survives_a_kill_under_each_policy() {
    for policy in ["always", "everysec", "no"] {
        let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", policy]);
        for _ in 0..3 {
            write_every_type(&server);
            let before = Digest::of(&server);
            server.restart();
            Digest::of(&server).assert_same(&before);
        }
    }
}

#[test]
fn waitaof_counts_a_write_once_it_is_synced() {
    let server = Server::start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let mut client = server.client();
    client.ok("SET key 1");
    // Inside a transaction WAITAOF does not wait, so this shows that the reply to SET did.
    assert_eq!(client.pipeline(["MULTI", "WAITAOF 1 0 0", "EXEC"])[2], [[1, 0]]);
    client.ok("CONFIG SET appendfsync everysec");
    client.ok("SET key 2");
    assert_eq!(client.run("WAITAOF 1 0 0"), [1, 0]);
}

#[test]
fn each_policy_syncs_as_often_as_it_says() {
    let server = Server::start(&["--appendonly", "yes", "--appendfsync", "no"]);
    let unsynced = || server.info("persistence").number("aof_unsynced_bytes");
    server.run("SET first 1");
    wait_for_disk(&server);
    server.run("SET second 2");
    let uptime = || server.info("server").number("uptime_in_seconds");
    let written_at = uptime();
    eventually("two seconds have passed", || uptime() > written_at + 2);
    assert!(unsynced() > 0);
    server.client().ok("CONFIG SET appendfsync everysec");
    eventually_eq(unsynced, 0);
    server.client().ok("CONFIG SET appendfsync always");
    for _ in 0..20 {
        server.run("INCR counter");
        assert_eq!(unsynced(), 0);
    }
}

#[test]
fn a_write_that_changes_nothing_waits_for_the_write_that_it_found() {
    let server = Server::start(&["--appendonly", "yes", "--appendfsync", "always"]);
    let (mut first, mut second) = (server.client(), server.client());
    first.send(&format!("SET large {}", "v".repeat(30 << 20)));
    eventually_eq(|| second.run("EXISTS large"), 1);
    assert_eq!(second.run("SETNX large other"), 0);
    assert_eq!(second.info("persistence").number("aof_unsynced_bytes"), 0);
}

#[test]
fn replay_does_not_expire_keys_on_the_way() {
    let mut server = Server::start(&LOGGED);
    let mut client = server.client();
    client.pipeline(["MULTI", "SET kept 1 PX 300", "INCR kept", "PERSIST kept", "SET gone 1 PX 300", "EXEC"]);
    server.kill();
    std::thread::sleep(std::time::Duration::from_millis(300));
    server.restart();
    assert_eq!(server.run("GET kept"), "2");
    assert!(server.run("GET gone").is_nil());
    // The expiry is logged in its turn, or this INCR would be replayed on the old value.
    assert_eq!(server.run("INCR gone"), 1);
    server.restart();
    assert_eq!(server.run("GET gone"), "1");
}

#[test]
fn a_torn_tail_is_cut_and_logged() {
    let mut server = Server::start(&LOGGED);
    write_every_type(&server);
    let before = Digest::of(&server);
    server.client().pipeline(["MULTI", "SET first 1", "SET second 2", "EXEC"]);
    server.kill();
    let segment = log_files(&server, "log").pop().unwrap();
    edit(&segment, |bytes| bytes.truncate(bytes.len() - 20));

    server.set_flags(&["--appendonly", "yes", "--aof-load-truncated", "no"]);
    assert!(server.fail_to_start().contains("aof-load-truncated"));
    server.set_flags(&LOGGED);
    let printed = server.log().len();
    server.restart();
    assert!(server.log()[printed..].contains(&format!("{} has a torn tail at byte", segment.display())));
    Digest::of(&server).assert_same(&before);

    server.run("SET after 1");
    server.restart();
    assert_eq!(server.run("GET after"), "1");
}

#[test]
fn damage_stops_the_start_with_file_and_position() {
    for extension in ["log", "rdb"] {
        let mut server = Server::start(&LOGGED);
        write_kilobytes(&server, "in-the-base", 20);
        compact(&server);
        (0..20).for_each(|_| write_kilobytes(&server, "in-the-stream", 1));
        let before = Digest::of(&server);
        server.kill();
        let path = log_files(&server, extension).pop().unwrap();
        flip_middle_byte(&path);
        let output = server.fail_to_start();
        assert!(output.contains(&format!("{} is damaged at byte ", path.display())), "{output}");

        flip_middle_byte(&path);
        server.restart();
        Digest::of(&server).assert_same(&before);
    }
}

#[test]
fn bgrewriteaof_shrinks_the_log_and_keeps_the_data() {
    let mut server = Server::start(&LOGGED);
    (0..10).for_each(|_| write_kilobytes(&server, "key", 100));
    write_every_type(&server);
    let on_disk = |server: &Server| -> u64 {
        let sizes = log_folder(server).read_dir().unwrap().filter_map(|entry| entry.unwrap().metadata().ok());
        sizes.map(|metadata| metadata.len()).sum()
    };
    assert!(on_disk(&server) > 1_000_000);
    compact(&server);
    eventually("the old files are gone", || on_disk(&server) < 150_000);
    // The stream goes on in database 5 without naming it again.
    server.client().pipeline(["SELECT 5", "INCR elsewhere"]);
    let before = Digest::of(&server);
    server.restart();
    Digest::of(&server).assert_same(&before);
}

#[test]
fn the_log_is_compacted_once_it_has_grown_enough() {
    let flags = ["--appendonly", "yes", "--auto-aof-rewrite-min-size", "200kb", "--auto-aof-rewrite-percentage", "0"];
    let server = Server::start(&flags);
    let size = || server.info("persistence").number("aof_current_size");
    (0..10).for_each(|_| write_kilobytes(&server, "key", 50));
    assert!(size() > 500_000);
    server.client().ok("CONFIG SET auto-aof-rewrite-percentage 100");
    eventually("the log is compacted", || size() < 100_000);
    assert!(server.info("persistence").number("aof_base_size") > 50_000);
}

#[test]
fn the_log_can_be_turned_on_and_off_while_running() {
    let mut server = Server::start(&[]);
    write_every_type(&server);
    server.client().ok("CONFIG SET appendonly yes");
    write_every_type(&server);
    wait_for_disk(&server);
    assert_eq!(server.info("persistence").number("aof_enabled"), 1);
    let logged = Digest::of(&server);
    server.client().ok("CONFIG SET appendonly no");
    assert_eq!(server.info("persistence").number("aof_enabled"), 0);
    write_every_type(&server);
    // With no dump.rdb beside it, the log is loaded even though it is off.
    server.restart();
    Digest::of(&server).assert_same(&logged);

    // A later snapshot supersedes it for good.
    write_every_type(&server);
    server.client().ok("SAVE");
    let saved = Digest::of(&server);
    server.set_flags(&LOGGED);
    server.restart();
    Digest::of(&server).assert_same(&saved);
}

#[test]
fn a_start_with_the_log_off_by_mistake_leaves_it_intact() {
    let mut server = Server::start(&LOGGED);
    server.client().pipeline(["SET key saved", "SAVE", "SET key logged"]);
    server.set_flags(&[]);
    server.restart();
    assert_eq!(server.run("GET key"), "saved");
    assert!(server.log().contains("appendonly.aof.replistore is not loaded"));
    server.client().ok("SAVE");
    server.set_flags(&LOGGED);
    server.restart();
    assert_eq!(server.run("GET key"), "logged");
}

#[test]
fn bgrewriteaof_with_the_log_off_writes_one_to_start_from() {
    let mut server = Server::start(&[]);
    server.client().pipeline(["SET key saved", "SAVE", "SET key rewritten"]);
    compact(&server);
    assert_eq!(server.info("persistence").number("aof_enabled"), 0);
    server.run("SET key later");
    server.set_flags(&LOGGED);
    server.restart();
    assert_eq!(server.run("GET key"), "rewritten");
}

#[test]
fn two_servers_cannot_share_a_log_but_can_share_a_folder() {
    let first = Server::start(&LOGGED);
    let dir = first.dir().display().to_string();
    let mut second = Server::of(Kind::Replistore).flags(&LOGGED).flags(&["--dir", &dir]).stopped();
    assert!(second.fail_to_start().contains("in use by another server"));
    second.set_flags(&["--appendonly", "yes", "--dir", &dir, "--appendfilename", "second.aof"]);
    second.restart();
    second.client().ok("SET key value");
    assert!(fs::exists(first.dir().join("appendonlydir/second.aof.replistore/manifest")).unwrap());
}

#[test]
fn an_outdated_log_is_not_loaded_over_a_later_snapshot() {
    let mut server = Server::start(&LOGGED);
    server.client().pipeline(["SET key old", "SAVE"]);
    server.stop();
    server.set_flags(&[]);
    server.restart();
    server.client().pipeline(["SET key new", "SAVE"]);
    server.stop();
    server.set_flags(&LOGGED);
    assert!(server.fail_to_start().contains("dump.rdb was saved after"));
    fs::remove_dir_all(log_folder(&server)).unwrap();
    server.restart();
    assert_eq!(server.run("GET key"), "new");
}

#[test]
fn damage_that_reads_as_a_later_format_is_still_damage() {
    let mut server = Server::start(&LOGGED);
    wait_for_disk(&server);
    server.stop();
    let base = log_files(&server, "rdb").pop().unwrap();
    edit(&base, |bytes| bytes[6] = b'9');
    assert!(server.fail_to_start().contains("is damaged"));
}

#[test]
fn a_forced_stop_syncs_the_log_although_the_snapshot_fails() {
    let mut server = Server::start(&["--appendonly", "yes", "--appendfsync", "no"]);
    server.client().ok("SET key value");
    let segment = log_files(&server, "log").pop().unwrap();
    let size = || fs::metadata(&segment).unwrap().len();
    let before = size();
    fs::create_dir(server.dir().join("dump.rdb")).unwrap();
    server.client().send("SHUTDOWN SAVE FORCE");
    server.wait_for_exit();
    assert!(server.log().contains("cannot save before stopping"));
    assert!(size() > before, "the log has no closing record");
}

#[test]
fn a_large_write_leaves_no_large_buffer_behind() {
    let server = Server::start(&LOGGED);
    wait_for_disk(&server);
    let used = || server.info("memory").number("used_memory");
    let before = used();
    server.client().pipeline([format!("SET key {}", "v".repeat(3 << 20)), "DEL key".into()]);
    eventually("the memory is given back", || used() < before + (512 << 10));
}
