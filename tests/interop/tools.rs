//! Redis's own tools, pointed at Replistore.

use std::process::Command;

use crate::support::{Kind, Server, assert_same_data, eventually, eventually_eq, eventually_some, wait_for_sync};
use crate::workload::Workload;

#[test]
fn redis_cli_downloads_a_snapshot_that_every_peer_loads() {
    let server = Server::start(&[]);
    Workload::new(3, &Kind::PEERS).run(&mut server.client(), 2_000);
    server.client().call(&[
        "FUNCTION",
        "LOAD",
        "#!lua name=lib\nredis.register_function('one', function() return 1 end)",
    ]);
    let path = server.dir().join("download.rdb");
    let mut download = Command::new("redis-cli");
    let output = download.args(["-h", "127.0.0.1", "-p", &server.port().to_string(), "--rdb"]).arg(&path).output();
    let output = output.expect("run redis-cli, which tests/support/get-peers installs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    for kind in Kind::PEERS {
        let snapshot = std::fs::read(&path).unwrap();
        let peer = Server::of(kind).flags(&["--sanitize-dump-payload", "yes"]).file("dump.rdb", snapshot).start();
        assert_same_data(&server, &peer);
        assert_eq!(peer.run("FCALL one 0"), 1);
    }
}

#[test]
fn sentinel_fails_over_and_takes_the_old_primary_back() {
    // Sentinel has each server rewrite its config file, so they need one.
    let config = "save \"\"\nrepl-diskless-sync-delay 0\n";
    let mut primary = Server::of(Kind::Replistore).config(config).start();
    let [reserve, favourite] = [100, 10].map(|priority| {
        let config = format!("{config}replicaof 127.0.0.1 {}\nreplica-priority {priority}\n", primary.port());
        Server::of(Kind::Replistore).config(config).start()
    });
    let mut workload = Workload::new(4, &[Kind::Replistore]);
    workload.run(&mut primary.client(), 500);
    primary.client().ok("SET before failover");
    wait_for_sync(&primary, &reserve);
    wait_for_sync(&primary, &favourite);

    let watch =
        format!("sentinel monitor store 127.0.0.1 {} 1\nsentinel down-after-milliseconds store 3000\n", primary.port());
    let sentinel = Server::of(Kind::Redis7).config(watch).flags(&["--sentinel"]).start();
    sentinel.client().ok("SENTINEL DEBUG INFO-PERIOD 500 PUBLISH-PERIOD 500");
    eventually("Sentinel knows both replicas", || {
        let replicas = sentinel.run("SENTINEL REPLICAS store");
        replicas.items().iter().filter(|replica| replica.field("master-link-status") == "ok").count() == 2
    });

    primary.kill();
    let address = || sentinel.run("SENTINEL GET-MASTER-ADDR-BY-NAME store");
    eventually_eq(address, ["127.0.0.1", favourite.port().to_string().as_str()]);
    // One failover is enough, however slow the machine.
    sentinel.client().ok("SENTINEL SET store down-after-milliseconds 600000");
    assert_eq!(favourite.run("GET before"), "failover");
    eventually_eq(|| favourite.info("replication").number("connected_slaves"), 1);
    wait_for_sync(&favourite, &reserve);
    assert_eq!(favourite.info("stats").number("sync_full"), 0);
    let rewritten = || std::fs::read_to_string(reserve.config_path()).unwrap();
    eventually("the new primary is in the config file", || rewritten().contains(&favourite.port().to_string()));

    workload.run(&mut favourite.client(), 500);
    primary.restart();
    // Sentinel closes the connections of a server that it reconfigures.
    eventually_some("Sentinel demotes the old primary", || {
        primary.client().try_run("ROLE").ok().filter(|role| role.items()[0] == "slave")
    });
    for replica in [&primary, &reserve] {
        wait_for_sync(&favourite, replica);
        assert_same_data(&favourite, replica);
    }
}
