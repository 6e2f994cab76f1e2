//! Primaries that crash, freeze and come back.

use std::io;
use std::thread::sleep;
use std::time::Duration;

use serde_json::json;

use crate::ledger::Ledger;
use crate::store::{Store, fill};
use crate::support::{Client, Signal, eventually, eventually_eq};

#[test]
fn a_crashed_primary_comes_back_empty_and_wipes_nobody() {
    let store = Store::start(json!({}));
    let before = store.status();
    fill(&mut store.client(), 1000, 2);
    let old_id = before.primary().client().info("replication").text("master_replid");

    before.primary().signal(Signal::KILL);
    let after = store.healthy_after(&before);
    assert_ne!(after.primary, before.primary);
    assert_eq!(store.client().run("DBSIZE"), 1000);
    store.assert_members_agree();

    let info = after.primary().client().info("all");
    assert_ne!(info.text("master_replid"), old_id);
    assert_eq!(info.text("master_replid2"), old_id);
    assert_eq!(info.number("sync_full"), 1, "only the restarted member needs a full sync");
    assert!(info.number("sync_partial_ok") >= 1);
}

#[test]
fn a_frozen_primary_is_replaced_and_acknowledges_nothing_once_thawed() {
    for durability in ["Async", "Quorum"] {
        let store = Store::start(json!({"durability": durability}));
        let before = store.status();
        let (mut writer, mut reader) = (before.primary().client(), before.primary().client());
        assert_eq!(writer.run("SET owner old"), "OK");
        assert_eq!(reader.run("GET owner"), "old");

        before.primary().signal(Signal::STOP);
        store.wait("another is promoted", |status| status.writable && status.epoch > before.epoch);
        assert_eq!(store.client().run("SET owner new"), "OK");
        writer.send("SET owner late");
        reader.send("GET owner");
        before.primary().signal(Signal::CONT);

        assert!(writer.try_read().ok().is_none_or(|reply| reply.is_error()));
        if durability == "Quorum" {
            assert!(reader.try_read().ok().is_none_or(|reply| reply.is_error()), "a stale read was served");
        }
        store.assert_members_agree();
        assert_eq!(store.client().run("GET owner"), "new");
    }
}

#[test]
fn a_script_that_outlives_the_lease_is_never_acknowledged() {
    let store = Store::start(json!({"durability": "Quorum"}));
    let before = store.status();
    let (mut client, mut other) = (before.primary().client(), before.primary().client());
    other.ok("CONFIG SET busy-reply-threshold 10");
    let slow = "local begun = redis.call('TIME')[1] while redis.call('TIME')[1] - begun < 3 do end \
                return redis.call('SET', 'owner', 'script')";
    client.send_raw(&crate::support::encode(&["EVAL", slow, "0"]));
    eventually("the script runs", || other.run("PING").is_error());

    before.primary().signal(Signal::STOP);
    store.wait("another is promoted", |status| status.writable && status.epoch > before.epoch);
    assert_eq!(store.client().run("SET owner new"), "OK");
    before.primary().signal(Signal::CONT);

    assert!(client.try_read().ok().is_none_or(|reply| reply.is_error()));
    store.assert_members_agree();
    assert_eq!(store.client().run("GET owner"), "new");
}

#[test]
fn a_request_that_was_given_up_on_while_there_was_no_primary_does_not_run() {
    let store = Store::start(json!({"replicas": 2, "failover": {"timeout": "10s"}}));
    let before = store.status();
    store.signal(Signal::STOP);
    before.primary().signal(Signal::KILL);
    eventually("the primary is gone", || Client::try_connect(before.primary().ports.primary).is_err());
    let port = before.replicas()[0].ports.primary;
    (0..3).for_each(|_| Client::connect(port).send("INCR n"));
    let mut patient = Client::connect(port);
    patient.send("INCR n");

    store.signal(Signal::CONT);
    assert_eq!(patient.read(), 1);
    store.healthy_after(&before);
    assert_eq!(store.client().run("GET n"), "1");
}

#[test]
fn two_members_go_on_with_either_one() {
    let store = Store::start(json!({"replicas": 2}));
    let first = store.status();
    fill(&mut store.client(), 10, 1);

    first.primary().signal(Signal::STOP);
    store.wait("the replica is promoted", |status| status.writable && status.epoch > first.epoch);
    assert_eq!(store.client().run("SET later write"), "OK");
    first.primary().signal(Signal::CONT);
    let second = store.healthy_after(&first);
    assert_ne!(second.primary, first.primary);
    eventually_eq(|| first.primary().client().run("GET later"), "write");

    second.replicas()[0].signal(Signal::STOP);
    store.wait("the replica is missed", |status| !status.healthy);
    eventually_eq(|| store.client().run("SET alone again"), "OK");
}

#[test]
fn the_most_advanced_replica_wins() {
    let store = Store::start(json!({"failover": {"timeout": "3s"}}));
    let before = store.status();
    // On a tie the first by name would win.
    let (lagging, advanced) = (before.replicas()[0], before.replicas()[1]);
    lagging.signal(Signal::STOP);
    let mut client = store.client();
    let value = "x".repeat(1 << 20);
    // More than the sockets in between can hold.
    (0..24).for_each(|_| assert_eq!(client.call(&["SET", "large", &value]), "OK"));
    fill(&mut client, 100, 1);

    before.primary().signal(Signal::KILL);
    store.wait("an election begins", |status| status.epoch > before.epoch);
    lagging.signal(Signal::CONT);
    assert_eq!(store.healthy_after(&before).primary().name, advanced.name);
    assert_eq!(store.client().run("DBSIZE"), 101);
    store.assert_members_agree();
}

