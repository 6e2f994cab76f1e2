//! What changes of the rules do to connections that are open.

use crate::logged_in;
use crate::support::Server;

#[test]
fn a_change_applies_at_once_even_to_a_queued_transaction() {
    let server = Server::start(&[]);
    server.client().ok("ACL SETUSER a on >secret +@all ~*");
    let mut client = logged_in(&server, "a", "secret");
    client.pipeline(["MULTI", "SET k 1"]);
    server.client().ok("ACL SETUSER a -set");
    assert!(format!("{:?}", client.run("EXEC")).contains("NOPERM"));
    assert_eq!(server.run("EXISTS k"), 0);
}

#[test]
fn a_blocked_client_gets_nothing_that_it_may_no_longer_read() {
    let server = Server::start(&[]);
    server.client().ok("ACL SETUSER a on >secret +@all ~*");
    let mut client = logged_in(&server, "a", "secret");
    client.send("BLPOP queue 0");
    crate::support::eventually_eq(|| server.info("clients").number("blocked_clients"), 1);
    server.client().pipeline(["ACL SETUSER a resetkeys", "RPUSH queue job"]);
    client.read().assert_error("NOPERM");
    assert_eq!(server.run("LLEN queue"), 1);
}

#[test]
fn connections_close_with_their_user_or_their_channel() {
    let server = Server::start(&[]);
    server.client().ok("ACL SETUSER a on >secret +@all &kept &lost");
    let [mut kept, mut lost] = ["kept", "lost"].map(|channel| {
        let mut client = logged_in(&server, "a", "secret");
        client.ok(&format!("SUBSCRIBE {channel}"));
        client
    });
    server.client().ok("ACL SETUSER a resetchannels &kept");
    assert!(lost.is_closed());
    assert_eq!(kept.run("PING"), ["pong", ""]);
    assert_eq!(server.run("ACL DELUSER a"), 1);
    assert!(kept.is_closed());
}

#[test]
fn the_log_counts_repeats_and_holds_no_password() {
    let server = Server::start(&["--acllog-max-len", "3"]);
    server.client().ok("ACL SETUSER a on >secret +eval +get");
    let mut client = logged_in(&server, "a", "secret");
    client.pipeline(["DEL dropped", "AUTH a hunter2", "GET k", "GET k", "EVAL redis.call('ping') 0"]);
    let log = server.run("ACL LOG");
    let fields = |entry: &crate::support::Reply| {
        let [reason, context, object] = ["reason", "context", "object"].map(|field| entry.field(field).text());
        format!("{} {reason} {context} {object}", entry.field("count").integer())
    };
    let entries: Vec<_> = log.items().iter().map(fields).collect();
    assert_eq!(entries, ["1 command lua ping", "2 key toplevel k", "1 auth toplevel AUTH"]);
    // Clients that go by the reported version require these fields of Redis 7.2.
    assert_eq!(log.items().iter().map(|entry| entry.field("entry-id").integer()).collect::<Vec<_>>(), [3, 2, 1]);
    let [first, last] = ["timestamp-created", "timestamp-last-updated"].map(|it| log.items()[1].field(it).integer());
    assert!(0 < first && first <= last);
    assert!(!format!("{log:?}{}", server.log()).contains("hunter2"));
}

#[test]
fn requirepass_is_the_default_users_password() {
    let server = Server::start(&[]);
    let mut early = server.client();
    early.ok("CONFIG SET requirepass secret");
    server.run("GET k").assert_error("NOAUTH");
    logged_in(&server, "default", "secret").ok("GET k");
    early.call(&["CONFIG", "SET", "requirepass", ""]);
    assert!(server.run("GET k").is_nil());
}

#[test]
fn writing_back_an_unchanged_requirepass_keeps_the_password() {
    let server = Server::start(&[]);
    let mut early = server.client();
    early.ok("ACL SETUSER default >secret");
    assert_eq!(early.call(&["CONFIG", "SET", "requirepass", ""]), "OK");
    server.run("GET k").assert_error("NOAUTH");
    logged_in(&server, "default", "secret").ok("GET k");
}

#[test]
fn removing_the_password_lifts_the_limits_of_those_who_never_logged_in() {
    let server = Server::start(&["--requirepass", "secret"]);
    let mut stranger = server.client();
    stranger.run("GET k").assert_error("NOAUTH");
    assert_eq!(logged_in(&server, "default", "secret").call(&["CONFIG", "SET", "requirepass", ""]), "OK");
    assert_eq!(stranger.call(&["SET", "k", &"v".repeat(3 << 20)]), "OK");
}
