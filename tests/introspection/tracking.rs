use crate::support::{Client, Kind, Reply, Server, wait_for_sync};

fn tracking(server: &Server, options: &str) -> Client {
    let mut client = server.client().resp3();
    client.ok(format!("CLIENT TRACKING ON {options}").trim_end());
    client
}

#[track_caller]
fn assert_invalidated(client: &mut Client, keys: Option<&[&str]>) {
    let keys = keys.map_or(Reply::Nil, |keys| Reply::Array(keys.iter().map(Reply::bulk).collect()));
    assert_eq!(client.read(), Reply::Push(vec![Reply::bulk("invalidate"), keys]));
}

#[test]
fn a_reader_is_told_once_and_never_inside_a_reply() {
    let server = Server::start(&[]);
    let mut client = tracking(&server, "");
    client.pipeline(["GET a", "EVAL redis.call('get','b') 0"]);
    server.client().pipeline(["SET other 1", "SET a 1", "SET a 2"]);
    assert_invalidated(&mut client, Some(&["a"]));
    assert_eq!(client.pipeline(["MULTI", "INCR b", "INCR b", "EXEC"])[3], [1, 2]);
    assert_invalidated(&mut client, Some(&["b"]));
    server.run("FLUSHALL");
    assert_invalidated(&mut client, None);
    client.send("PING");
    assert_eq!(client.read(), "PONG");
}

#[test]
fn expiry_and_a_full_table_invalidate() {
    let server = Server::start(&["--tracking-table-max-keys", "1"]);
    let mut broadcast = tracking(&server, "BCAST PREFIX short: NOLOOP");
    broadcast.ok("SET short:a 1 PX 1");
    assert_invalidated(&mut broadcast, Some(&["short:a"]));
    let mut client = tracking(&server, "");
    client.ok("MGET a b");
    assert_invalidated(&mut client, Some(&["a"]));
}

#[test]
fn a_replica_invalidates_for_its_stream_and_for_a_full_sync() {
    let (primary, other) = (Server::start(&[]), Server::start(&[]));
    let replica = Server::of(Kind::Replistore).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    let mut client = tracking(&replica, "");
    client.ok("MGET a b");
    primary.run("SET a 1");
    assert_invalidated(&mut client, Some(&["a"]));
    replica.run(&format!("REPLICAOF 127.0.0.1 {}", other.port()));
    assert_invalidated(&mut client, None);
}

#[test]
fn a_refused_command_uses_up_client_caching() {
    let server = Server::start(&[]);
    let mut client = tracking(&server, "OPTOUT");
    client.pipeline(["CLIENT CACHING NO", "GET", "GET a"]);
    server.run("SET a 1");
    assert_invalidated(&mut client, Some(&["a"]));
}

#[test]
fn eviction_invalidates_while_replies_are_off() {
    let server = Server::start(&["--maxmemory-policy", "allkeys-lru"]);
    let mut client = tracking(&server, "");
    client.pipeline(["SET a 1", "GET a"]);
    client.send_raw(b"CLIENT REPLY OFF\r\nCONFIG SET maxmemory 1\r\nPING\r\nCLIENT REPLY ON\r\n");
    assert_invalidated(&mut client, Some(&["a"]));
    assert_eq!(client.read(), "OK");
}
