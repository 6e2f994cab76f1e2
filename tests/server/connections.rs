use std::io::Read;
use std::net::Shutdown;

use crate::support::*;

#[test]
fn inline_and_split_requests_are_understood_in_both_protocols() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.send_raw(b"\r\nSET \"a b\" 'c d'\nGET missing\r\n*2\r\n$3\r\nGET\r\n$3\r\na");
    assert!(client.read() == "OK" && client.read().is_nil());
    client.send_raw(b" b\r\n");
    assert_eq!(client.read(), "c d");
    client.ok("HELLO 3");
    client.send("GET missing");
    let mut null = [0; 3];
    client.stream().read_exact(&mut null).unwrap();
    assert_eq!(&null, b"_\r\n");
}

#[test]
fn a_protocol_error_comes_after_the_earlier_replies_and_closes_only_that_client() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.send_raw(&[encode(&["INCR", "n"]), b"*1\r\n$x\r\n".to_vec(), encode(&["INCR", "n"])].concat());
    assert_eq!(client.read(), 1);
    client.read().assert_error("Protocol error: invalid bulk length");
    assert!(client.is_closed());
    assert_eq!(server.run("GET n"), "1");
}

#[test]
fn a_client_that_shuts_down_its_half_still_gets_every_reply() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.send_raw(&encode(&["INCR", "n"]).repeat(50_000));
    client.stream().get_ref().shutdown(Shutdown::Write).unwrap();
    (1..=50_000).for_each(|count| assert_eq!(client.read(), count));
    assert!(client.is_closed());
}

#[test]
fn a_client_gets_little_room_until_it_logs_in() {
    let server = Server::start(&["--requirepass", "secret"]);
    server.run("GET a").assert_error("NOAUTH");
    let large = "x".repeat(100_000);
    server.client().call(&["AUTH", &large[..20_000]]).assert_error("unauthenticated bulk length");
    assert_eq!(server.client().pipeline(["AUTH secret".into(), format!("SET a {large}")]), ["OK", "OK"]);
}

#[test]
fn maxclients_and_timeout_are_enforced() {
    let server = Server::start(&[]);
    let (mut idle, mut subscriber) = (server.client(), server.client());
    subscriber.ok("SUBSCRIBE a");
    idle.ok("CONFIG SET maxclients 2");
    server.client().read().assert_error("max number of clients");
    idle.ok("CONFIG SET timeout 1");
    assert!(idle.is_closed());
    assert_eq!(server.run("PUBLISH a b"), 1);
}

#[test]
fn a_client_that_does_not_read_is_held_back_and_loses_nothing() {
    let server = Server::start(&["--maxmemory", "32mb"]);
    let mut client = server.client();
    client.call(&["SET", "large", &"x".repeat(100_000)]);
    client.send_raw(&encode(&["GET", "large"]).repeat(1000));
    eventually("it has begun", || server.info("stats").number("keyspace_hits") > 40);
    assert!(server.info("memory").number("used_memory") < 24_000_000);
    assert_eq!(server.run("SET other 1"), "OK");
    (0..1000).for_each(|_| assert_eq!(client.read().bytes().len(), 100_000));
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped_at_its_limit() {
    let server = Server::start(&["--client-output-buffer-limit", "pubsub 1mb 0 0"]);
    let (mut subscriber, mut publisher) = (server.client(), server.client());
    subscriber.ok("SUBSCRIBE news");
    let message = "x".repeat(100_000);
    assert!((0..1000).any(|_| publisher.call(&["PUBLISH", "news", &message]) == 0));
    server.wait_for_log("client-output-buffer-limit");
}

#[test]
fn a_transaction_cannot_outgrow_the_query_buffer_limit() {
    let server = Server::start(&["--client-query-buffer-limit", "1mb"]);
    let mut client = server.client();
    client.ok("MULTI");
    let value = "x".repeat(100_000);
    assert!((0..20).any(|_| client.try_call(&["SET", "a", &value]).is_err()));
    assert_eq!(server.run("DBSIZE"), 0);
}

#[test]
fn blocked_clients_are_served_in_order_and_a_departed_one_takes_nothing() {
    let server = Server::start(&[]);
    let mut clients = [1, 2, 3].map(|count| {
        let mut client = server.client();
        client.send("BLPOP queue 0");
        client.send("PING");
        eventually_eq(|| server.info("clients").number("blocked_clients"), count);
        Some(client)
    });
    clients[1] = None;
    eventually_eq(|| server.info("clients").number("blocked_clients"), 2);
    server.run("RPUSH queue a b c");
    for (client, element) in clients.iter_mut().flatten().zip(["a", "b"]) {
        assert_eq!(client.read(), ["queue", element]);
        assert_eq!(client.read(), "PONG");
    }
    assert_eq!(server.run("LRANGE queue 0 -1"), ["c"]);
}

#[test]
fn a_message_from_the_clients_own_script_is_a_push_after_the_reply() {
    let server = Server::start(&[]);
    let mut client = server.client().resp3();
    client.ok("SUBSCRIBE news");
    assert_eq!(client.call(&["EVAL", "return redis.call('publish', 'news', 'hello')", "0"]), 1);
    let mut header = [0; 4];
    client.stream().read_exact(&mut header).unwrap();
    assert_eq!(&header, b">3\r\n");
}

#[test]
fn a_large_string_is_sent_as_it_was_when_read_however_late_that_is() {
    let server = Server::start(&[]);
    let (mut client, mut other) = (server.client(), server.client());
    let old: Vec<u8> = (0..3_000_000u32).map(|at| (at % 251) as u8).collect();
    let new = [b"new", &old[3..]].concat();
    client.call(&[&b"SET"[..], b"large", &old]);
    let script = "EVAL return(redis.call('GET','large')) 0";
    let reads = ["GET large", "CLIENT REPLY SKIP", "GET large", "MGET large missing large", script];
    let transaction = ["MULTI", "GET large", "SETRANGE large 0 new", "GET large", "DEL large", "EXEC"];
    let requests = reads.iter().chain(&transaction).flat_map(|line| encode(&line.split(' ').collect::<Vec<_>>()));
    client.send_raw(&requests.collect::<Vec<_>>());
    eventually("the string is deleted", || other.run("EXISTS large") == 0);

    assert!(client.read().bytes() == old);
    let several = client.read();
    assert!(matches!(several.items(), [first, gap, last] if first.bytes() == old && gap.is_nil() && last == first));
    assert!(client.read().bytes() == old);
    ["OK", "QUEUED", "QUEUED", "QUEUED", "QUEUED"].into_iter().for_each(|reply| assert_eq!(client.read(), reply));
    assert!(matches!(client.read().items(), [first, _, second, _] if first.bytes() == old && second.bytes() == new));
    assert_eq!(client.run("PING"), "PONG");
}

#[test]
fn client_reply_silences_a_command_that_blocks() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.send_raw(b"CLIENT REPLY SKIP\r\nBLPOP queue 0\r\nPING\r\n");
    eventually_eq(|| server.info("clients").number("blocked_clients"), 1);
    server.run("RPUSH queue a");
    assert_eq!(client.read(), "PONG");
    client.send_raw(b"CLIENT REPLY OFF\r\nBLPOP queue 0.01\r\nWAIT 1 10\r\nCLIENT REPLY ON\r\n");
    assert_eq!(client.read(), "OK");
}
