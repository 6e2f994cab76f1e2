//! SAVE, BGSAVE, save points and saving at shutdown.

use std::fs;

use crate::support::{Digest, Kind, Server, assert_same_data, eventually, eventually_eq};
use crate::{flip_middle_byte, wait_for_disk, write_every_type, write_kilobytes};

const NEVER_DUE: [&str; 2] = ["--save", "3600 1000000"];

fn unsaved_changes(server: &Server) -> i64 {
    server.info("persistence").number("rdb_changes_since_last_save")
}

#[test]
fn a_restart_finds_what_was_saved_and_nothing_later() {
    for command in ["SAVE", "BGSAVE", "BGSAVE SCHEDULE"] {
        let mut server = Server::start(&["--dbfilename", "other.rdb"]);
        write_every_type(&server);
        assert!(unsaved_changes(&server) > 0);
        server.client().ok(command);
        wait_for_disk(&server);
        assert_eq!((unsaved_changes(&server), server.info("persistence").number("rdb_saves")), (0, 1));
        let saved = Digest::of(&server);
        write_every_type(&server);
        server.restart();
        Digest::of(&server).assert_same(&saved);
        assert_eq!(unsaved_changes(&server), 0);
        let names: Vec<_> = server.dir().read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
        assert_eq!(names, ["other.rdb"]);
    }
}

#[test]
fn bgsave_holds_the_moment_of_the_command() {
    let mut server = Server::start(&[]);
    write_kilobytes(&server, "key", 2000);
    let before = Digest::of(&server);
    let replies = server.client().pipeline(["BGSAVE", "BGSAVE", "SAVE", "SET key7 changed", "FLUSHDB", "SET new 1"]);
    assert_eq!(replies[0], "Background saving started");
    replies[1].assert_error("Background save already in progress");
    replies[2].assert_error("Background save already in progress");
    wait_for_disk(&server);
    assert!(unsaved_changes(&server) > 0);
    server.restart();
    Digest::of(&server).assert_same(&before);
}

#[test]
fn a_save_point_needs_both_its_time_and_its_changes() {
    let mut server = Server::start(&["--save", "1 3 3600 1"]);
    let started = server.run("LASTSAVE").integer();
    server.client().pipeline(["SET a 1", "SET b 2"]);
    eventually("two seconds have passed", || server.info("server").number("uptime_in_seconds") >= 2);
    assert!(!server.dir().join("dump.rdb").exists());
    server.run("SET c 3");
    eventually("it has saved", || server.run("LASTSAVE").integer() > started);
    server.restart();
    assert_eq!(server.run("DBSIZE"), 3);
}

#[test]
fn shutdown_saves_if_there_are_save_points_or_it_is_told_to() {
    let keys_after = |flags: &[&str], command: Option<&str>| {
        let mut server = Server::start(flags);
        server.run("SET key value");
        match command {
            Some(command) => {
                assert!(server.client().try_run(command).is_err(), "{command} has no reply");
                assert!(server.wait_for_exit().success());
            }
            None => server.stop(),
        }
        server.restart();
        server.run("DBSIZE")
    };
    assert_eq!(keys_after(&NEVER_DUE, None), 1);
    assert_eq!(keys_after(&NEVER_DUE, Some("SHUTDOWN")), 1);
    assert_eq!(keys_after(&NEVER_DUE, Some("SHUTDOWN NOSAVE")), 0);
    assert_eq!(keys_after(&[], None), 0);
    assert_eq!(keys_after(&[], Some("SHUTDOWN SAVE")), 1);
}

#[test]
fn a_failed_save_stops_writes_and_shutdown_until_one_succeeds() {
    let server = Server::start(&NEVER_DUE);
    let obstacle = server.dir().join("dump.rdb");
    fs::create_dir(&obstacle).unwrap();
    let mut client = server.client();
    client.ok("SET key value");
    client.ok("BGSAVE");
    eventually_eq(|| server.info("persistence").text("rdb_last_bgsave_status"), "err");
    client.run("SET key other").assert_error("MISCONF");
    assert_eq!(client.run("GET key"), "value");
    client.run("SAVE").assert_error("dump.rdb");
    client.run("SHUTDOWN").assert_error("Errors trying to SHUTDOWN");

    client.ok("CONFIG SET stop-writes-on-bgsave-error no");
    client.ok("SET key other");
    client.ok("CONFIG SET stop-writes-on-bgsave-error yes");
    client.run("SET key last").assert_error("MISCONF");
    fs::remove_dir(&obstacle).unwrap();
    client.ok("SAVE");
    client.ok("SET key last");
    assert_eq!(server.dir().read_dir().unwrap().count(), 1, "failed saves leave no file behind");
}

#[test]
fn a_damaged_snapshot_stops_the_start_and_is_left_alone() {
    let mut server = Server::start(&NEVER_DUE);
    write_kilobytes(&server, "key", 10);
    server.stop();
    let path = server.dir().join("dump.rdb");
    flip_middle_byte(&path);
    let damaged = fs::read(&path).unwrap();
    let output = server.fail_to_start();
    assert!(output.contains("dump.rdb is damaged at byte"), "{output}");
    assert_eq!(fs::read(&path).unwrap(), damaged);
}

#[test]
fn every_peer_loads_our_snapshot() {
    let server = Server::start(&[]);
    write_every_type(&server);
    server.client().ok("SAVE");
    for kind in Kind::PEERS {
        let peer = Server::of(kind).file("dump.rdb", fs::read(server.dir().join("dump.rdb")).unwrap()).start();
        assert_same_data(&server, &peer);
    }
}

#[test]
fn debug_reload_keeps_the_data_but_never_saves_half_a_transaction() {
    let server = Server::start(&["--enable-debug-command", "yes"]);
    write_every_type(&server);
    let before = Digest::of(&server);
    assert_eq!(server.run("DEBUG RELOAD"), "OK");
    Digest::of(&server).assert_same(&before);
    let replies = server.client().pipeline(["MULTI", "INCR counter", "DEBUG RELOAD", "EXEC"]);
    replies[3].items()[1].assert_error("cannot reload");
}
