//! Replication between real server processes on loopback.

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod directives;
mod faults;
mod stream;

use support::*;

fn replica_of(port: u16, flags: &[&str]) -> Server {
    Server::of(Kind::Replistore).flags(flags).replica_of(port).start()
}

/// A primary, and a replica that has synced.
fn pair(primary_flags: &[&str], replica_flags: &[&str]) -> (Server, Server) {
    let primary = Server::start(primary_flags);
    let replica = replica_of(primary.port(), replica_flags);
    wait_for_sync(&primary, &replica);
    (primary, replica)
}

/// The same, with a proxy between them.
fn proxied_pair(primary_flags: &[&str], replica_flags: &[&str]) -> (Server, Proxy, Server) {
    let primary = Server::start(primary_flags);
    let proxy = Proxy::to(primary.port());
    let replica = replica_of(proxy.port(), replica_flags);
    wait_for_sync(&primary, &replica);
    (primary, proxy, replica)
}

fn fill(server: &Server, prefix: &str, keys: usize, value_bytes: usize) {
    let value = "v".repeat(value_bytes);
    let replies = server.client().pipeline((0..keys).map(|id| format!("SET {prefix}{id} {value}")));
    assert!(replies.iter().all(|reply| *reply == "OK"), "{:?}", replies.iter().find(|reply| reply.is_error()));
}

fn field(server: &Server, name: &str) -> String {
    server.info("everything").get(name).unwrap_or_default().to_owned()
}

fn number(server: &Server, name: &str) -> i64 {
    server.info("everything").number(name)
}

/// The full and the partial syncs that a server has granted.
fn syncs(server: &Server) -> (i64, i64) {
    (number(server, "sync_full"), number(server, "sync_partial_ok"))
}

#[track_caller]
fn assert_converges(primary: &Server, replica: &Server) {
    wait_for_sync(primary, replica);
    assert_same_data(primary, replica);
}

fn follow(replica: &Server, primary: &Server) {
    assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port())), "OK");
}

/// Plays a replica by hand: returns the connection, at the start of the stream, and the snapshot's header line.
fn tap(primary: &Server, introduction: &[&str]) -> (Client, String) {
    use std::io::{BufRead, Read};
    let mut client = primary.client();
    introduction.iter().for_each(|option| drop(client.ok(&format!("REPLCONF {option}"))));
    assert!(client.run("PSYNC ? -1").text().starts_with("FULLRESYNC"));
    let mut header = String::new();
    while header.trim().is_empty() {
        client.stream().read_line(&mut header).unwrap();
    }
    let header = header.trim().to_owned();
    if let Ok(length) = header[1..].parse() {
        client.stream().read_exact(&mut vec![0; length]).unwrap();
    }
    (client, header)
}
