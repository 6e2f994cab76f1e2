//! Each replication directive changes what the server does.

use crate::*;

fn set(server: &Server, setting: &str) {
    server.client().ok(&format!("CONFIG SET {setting}"));
}

#[test]
fn replicaof_and_the_old_spellings_work_from_a_file() {
    let primary = Server::start(&["--repl-diskless-sync-delay", "0"]);
    let config =
        format!("slaveof 127.0.0.1 {}\nslave-priority 7\nslave-read-only no\nslave-announce-port 99\n", primary.port());
    let replica = Server::of(Kind::Replistore).config(config).start();
    wait_for_sync(&primary, &replica);
    assert_eq!((number(&replica, "slave_priority"), replica.run("SET local 1").text()), (7, "OK".into()));
    assert!(field(&primary, "slave0").contains("port=99,"));
    set(&replica, "replica-priority 0 replica-read-only yes");
    assert_eq!(number(&replica, "slave_priority"), 0);
    replica.run("SET local 2").assert_error("READONLY");
}

#[test]
fn a_writable_replica_frees_its_own_expired_keys_and_leaves_its_primarys() {
    let (primary, replica) = pair(&["--enable-debug-command", "yes"], &["--replica-read-only", "no"]);
    primary.client().pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET theirs 1 PX 1"]);
    wait_for_sync(&primary, &replica);
    let own = ["SET kept 1 PX 200", "PERSIST kept", "SET own 1 PX 200", "HSETEX hash PX 200 FIELDS 1 a 1"];
    let moved = ["SELECT 1", "SET swapped 1 PX 200", "SWAPDB 1 2", "EXEC"];
    let replies = replica.client().pipeline([&["MULTI"], &own[..], &moved[..]].concat());
    assert!(!replies.iter().any(Reply::is_error), "{replies:?}");
    eventually_eq(|| (number(&replica, "expired_keys"), number(&replica, "expired_subkeys")), (2, 1));
    assert_eq!((replica.run("DBSIZE").integer(), field(&replica, "db2")), (2, String::new()));
    wait_for_sync(&primary, &replica);
}

#[test]
fn a_promoted_writable_replica_passes_its_own_writes_on() {
    let (primary, replica) = pair(&[], &["--replica-read-only", "no"]);
    primary.client().ok("SET n 1");
    wait_for_sync(&primary, &replica);
    let chained = replica_of(replica.port(), &[]);
    eventually_eq(|| chained.run("GET n"), "1");
    for line in ["SET n 100", "REPLICAOF NO ONE", "INCR n"] {
        replica.client().ok(line);
    }
    assert_converges(&replica, &chained);
    assert_eq!(chained.run("GET n"), "101");
}

#[test]
fn masterauth_and_masteruser_log_the_replica_in() {
    let primary = Server::start(&["--requirepass", "first-secret"]);
    let mut client = primary.client();
    client.pipeline(["AUTH first-secret", "SET a 1", "ACL SETUSER copier on >second-secret +psync +replconf +ping"]);
    let replica = replica_of(primary.port(), &["--masterauth", "wrong-secret"]);
    replica.wait_for_log("WRONGPASS");
    set(&replica, "masterauth first-secret");
    eventually_eq(|| replica.run("GET a"), "1");

    set(&replica, "masteruser copier masterauth second-secret");
    client.ok("CLIENT KILL TYPE replica");
    eventually("the replica is back as its own user", || {
        client.run("CLIENT LIST TYPE replica").text().contains("user=copier")
    });
    assert!(!replica.log().contains("-secret"));
}

#[test]
fn replica_serve_stale_data_decides_what_a_cut_off_replica_answers() {
    let (primary, proxy, replica) = proxied_pair(&[], &[]);
    primary.run("SET a 1");
    wait_for_sync(&primary, &replica);
    proxy.cut();
    eventually_eq(|| field(&replica, "master_link_status"), "down");
    assert_eq!(replica.run("GET a"), "1");
    set(&replica, "slave-serve-stale-data no");
    replica.run("GET a").assert_error("MASTERDOWN");
    proxy.resume();
    eventually_eq(|| replica.run("GET a"), "1");
}

