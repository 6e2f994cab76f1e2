//! A data folder gets a whole, verified file once, or nothing.

use std::fs;
use std::path::Path;

use crate::bucket::{Bucket, assert_fails};
use crate::data::{self, MIB};
use crate::support::{Kind, Proxy, Server, assert_same_data, eventually};

fn contents(dir: &Path) -> Vec<String> {
    fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

fn bucket_with_dump(mebibytes: u64) -> (Bucket, Server) {
    let (bucket, source) = (Bucket::s3(), data::server(Kind::Replistore, mebibytes));
    bucket.put("dump.rdb", &data::dump(&source));
    (bucket, source)
}

#[test]
fn a_missing_or_damaged_file_leaves_the_folder_empty() {
    let ((bucket, _), dir) = (bucket_with_dump(1), tempfile::tempdir().unwrap());
    let dump = bucket.get("dump.rdb");
    let mut flipped = dump.clone();
    flipped[dump.len() / 2] ^= 1;
    for (name, content) in
        [("flipped", &flipped[..]), ("short", &dump[..dump.len() - 9]), ("empty", b""), ("text", b"just some text")]
    {
        bucket.put(name, content);
    }
    bucket.put("appended", &[&dump[..], b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n"].concat());
    let other = data::sha256(b"");
    for (path, flags, cause) in [
        ("absent", &[][..], "the file or the bucket does not exist"),
        ("flipped", &[], "wrong RDB checksum"),
        ("short", &[], "truncated"),
        ("empty", &[], "truncated"),
        ("text", &[], "not RDB data"),
        ("appended", &[], "append-only file"),
        ("dump.rdb", &["--sha256", &other], "has the SHA-256"),
    ] {
        assert_fails(bucket.seed(path, dir.path(), flags), cause);
        assert_eq!(contents(dir.path()), [""; 0]);
    }
}

#[test]
fn a_second_run_keeps_newer_data_and_another_store_is_refused() {
    let (bucket, _source) = bucket_with_dump(0);
    let mut server = Server::of(Kind::Replistore).stopped();
    fs::create_dir(server.dir().join("lost+found")).unwrap();
    bucket.seed("dump.rdb", &server.dir(), &[]).unwrap();
    server.restart();
    server.client().ok("SET text newer");
    server.client().ok("SAVE");
    server.stop();

    assert!(bucket.seed("dump.rdb", &server.dir(), &[]).unwrap().contains("left as it is"));
    bucket.delete("dump.rdb").unwrap();
    bucket.seed("dump.rdb", &server.dir(), &[]).expect("the file is no longer needed");
    assert_fails(bucket.seed("dump.rdb", &server.dir(), &["--store", "second"]), "already holds data");
    server.restart();
    assert_eq!(server.run("GET text"), "newer");
}

#[test]
fn the_data_of_a_server_that_was_never_seeded_is_not_touched() {
    let (bucket, _source) = bucket_with_dump(0);
    for flags in [["--appendonly", "yes"], ["--save", "3600 1"]] {
        let mut server = Server::start(&flags);
        server.client().ok("SET text mine");
        server.stop();
        assert_fails(bucket.seed("dump.rdb", &server.dir(), &[]), "already holds data");
        server.restart();
        assert_eq!(server.run("GET text"), "mine");
    }
}

#[test]
fn a_download_survives_a_cut_and_starts_over_after_a_kill() {
    let (bucket, source) = bucket_with_dump(3);
    let (link, mut server) = (Proxy::to(bucket.port()), Server::of(Kind::Replistore).stopped());
    link.pause_after(MIB);
    let killed = bucket.spawn_seed(link.port(), "dump.rdb", &server.dir(), &[]);
    eventually("the download is held", || link.is_paused());
    drop(killed);
    assert_eq!(contents(&server.dir()), ["replistore-seed.partial"]);

    let link = Proxy::to(bucket.port());
    link.cut_after(2 * MIB);
    let mut run = bucket.spawn_seed(link.port(), "dump.rdb", &server.dir(), &[]);
    eventually("the download is cut", || link.is_cut());
    link.resume();
    run.finish().unwrap();
    assert!(link.forwarded() < 5 * MIB, "it did not resume");
    server.restart();
    assert_same_data(&source, &server);
}

#[test]
fn a_file_that_is_replaced_during_its_download_is_refused() {
    let ((bucket, source), dir) = (bucket_with_dump(3), tempfile::tempdir().unwrap());
    let link = Proxy::to(bucket.port());
    link.pause_after(MIB);
    let mut run = bucket.spawn_seed(link.port(), "dump.rdb", dir.path(), &[]);
    eventually("the download is held", || link.is_paused());
    source.client().ok("SET text other");
    bucket.put("dump.rdb", &data::dump(&source));
    link.cut();
    link.resume();
    assert_fails(run.finish(), "changed while it was being read");
    assert_eq!(contents(dir.path()), [""; 0]);
}
