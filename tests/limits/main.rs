//! Requests at and past the server's limits: each is served or refused quickly, and costs nobody else anything.

#[path = "../support/mod.rs"]
mod support;

use support::{Kind, Server, eventually_eq};

/// A server that the system stops if it ever takes a gigabyte of writable memory.
fn capped(flags: &[&str]) -> Server {
    Server::of(Kind::Replistore).flags(flags).wrapped_in(&["prlimit", "--data=1073741824"]).start()
}

fn used_memory(server: &Server) -> i64 {
    server.info("memory").number("used_memory")
}

#[test]
fn a_stated_length_reserves_nothing() {
    let server = capped(&[]);
    let before = used_memory(&server);
    let mut clients: Vec<_> = (0..20).map(|_| server.client()).collect();
    for (client, start) in
        clients.iter_mut().zip(["*2147483647\r\n$1\r\nx\r\n", "*1\r\n$536870912\r\nx"].iter().cycle())
    {
        client.send_raw(start.as_bytes());
    }
    eventually_eq(|| server.run("CLIENT LIST").text().lines().filter(|line| !line.contains(" qbuf=0 ")).count(), 20);
    assert!(used_memory(&server) - before < 4 << 20);
}

#[test]
fn oversized_requests_are_refused_by_name() {
    let server = capped(&["--proto-max-bulk-len", "1mb"]);
    for (request, reason) in [
        ("*1\r\n$1048577\r\n".into(), "invalid bulk length"),
        ("*2147483648\r\n".into(), "invalid multibulk length"),
        ("x".repeat(65 * 1024), "too big inline request"),
    ] {
        let mut client = server.client();
        client.send_raw(String::as_bytes(&request));
        client.read().assert_error(reason);
        assert!(client.is_closed());
    }
    assert_eq!(server.client().call(&["SET", "k", &"x".repeat(1 << 20)]), "OK");
    server.run("APPEND k x").assert_error("proto-max-bulk-len");
    server.run("SETRANGE other 4000000000 x").assert_error("proto-max-bulk-len");
    server.run("SETBIT other 4000000000 1").assert_error("out of range");
}

#[test]
fn a_length_that_lies_in_a_payload_is_refused() {
    let server = capped(&[]);
    // Every value type, with a length of two gigabytes or of 2^63 and no content; then a compressed string.
    let lengths: [&[u8]; 3] =
        [b"\x80\x7f\xff\xff\xff", b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff", b"\xc3\x01\x80\x7f\xff\xff\xff\x00"];
    let mut client = server.client();
    for (kind, length) in (0..=25).flat_map(|kind| lengths.map(|length| (kind, length))) {
        let mut payload = [&[kind], length, &[10, 0]].concat();
        payload.extend(crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
        client.call(&[&b"RESTORE"[..], b"k", b"0", &payload]).assert_error("Bad data format");
    }
}

#[test]
fn a_pathological_pattern_ends() {
    let server = capped(&[]);
    let (mut client, key, pattern) = (server.client(), "a".repeat(1000), "a*".repeat(500) + "b");
    client.call(&["SET", &key, "v"]);
    assert!(client.call(&["KEYS", &pattern]).items().is_empty());
    let mut subscriber = server.client();
    subscriber.call(&["PSUBSCRIBE", &pattern]);
    assert_eq!(client.call(&["PUBLISH", &key, "m"]), 0);
}

#[test]
fn idle_clients_cost_little() {
    const CLIENTS: i64 = 3000;
    let mut open_files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    open_files.current = open_files.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, open_files).unwrap();

    let server = capped(&[]);
    let before = used_memory(&server);
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| server.client()).collect();
    clients.iter_mut().for_each(|client| client.send("PING"));
    clients.iter_mut().for_each(|client| assert_eq!(client.read(), "PONG"));
    let each = (used_memory(&server) - before) / CLIENTS;
    assert!(each < 2048, "{each} bytes a client");
    drop(clients);
    eventually_eq(|| server.info("clients").number("connected_clients"), 1);
}
