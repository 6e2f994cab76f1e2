//! `WAIT`, `FAILOVER`, `ROLE` and `SYNC`.

use std::io::Read;

use crate::*;

#[test]
fn wait_counts_the_replicas_that_hold_the_clients_write() {
    let (primary, proxy, replica) = proxied_pair(&[], &[]);
    let mut client = primary.client();
    client.ok("SET a 1");
    assert_eq!(client.run("WAIT 1 0"), 1);
    assert_eq!(replica.run("GET a"), "1");
    assert_eq!(client.run("WAIT 2 50"), 1);

    proxy.pause();
    client.ok("SET a 2");
    assert_eq!(client.run("WAIT 1 50"), 0);
    assert_eq!(client.pipeline(["MULTI", "WAIT 1 0", "EXEC"])[2].items()[0], 0);
    client.send("WAIT 1 0");
    proxy.resume();
    assert_eq!(client.read(), 1);
    replica.run("WAIT 1 0").assert_error("WAIT cannot be used with replica instances");
}

#[test]
fn waitaof_counts_fsyncs() {
    let (primary, replica) = pair(&[], &[]);
    let mut client = primary.client();
    let mut counts = |line| client.pipeline(["INCR a", line])[1].items().iter().map(Reply::integer).collect::<Vec<_>>();
    primary.run("WAITAOF 1 0 0").assert_error("appendonly is disabled");
    assert_eq!(counts("WAITAOF 0 1 100"), [0, 0]);
    replica.client().ok("CONFIG SET appendonly yes");
    assert_eq!(counts("WAITAOF 0 1 0"), [0, 1]);
    primary.client().ok("CONFIG SET appendonly yes");
    assert_eq!(counts("WAITAOF 1 1 0"), [1, 1]);
}

#[test]
fn role_describes_both_ends() {
    let (primary, replica) = pair(&[], &[]);
    let role = primary.run("ROLE");
    assert_eq!(role.items()[0], "master");
    assert_eq!(role.items()[2].items()[0].items()[1].text(), replica.port().to_string());
    let role = replica.run("ROLE");
    assert_eq!([0, 1, 3].map(|at| role.items()[at].text()), ["slave", "127.0.0.1", "connected"]);
    assert_eq!(
        replica.run(&format!("SLAVEOF 127.0.0.1 {}", primary.port())),
        "OK Already connected to specified master"
    );
}

#[test]
fn failover_swaps_the_roles_without_loss_or_a_full_sync() {
    let (primary, proxy, replica) = proxied_pair(&[], &[]);
    proxy.pause();
    fill(&primary, "key", 100, 10);
    let (mut blocked, mut writer) = (primary.client(), primary.client());
    blocked.send("BLPOP queue 0");
    eventually_eq(|| number(&primary, "blocked_clients"), 1);
    assert_eq!(primary.run("FAILOVER"), "OK");
    assert_eq!(field(&primary, "master_failover_state"), "waiting-for-sync");
    primary.run("FAILOVER").assert_error("already in progress");
    writer.send("SET late 1");
    proxy.resume();

    writer.read().assert_error("READONLY");
    blocked.read().assert_error("UNBLOCKED");
    assert_eq!(field(&replica, "role"), "master");
    assert_converges(&replica, &primary);
    assert_eq!((replica.run("DBSIZE").integer(), syncs(&replica)), (100, (0, 1)));
}

#[test]
fn a_failover_that_cannot_finish_leaves_the_primary_in_place() {
    let (primary, proxy, replica) = proxied_pair(&[], &[]);
    proxy.pause();
    let mut client = primary.client();
    assert!(client.pipeline(["SET a 1", "FAILOVER TIMEOUT 100", "SET a 2"]).iter().all(|reply| *reply == "OK"));
    assert!(client.pipeline(["FAILOVER", "FAILOVER ABORT", "SET a 3"]).iter().all(|reply| *reply == "OK"));
    client.run("FAILOVER ABORT").assert_error("No failover in progress");
    client.run("FAILOVER TO 127.0.0.1 1").assert_error("is not a replica");

    replica.client().ok("ACL SETUSER default -psync");
    proxy.resume();
    assert!(client.pipeline(["FAILOVER", "SET a 4"]).iter().all(|reply| *reply == "OK"));
    assert_eq!((field(&primary, "role"), field(&replica, "role")), ("master".into(), "slave".into()));
}

#[test]
fn sync_sends_a_bare_snapshot() {
    let primary = Server::start(&[]);
    let mut client = primary.client();
    client.send("SYNC");
    let mut start = [0; 32];
    client.stream().read_exact(&mut start).unwrap();
    let start = String::from_utf8_lossy(&start);
    assert!(start.trim_start().starts_with('$') && start.contains("\r\nREDIS0010"), "{start:?}");
}

#[test]
fn a_shutdown_waits_for_a_lagging_replica() {
    let (mut primary, proxy, replica) = proxied_pair(&["--shutdown-timeout", "60"], &[]);
    proxy.pause();
    primary.run("SET last 1");
    primary.signal(Signal::TERM);
    primary.wait_for_log("received a signal");
    assert_eq!(primary.run("GET last"), "1");
    proxy.resume();
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.run("GET last"), "1");
}
