//! Snapshots and the disk log, through real server processes.

#[path = "../support/mod.rs"]
mod support;

mod crashes;
mod failing_disk;
mod full_disk;
mod log;
mod managed;
mod redis_files;
mod replicas;
mod snapshots;

use std::path::PathBuf;

use support::{Reply, Server, eventually};

const LOGGED: [&str; 2] = ["--appendonly", "yes"];

/// Writes every type, an expiry time, a second database and a function. Calling it again changes each.
fn write_every_type(server: &Server) {
    let mut client = server.client();
    let replies = client.pipeline([
        "INCR counter",
        "APPEND text abc",
        "PEXPIRE text 100000000",
        "RPUSH list a b c",
        "SADD set a b c d",
        "SPOP set",
        "HINCRBY hash field 2",
        "ZINCRBY sorted 1.5 member",
        "XADD stream * field value",
        "MULTI",
        "SELECT 5",
        "INCR elsewhere",
        "LPUSH list x",
        "EXEC",
    ]);
    assert!(!replies.iter().any(Reply::is_error), "{replies:?}");
    let library = "#!lua name=library\nredis.register_function('one', function() return 1 end)";
    assert_eq!(client.call(&["FUNCTION", "LOAD", "REPLACE", library]), "library");
}

/// Sets `count` keys of a kilobyte each.
fn write_kilobytes(server: &Server, prefix: &str, count: usize) {
    let replies = server.client().pipeline((0..count).map(|index| format!("SET {prefix}{index} {index:01000}")));
    assert!(replies.iter().all(|reply| *reply == "OK"));
}

/// Waits until nothing is being saved or compacted.
fn wait_for_disk(server: &Server) {
    eventually("saving and compaction are over", || {
        let info = server.info("persistence");
        let fields = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
        fields.iter().all(|field| info.number(field) == 0)
    });
}

fn compact(server: &Server) {
    wait_for_disk(server);
    server.client().ok("BGREWRITEAOF");
    wait_for_disk(server);
    assert_eq!(server.info("persistence").text("aof_last_bgrewrite_status"), "ok");
}

fn log_folder(server: &Server) -> PathBuf {
    server.dir().join("appendonlydir/appendonly.aof.replistore")
}

/// The log's files with this extension, oldest first.
fn log_files(server: &Server, extension: &str) -> Vec<PathBuf> {
    let mut paths: Vec<_> = log_folder(server).read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|own| own == extension));
    paths.sort();
    paths
}

fn edit(path: &std::path::Path, change: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = std::fs::read(path).unwrap();
    change(&mut bytes);
    std::fs::write(path, bytes).unwrap();
}

fn flip_middle_byte(path: &std::path::Path) {
    edit(path, |bytes| {
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
    });
}
