//! An upload that is disturbed either succeeds in full, or says why and leaves nothing behind.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener};

use crate::bucket::{Bucket, KEY_ID, Run, assert_fails};
use crate::data::{self, MIB};
use crate::support::{Kind, Port, Proxy, Server, Signal, eventually, eventually_eq};

/// An upload that has sent its first part, and whose server is held halfway through the second.
struct Midway {
    bucket: Bucket,
    source: Server,
    to_source: Proxy,
    to_bucket: Proxy,
    run: Run,
}

impl Midway {
    fn reach(mebibytes: u64, flags: &[&str]) -> Midway {
        let (bucket, source) = (Bucket::s3(), data::server(Kind::Replistore, mebibytes));
        let (to_source, to_bucket) = (Proxy::to(source.port()), Proxy::to(bucket.port()));
        to_source.pause_after(9 * MIB);
        let run = bucket.spawn_upload(to_bucket.port(), to_source.port(), flags);
        eventually("the server is held", || to_source.is_paused());
        eventually_eq(|| bucket.unfinished(), [1]);
        Midway { bucket, source, to_source, to_bucket, run }
    }

    #[track_caller]
    fn assert_fails_cleanly(mut self, cause: &str) {
        assert_fails(self.run.finish(), cause);
        assert_eq!((self.bucket.files(), self.bucket.unfinished()), (vec![], vec![]));
        self.to_source.resume();
        eventually_eq(|| self.source.info("replication").number("connected_slaves"), 0);
    }
}

#[test]
fn a_server_that_goes_away_leaves_nothing() {
    let midway = Midway::reach(10, &[]);
    midway.to_source.cut();
    midway.assert_fails_cleanly("cannot take a snapshot from 127.0.0.1");
}

#[test]
fn a_server_that_falls_silent_leaves_nothing() {
    Midway::reach(10, &["--patience", "12"]).assert_fails_cleanly("it was silent for 12 s");
}

#[test]
fn a_pod_that_is_told_to_stop_leaves_nothing() {
    let midway = Midway::reach(10, &[]);
    midway.run.signal(Signal::TERM);
    midway.assert_fails_cleanly("told to stop");
}

#[test]
fn a_bucket_that_stays_away_fails_the_upload_and_shows_no_file() {
    let mut midway = Midway::reach(10, &["--patience", "10"]);
    midway.to_bucket.cut();
    midway.to_source.resume();
    assert_fails(midway.run.finish(), "cannot write s3://backups/shop/backup-");
    assert!(midway.run.log().contains("may be left behind"));
    assert_eq!(midway.bucket.files(), [""; 0]);
}

#[test]
fn an_outage_of_the_bucket_holds_the_server_back_and_the_snapshot_keeps_its_moment() {
    const SIZE: u64 = 120;
    let mut midway = Midway::reach(SIZE, &[]);
    let before = midway.run.peak_memory().unwrap();
    midway.to_bucket.cut();
    midway.to_source.resume();
    // One part is stored, two wait to be sent and one is full.
    eventually("the buffers are full", || midway.to_source.forwarded() >= 32 * MIB);
    midway.source.client().ok("SET late 1");
    midway.source.client().ok("DEL text");
    midway.to_bucket.resume();

    let mut peak = before;
    eventually("the upload ends", || midway.run.peak_memory().inspect(|&now| peak = now).is_none());
    assert!(peak - before < SIZE * MIB / 2, "its memory grew by {} bytes", peak - before);
    let receipt = midway.run.receipt();
    let mut restored = Server::of(Kind::Replistore).stopped();
    midway.bucket.seed(&receipt.path, &restored.dir(), &["--sha256", &receipt.sha256]).unwrap();
    restored.restart();
    assert_eq!((restored.run("EXISTS late").integer(), restored.run("EXISTS text").integer()), (0, 1));
    assert_eq!(midway.bucket.unfinished(), [0; 0]);
}

/// Answers each connection with the next of `replies`, once it has sent something.
fn scripted(replies: Vec<Vec<u8>>) -> Port {
    let port = Port::reserve();
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port.number())).unwrap();
    std::thread::spawn(move || {
        for (reply, socket) in replies.iter().zip(listener.incoming()) {
            let mut socket = socket.unwrap();
            let _ = socket.read(&mut [0; 1]).and_then(|_| socket.write_all(reply));
            let _ = std::io::copy(&mut socket, &mut std::io::sink());
        }
    });
    port
}

