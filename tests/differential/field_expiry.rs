//! What random commands cannot reach without a race: hash fields whose time comes.

use crate::support::{Kind, Proxy, Reply, Server, assert_same_data, eventually_eq, wait_for_sync};

#[test]
fn a_primary_deletes_expired_fields_unasked_and_replicas_follow() {
    let primary = Server::start(&["--notify-keyspace-events", "Khg"]);
    let replicas =
        [Kind::Replistore, Kind::Redis8, Kind::Valkey9].map(|kind| Server::of(kind).replica_of(primary.port()).start());
    replicas.iter().for_each(|replica| wait_for_sync(&primary, replica));
    let mut client = primary.client();
    let names: Vec<String> = (0..1000).map(|number| format!("f{number}")).collect();
    client.ok(&format!("HSET large lasting 1 {} 1", names.join(" 1 ")));
    client.ok("HSET small only 1");
    let mut listener = primary.client();
    listener.ok("SUBSCRIBE __keyspace@0__:small");

    client.ok(&format!("HPEXPIRE large 20 FIELDS 1000 {}", names.join(" ")));
    client.ok("HPEXPIRE small 20 FIELDS 1 only");
    for event in ["hexpire", "hexpired", "del"] {
        assert_eq!(listener.read().items()[2], event);
    }
    eventually_eq(|| primary.info("stats").number("expired_subkeys"), 1001);
    assert_eq!(client.run("HKEYS large"), ["lasting"]);
    for replica in &replicas {
        wait_for_sync(&primary, replica);
        assert_eq!(replica.run("DBSIZE"), 1);
        assert_same_data(&primary, replica);
    }
}

#[test]
fn a_replica_hides_expired_fields_but_keeps_them_for_its_primary() {
    // This primary never gets round to deleting the fields.
    let primary = Server::peer(Kind::Redis8, &["--enable-debug-command", "yes"]);
    primary.client().ok("DEBUG SET-ACTIVE-EXPIRE 0");
    let replica = Server::of(Kind::Replistore).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    primary.client().pipeline(["HSET hash lasting 1 brief 2", "HSET gone brief 2"]);
    primary.client().pipeline(["HPEXPIRE hash 20 FIELDS 1 brief", "HPEXPIRE gone 20 FIELDS 1 brief"]);
    wait_for_sync(&primary, &replica);

    let mut client = replica.client();
    eventually_eq(|| client.run("HLEN gone"), 0);
    assert_eq!(client.run("HGET hash brief"), Reply::Nil);
    assert_eq!(client.run("HGETALL hash"), ["lasting", "1"]);
    assert_eq!(client.run("HSCAN hash 0 NOVALUES").items()[1], ["lasting"]);
    assert_eq!(client.run("HRANDFIELD hash -3"), ["lasting"; 3]);
    assert_eq!(client.run("HRANDFIELD gone"), Reply::Nil);
    assert_eq!(client.run("HTTL hash FIELDS 2 brief lasting"), [-2, -1]);
    assert_eq!(client.run("DBSIZE"), 2);

    client.ok("REPLICAOF NO ONE");
    eventually_eq(|| client.run("DBSIZE"), 1);
}

#[test]
fn a_write_to_a_field_that_has_just_expired_has_the_same_effect_on_a_lagging_replica() {
    let primary = Server::start(&[]);
    let link = Proxy::to(primary.port());
    let replica = Server::of(Kind::Replistore).replica_of(link.port()).start();
    wait_for_sync(&primary, &replica);
    link.pause();
    // Each counter is raised from before its time until after it, when it starts again without an expiry.
    let mut client = primary.client();
    for round in 0..20 {
        client.ok(&format!("HSETEX counters PX 3 FIELDS 1 c{round} 1000000"));
        while client.run(&format!("HINCRBY counters c{round} 1")) != 1 {}
    }
    link.resume();
    wait_for_sync(&primary, &replica);
    assert_eq!(replica.run("HVALS counters"), ["1"; 20]);
    assert_same_data(&primary, &replica);
}