#[test]
fn repl_diskless_sync_picks_the_form_of_the_payload() {
    let primary = Server::start(&[]);
    assert!(tap(&primary, &["capa eof"]).1.starts_with("$EOF:"));
    set(&primary, "repl-diskless-sync no");
    assert!(tap(&primary, &["capa eof"]).1[1..].parse::<u64>().is_ok());
    // Large enough to pass through scratch files.
    fill(&primary, "key", 3000, 4000);
    assert_converges(&primary, &replica_of(primary.port(), &[]));
}

#[test]
fn repl_diskless_sync_delay_lets_replicas_share_a_snapshot() {
    let primary = Server::start(&["--repl-diskless-sync-delay", "3600", "--repl-diskless-sync-max-replicas", "2"]);
    fill(&primary, "key", 1000, 10);
    let first = replica_of(primary.port(), &[]);
    eventually("the first replica waits", || field(&primary, "slave0").contains("wait_bgsave"));
    let second = replica_of(primary.port(), &[]);
    [first, second].iter().for_each(|replica| assert_converges(&primary, replica));
    assert_eq!(primary.log().matches("snapshot for").count(), 1);
}

#[test]
fn repl_diskless_load_decides_what_clients_see_during_a_load() {
    let primary = Server::start(&[]);
    fill(&primary, "key", 2000, 500);
    for (mode, during, after_failure) in
        [("swapdb", "old", 1), ("disabled", "old", 1), ("on-empty-db", "old", 1), ("flush-before-load", "LOADING", 0)]
    {
        let (proxy, replica) = (Proxy::to(primary.port()), Server::start(&["--repl-diskless-load", mode]));
        replica.run("SET mine old");
        proxy.pause_after(500_000);
        replica.run(&format!("REPLICAOF 127.0.0.1 {}", proxy.port()));
        eventually("half of it is there", || field(&replica, "master_sync_read_bytes").parse().unwrap_or(0) > 400_000);
        eventually(mode, || format!("{:?}", replica.run("GET mine")).contains(during));
        assert_eq!(number(&replica, "async_loading"), i64::from(mode == "swapdb"));
        assert_eq!(replica.log().contains("through a scratch file"), ["disabled", "on-empty-db"].contains(&mode));
        proxy.cut();
        eventually_eq(|| replica.run("DBSIZE"), after_failure);
        proxy.resume();
        assert_converges(&primary, &replica);
    }
}

#[test]
fn repl_ping_replica_period_moves_an_idle_offset() {
    let primary = Server::start(&["--repl-ping-replica-period", "3600"]);
    let (mut stream, _) = tap(&primary, &[]);
    assert_eq!(number(&primary, "master_repl_offset"), 0);
    set(&primary, "repl-ping-slave-period 1");
    assert_eq!([stream.read(), stream.read()], [["ping"], ["ping"]]);
}

#[test]
fn repl_timeout_ends_a_silent_link_at_both_ends() {
    let (primary, proxy, replica) = proxied_pair(&["--repl-ping-replica-period", "1"], &[]);
    proxy.pause();
    set(&replica, "repl-timeout 1");
    replica.wait_for_log("repl-timeout");
    set(&primary, "repl-timeout 1");
    primary.wait_for_log("repl-timeout");
    assert_eq!(number(&primary, "connected_slaves"), 0);
}

#[test]
fn repl_disable_tcp_nodelay_sets_the_option_on_the_replicas_socket() {
    use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
    let (primary, _replica) = pair(&[], &[]);
    let list = primary.run("CLIENT LIST TYPE replica").text();
    let descriptor = list.split(' ').find_map(|word| word.strip_prefix("fd=")).unwrap().parse().unwrap();
    let process = pidfd_open(Pid::from_raw(primary.pid() as i32).unwrap(), PidfdFlags::empty()).unwrap();
    let socket = std::net::TcpStream::from(pidfd_getfd(&process, descriptor, PidfdGetfdFlags::empty()).unwrap());
    assert!(socket.nodelay().unwrap());
    set(&primary, "repl-disable-tcp-nodelay yes");
    assert!(!socket.nodelay().unwrap());
}