fn http(status: &str, body: &str) -> Vec<u8> {
    let headers = "Connection: close\r\nETag: \"1\"\r\nLast-Modified: Mon, 01 Jan 2024 00:00:00 GMT";
    format!("HTTP/1.1 {status}\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).into()
}

#[test]
fn a_snapshot_that_was_damaged_on_its_way_is_not_kept() {
    let (bucket, mut dump) = (Bucket::s3(), data::dump(&data::server(Kind::Replistore, 0)));
    dump[100] ^= 1;
    let greeting = format!("$0\r\n\r\n+OK\r\n+FULLRESYNC {} 7\r\n\n${}\r\n", "a".repeat(40), dump.len());
    let source = scripted(vec![[greeting.as_bytes(), &dump].concat()]);
    assert_fails(bucket.spawn_upload(bucket.port(), source.number(), &[]).finish(), "does not match its own checksum");
    assert_eq!((bucket.files(), bucket.unfinished()), (vec![], vec![]));
}

#[test]
fn a_file_that_reads_back_wrong_fails_the_upload_and_is_deleted() {
    let (bucket, source) = (Bucket::s3(), Server::start(&[]));
    let forgetful = scripted(vec![
        http("200 OK", "<R><UploadId>1</UploadId></R>"),
        http("200 OK", ""),
        http("200 OK", "<R><ETag>1</ETag></R>"),
        http("200 OK", "something else"),
        http("403 Forbidden", ""),
    ]);
    let mut run = bucket.spawn_upload(forgetful.number(), source.port(), &[]);
    assert_fails(run.finish(), &format!("reads back with the SHA-256 {}", data::sha256(b"something else")));
    assert!(run.log().contains("cannot delete s3://backups/shop/backup-"), "{}", run.log());
}

#[test]
fn an_upload_whose_last_answer_was_lost_is_kept_if_it_reads_back() {
    let bucket = Bucket::s3();
    let dump = "REDIS0010\0\0\0\0\0\0\0\0";
    let greeting = format!("$0\r\n\r\n+OK\r\n+FULLRESYNC {} 7\r\n${}\r\n{dump}", "a".repeat(40), dump.len());
    let source = scripted(vec![greeting.into()]);
    let store = scripted(vec![
        http("200 OK", "<R><UploadId>1</UploadId></R>"),
        http("200 OK", ""),
        http("503 Service Unavailable", ""),
        http("404 Not Found", "<Error><Code>NoSuchUpload</Code></Error>"),
        http("200 OK", dump),
    ]);
    let receipt = bucket.spawn_upload(store.number(), source.number(), &[]).receipt();
    assert_eq!(receipt.sha256, data::sha256(dump.as_bytes()));
}

#[test]
fn a_deletion_that_gets_no_answer_is_repeated_and_the_limit_is_named() {
    let bucket = Bucket::s3();
    let delete = |replies| {
        let store = scripted(replies);
        bucket.spawn(store.number(), "s3://backups/file", &["delete", "--patience", "6"]).finish()
    };
    assert_eq!(delete(vec![Vec::new(), http("204 No Content", "")]).unwrap(), "s3://backups/file is gone");
    assert_fails(delete(vec![Vec::new(); 2]), "gets half of --patience");
}

#[test]
fn mistakes_are_named_before_the_server_is_troubled() {
    let (bucket, source) = (Bucket::s3(), Server::start(&[]));
    let from = ["upload", "--from", &format!("127.0.0.1:{}", source.port())];
    assert_fails(bucket.spawn(bucket.port(), "s3://absent/shop", &from).finish(), "the bucket does not exist");

    let refusal = format!("<Error><Code>InvalidAccessKeyId</Code><Message>{KEY_ID} is unknown</Message></Error>");
    let strict = scripted(vec![http("403 Forbidden", &refusal)]);
    let cause = "(InvalidAccessKeyId: (hidden) is unknown): access was denied";
    assert_fails(bucket.spawn(strict.number(), "s3://backups", &from).finish(), cause);

    for (key, value, cause) in [
        ("ca.crt", "not PEM", "holds no certificate"),
        ("AWS_SESSION_TOKEN", "two\nlines", "AWS_SESSION_TOKEN must be one word"),
        ("AWS_SECRET_ACCESS_KEY", "\n", "the credentials have no AWS_SECRET_ACCESS_KEY"),
    ] {
        bucket.set_key(key, value);
        assert_fails(bucket.spawn(bucket.port(), "s3://backups", &from).finish(), cause);
    }
    assert_eq!(source.info("stats").number("sync_full"), 0);
}