#[test]
fn all_members_are_killed_again_and_again() {
    for durability in ["Async", "Quorum"] {
        let store = Store::start(json!({"durability": durability, "storage": {"size": "1Gi"}}));
        let ledger = Ledger::impatient("ledger", store.port());
        for _ in 0..3 {
            ledger.wait_for_writes();
            let before = store.healthy();
            // Stopped first, so that none is promoted in the moment between two kills.
            before.members.iter().for_each(|member| member.signal(Signal::STOP));
            before.members.iter().for_each(|member| member.signal(Signal::KILL));
            store.wait("all are back", |status| status.healthy && status.shares_no_process_with(&before));
        }
        ledger.close().assert_nothing_lost(&mut store.client());
        store.assert_members_agree();
    }
}

#[test]
fn with_every_copy_gone_the_store_starts_afresh_and_says_so() {
    let store = Store::start(json!({"durability": "Quorum"}));
    let before = store.status();
    fill(&mut store.client(), 10, 2);
    before.members.iter().for_each(|member| member.signal(Signal::STOP));
    before.members.iter().for_each(|member| member.signal(Signal::KILL));
    store.healthy_after(&before);
    assert_eq!(store.client().run("DBSIZE"), 0);
    store.wait_for_output("No copy of the data is left");
}

#[test]
fn quorum_waits_when_a_write_may_be_lost_until_it_is_forced() {
    let store = Store::start(json!({"durability": "Quorum"}));
    let before = store.status();
    fill(&mut store.client(), 10, 2);
    let (lost, survivor) = (before.replicas()[0], before.replicas()[1]);
    // With the runner stopped, neither comes back before the other is gone.
    store.signal(Signal::STOP);
    [before.primary(), lost].iter().for_each(|member| member.signal(Signal::KILL));
    store.signal(Signal::CONT);

    let blocked = store.wait("the store says why it waits", |status| {
        status.reason.as_deref() == Some("NoSafePromotion") && status.message.as_ref().unwrap().contains("lost data")
    });
    let message = blocked.message.unwrap();
    assert!(message.contains(&lost.name) && message.contains("force-failover"), "{message}");
    store.client().run("SET refused write").assert_error("MASTERDOWN");

    store.annotate(&[("force-failover", &blocked.epoch.to_string())]);
    assert_eq!(store.healthy().primary().name, survivor.name);
    store.wait_for_output("promoted by force");
    assert_eq!(store.client().run("DBSIZE"), 10);
}

#[test]
fn neither_a_long_script_nor_an_absent_coordinator_causes_a_failover() {
    let store = Store::start(json!({"durability": "Quorum", "failover": {"timeout": "2s"}}));
    let before = store.status();
    let mut client = before.primary().client();
    let five_seconds = "local begun = redis.call('TIME')[1] while redis.call('TIME')[1] - begun < 5 do end \
                        return redis.call('SET', 'script', 'done')";
    client.send_raw(&crate::support::encode(&["EVAL", five_seconds, "0"]));
    assert!(before.primary().get("/livez").starts_with("HTTP/1.1 200"));
    assert_eq!(client.read(), "OK");

    store.signal(Signal::STOP);
    let ledger = Ledger::patient("ledger", before.replicas()[0].ports.primary);
    sleep(Duration::from_secs(5));
    ledger.wait_for_writes();
    store.signal(Signal::CONT);
    ledger.wait_for_writes();
    ledger.close().assert_undisturbed(&mut client);
    assert_eq!(store.healthy().epoch, before.epoch);
}

#[test]
fn a_primary_cut_off_from_everyone_lets_its_clients_go() {
    let store = Store::start(json!({}));
    let status = store.status();
    let mut subscriber = Client::connect(status.primary().ports.primary);
    subscriber.ok("SUBSCRIBE news");
    store.signal(Signal::STOP);
    status.replicas().iter().for_each(|replica| replica.signal(Signal::STOP));
    let closed = subscriber.try_read().unwrap_err();
    assert_eq!(closed.kind(), io::ErrorKind::UnexpectedEof);
}

#[test]
fn quorum_loses_nothing_under_random_faults() {
    let store = Store::start(json!({"durability": "Quorum", "storage": {"size": "1Gi"}}));
    let through_address = Ledger::impatient("stable", store.port());
    let direct: Vec<Ledger> =
        store.status().members.iter().map(|member| Ledger::impatient(&member.name, member.ports.data)).collect();

    let mut dice = fastrand::Rng::with_seed(1);
    for round in 0..10 {
        let status = store.healthy();
        through_address.wait_for_writes();
        let second = status.replicas()[dice.usize(0..2)];
        let victims = [status.primary(), second];
        let signals = victims.map(|_| if dice.bool() { Signal::KILL } else { Signal::STOP });
        let faults = || victims.iter().zip(signals).take(1 + usize::from(round % 2 == 1));
        for (victim, signal) in faults() {
            victim.signal(signal);
            sleep(Duration::from_millis(dice.u64(0..1200)));
        }
        faults().filter(|(_, signal)| *signal == Signal::STOP).for_each(|(victim, _)| victim.signal(Signal::CONT));
        let killed = |pid| faults().any(|(victim, signal)| victim.pid == pid && signal == Signal::KILL);
        eventually("the killed are replaced", || store.status().members.iter().all(|member| !killed(member.pid)));
    }
    through_address.wait_for_writes();

    let books: Vec<_> = direct.into_iter().map(Ledger::close).collect();
    for book in books.iter().chain([&through_address.close()]) {
        book.assert_nothing_lost(&mut store.client());
    }
    assert!(books.iter().filter(|book| !book.acknowledged.is_empty()).count() > 1, "the primary never moved");
    store.assert_members_agree();
}
