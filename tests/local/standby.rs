//! Following an outside server, and cutting over.

use std::fs;

use serde_json::json;

use crate::ledger::Ledger;
use crate::store::{Store, fill};
use crate::support::{Digest, Kind, Server, Signal, eventually, eventually_eq};

#[test]
fn a_live_migration_from_redis_loses_nothing_through_the_standbys_own_failovers() {
    let source = Server::peer(Kind::Redis7, &["--repl-backlog-size", "64mb"]);
    fill(&mut source.client(), 1000, 0);
    let ledger = Ledger::patient("ledger", source.port());
    let store = Store::start(json!({"durability": "Quorum", "standby": {"host": "localhost", "port": source.port()}}));
    let first = store.status();
    assert_eq!(first.reason.as_deref(), Some("Standby"));
    assert_eq!(store.client().run("GET key:7"), "7");
    store.client().run("SET key:7 changed").assert_error("READONLY");
    eventually("the link is a metric", || first.primary().get("/metrics").contains("\nreplistore_source_link_up 1\n"));

    first.primary().signal(Signal::KILL);
    let second = store.healthy_after(&first);
    let heir = &second.replicas()[0].name;
    store.annotate(&[("switchover", "1"), ("switchover-to", heir)]);
    let third = store.wait("the heir leads", |status| status.healthy && status.primary.as_ref() == Some(heir));
    assert_eq!(source.info("stats").number("sync_full"), 1);

    ledger.wait_for_writes();
    let book = ledger.close();
    let offset = source.info("replication").number("master_repl_offset");
    eventually("the standby catches up", || store.client().info("replication").number("master_repl_offset") >= offset);
    store.edit(json!({"standby": null}));
    store.wait("it takes writes", |status| status.healthy && status.writable && status.epoch > third.epoch);
    book.assert_undisturbed(&mut store.client());
    Digest::read(store.client()).assert_same(&Digest::of(&source));
    eventually_eq(|| source.info("replication").number("connected_slaves"), 0);

    assert_eq!(store.client().run("SET own write"), "OK");
    let cut_over = store.healthy();
    cut_over.primary().signal(Signal::KILL);
    store.healthy_after(&cut_over);
    assert_eq!(store.client().run("GET own"), "write");
    store.assert_members_agree();

    store.edit(json!({"standby": {"host": "localhost", "port": source.port()}}));
    store.wait_for_output("spec.standby cannot be added");
}

#[test]
fn the_status_says_why_the_source_is_not_followed_and_a_dead_source_can_be_left() {
    let mut source = Server::start(&["--requirepass", "right"]);
    source.client().pipeline(["AUTH right", "SET greeting hello"]);
    let folder = tempfile::tempdir().unwrap();
    let password = folder.path().join("password");
    fs::write(&password, "wrong\n").unwrap();

    let standby = json!({"host": "127.0.0.1", "port": source.port(), "passwordSecret": "unused"});
    let environment = [("REPLISTORE_SOURCE_PASSWORD_FILE", password.to_str().unwrap())];
    let store = Store::spawn(json!({"replicas": 2, "standby": standby}), &environment);
    let refused = store
        .wait("the status has the error", |status| status.message.as_ref().is_some_and(|it| it.contains("WRONGPASS")));
    assert_eq!(refused.reason.as_deref(), Some("SourceNotFollowed"));
    assert!(refused.primary().get("/readyz").starts_with("HTTP/1.1 503"));

    fs::write(&password, "right\n").unwrap();
    store.healthy();
    source.kill();
    store.wait("the link is down", |status| status.reason.as_deref() == Some("SourceNotFollowed"));
    assert_eq!(store.client().run("GET greeting"), "hello");

    store.edit(json!({"standby": null}));
    store.wait("it takes writes", |status| status.healthy && status.writable);
    assert_eq!(store.client().run("APPEND greeting !"), 6);
    store.assert_members_agree();
}