#[test]
fn repl_backlog_size_decides_between_a_partial_and_a_full_sync() {
    let (primary, proxy, replica) = proxied_pair(&["--repl-backlog-size", "1mb"], &[]);
    for (size, expected) in [("1mb", (1, 1)), ("100kb", (2, 1))] {
        set(&primary, &format!("repl-backlog-size {size}"));
        proxy.cut();
        eventually_eq(|| number(&primary, "connected_slaves"), 0);
        fill(&primary, size, 500, 1000);
        proxy.resume();
        assert_converges(&primary, &replica);
        assert_eq!(syncs(&primary), expected);
    }
}

#[test]
fn repl_backlog_ttl_frees_the_backlog_once_the_replicas_are_gone() {
    let (primary, proxy, replica) = proxied_pair(&[], &[]);
    proxy.cut();
    eventually_eq(|| number(&primary, "connected_slaves"), 0);
    primary.run("SET a 1");
    assert_eq!(number(&primary, "repl_backlog_active"), 1);
    set(&primary, "repl-backlog-ttl 1");
    eventually_eq(|| number(&primary, "repl_backlog_active"), 0);
    proxy.resume();
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (2, 0));
}

#[test]
fn min_replicas_max_lag_stops_writes_when_acknowledgements_do() {
    let (primary, proxy, _replica) = proxied_pair(&["--min-replicas-to-write", "1"], &[]);
    assert_eq!(primary.run("SET a 1"), "OK");
    set(&primary, "min-slaves-to-write 2");
    primary.run("SET a 1").assert_error("NOREPLICAS");
    set(&primary, "min-replicas-to-write 1 min-slaves-max-lag 1");
    proxy.pause();
    eventually("writes are refused", || primary.run("SET a 1").is_error());
    assert_eq!((number(&primary, "connected_slaves"), number(&primary, "min_slaves_good_slaves")), (1, 0));
    proxy.resume();
    eventually_eq(|| primary.run("SET a 1"), "OK");
}

#[test]
fn replica_announce_ip_and_port_are_what_the_primary_shows() {
    let (primary, _replica) =
        pair(&[], &["--replica-announce-ip", "replica.example", "--replica-announce-port", "7000"]);
    assert!(field(&primary, "slave0").starts_with("ip=replica.example,port=7000,state=online,"));
}

#[test]
fn the_replica_output_limit_bounds_memory_and_the_spill_limit_bounds_disk() {
    let (primary, proxy, replica) = proxied_pair(&["--repl-backlog-size", "100kb"], &[]);
    proxy.pause();
    fill(&primary, "key", 3000, 10_000);
    assert_eq!(number(&primary, "repl_spilled_bytes"), 0);
    assert_eq!(primary.client().call(&["CONFIG", "SET", "client-output-buffer-limit", "replica 1mb 0 0"]), "OK");
    assert!(number(&primary, "repl_backlog_histlen") < 1_200_000 && number(&primary, "repl_spilled_bytes") > 1_000_000);
    proxy.resume();
    assert_converges(&primary, &replica);
    assert_eq!((syncs(&primary), number(&primary, "repl_spilled_bytes")), ((1, 0), 0));

    set(&primary, "repl-spill-limit 1mb");
    proxy.pause();
    fill(&primary, "key", 3000, 10_000);
    assert_eq!(number(&primary, "connected_slaves"), 0);
    proxy.resume();
    assert_converges(&primary, &replica);
}

#[test]
fn a_refusal_that_quotes_the_password_is_not_repeated() {
    let primary = Server::peer(Kind::Redis7, &["--rename-command", "AUTH", ""]);
    let replica = Server::of(Kind::Replistore).flags(&["--masterauth", "sesame"]).replica_of(primary.port()).start();
    replica.wait_for_log("it answered AUTH");
    assert!(!(replica.log() + &replica.run("INFO").text()).contains("sesame"));
}
