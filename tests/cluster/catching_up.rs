//! Servers that have much to copy: new replicas, and standbys of a real Redis.

use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use redis::InfoDict;
use serde_json::{Value, json};

use crate::cluster::{Namespace, Undo, check, eventually, lab, restricted, run};
use crate::ledger::Ledger;
use crate::monitoring::scrape;
use crate::plugin::plugin;
use crate::store::{Endpoint, Store, manifest};

const IMAGE: &str = "lab/redis:1";
const PASSWORD: &str = "the old password";

/// A real Redis, under the names that the standby sample expects.
fn old_redis(namespace: &Namespace, flags: &[&str]) -> Endpoint {
    static LOAD: Once = Once::new();
    LOAD.call_once(|| drop(lab(&["image", IMAGE, run("which", &["redis-server"]).trim()])));
    let always = ["--requirepass", PASSWORD, "--save", "", "--dir", "/tmp", "--repl-backlog-size", "16mb"];
    let arguments =
        [&always, &["--repl-diskless-sync-delay", "0", "--enable-debug-command", "yes"][..], flags].concat();
    let pod = json!({
        "containers": [{"name": "redis", "image": IMAGE, "args": arguments, "securityContext": restricted()}],
        "securityContext": {"runAsUser": 1000},
    });
    for (kind, field, content) in [
        ("Secret", "stringData", json!({"password": PASSWORD})),
        ("Service", "spec", json!({"selector": {"app": "old"}, "ports": [{"port": 6379}]})),
        ("Pod", "spec", pod),
    ] {
        let metadata = json!({"name": "old-redis", "labels": {"app": "old"}});
        let object = json!({"apiVersion": "v1", "kind": kind, "metadata": metadata, field: content});
        // A new namespace takes a moment to get the account that pods run under.
        eventually("the API server takes it", || namespace.apply(&object));
    }
    let host = format!("old-redis.{}.svc.cluster.local.", namespace.name);
    let source = Endpoint { host, password: Some(PASSWORD.into()), ..Endpoint::default() };
    eventually("Redis answers", || source.connect());
    source
}

fn number(server: &Endpoint, field: &str) -> u64 {
    let info: InfoDict = eventually("it answers", || redis::cmd("INFO").query(&mut server.connect()?));
    info.get(field).unwrap()
}

fn contents(server: &Endpoint) -> (Vec<String>, Vec<Vec<u8>>) {
    let mut connection = server.connect().unwrap();
    let mut keys: Vec<String> = redis::cmd("KEYS").arg("*").query(&mut connection).unwrap();
    keys.sort();
    let values = redis::cmd("MGET").arg(&keys).query(&mut connection).unwrap();
    (keys, values)
}

fn populate(source: &Endpoint, keys: u32, bytes: u32) {
    redis::cmd("DEBUG").arg(("POPULATE", keys, "old", bytes)).exec(&mut source.connect().unwrap()).unwrap();
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_full_sync_may_last_three_times_longer_than_the_probes_allow() {
    let namespace = Namespace::new("long-sync");
    // Redis takes a second over each key.
    let source = old_redis(&namespace, &["--rdb-key-save-delay", "1000000", "--rdbcompression", "no"]);
    populate(&source, 1000, 20_000);
    let standby = json!({"host": "old-redis", "passwordSecret": "old-redis"});
    let store = Store::apply(&namespace, json!({"replicas": 1, "standby": standby}));
    let synced_bytes = || {
        let report: Value = serde_json::from_str(&plugin(&namespace, "status", &["db", "-o", "json"])?).unwrap();
        report["members"][0]["syncedBytes"].as_u64().ok_or(report.to_string())
    };
    let mut arrived = eventually("the sync begins", synced_bytes);

    let probe = store.pods()["db-0"]["spec"]["containers"][0]["livenessProbe"].clone();
    let allowed = probe["periodSeconds"].as_u64().unwrap() * probe["failureThreshold"].as_u64().unwrap();
    let end = Instant::now() + Duration::from_secs(3 * allowed);
    while Instant::now() < end {
        std::thread::sleep(Duration::from_secs(15));
        arrived = eventually("the status shows progress", || check(synced_bytes()?, |now| *now > arrived));
        let container = store.pods()["db-0"]["status"]["containerStatuses"][0].clone();
        assert_eq!((&container["restartCount"], &container["ready"]), (&json!(0), &json!(false)));
    }
    assert!(store.await_reason("Writable", "SourceNotFollowed").contains("a full sync is under way"));
    assert_eq!(number(&source, "sync_full"), 1);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_live_migration_from_redis_loses_nothing() {
    let namespace = Namespace::new("migration");
    let source = old_redis(&namespace, &[]);
    populate(&source, 1000, 100);
    let ledger = Ledger::at(source.clone());
    let store = Store::sample(&namespace, "standby");
    store.await_reason("Writable", "Standby");
    store.await_reason("Degraded", "Healthy");
    assert_eq!(store.query::<()>("rw", "SET a 1").unwrap_err().code(), Some("READONLY"));

    let old = store.primary();
    store.signal("KILL", &old);
    let new = eventually("another pod follows the source", || check(store.primary(), |new| *new != old));
    let metrics = eventually("the link is up", || {
        check(scrape(&store.endpoint(&new).host, 9121), |metrics| metrics.contains("\nreplistore_source_link_up 1\n"))
    });
    assert!(metrics.contains("\nreplistore_source_lag_seconds "));
    assert_eq!(number(&source, "sync_full"), 1);

    let written = ledger.stop();
    let offset = number(&source, "master_repl_offset");
    eventually("the standby catches up", || {
        check(number(&store.endpoint("rw"), "master_repl_offset"), |now| *now >= offset)
    });
    let run_ids = store.run_ids();
    namespace.kubectl(&["patch", "rstore/standby", "--type=json", r#"-p=[{"op": "remove", "path": "/spec/standby"}]"#]);
    store.settle();
    written.assert_kept_by(&store);
    assert!(contents(&store.endpoint("rw")) == contents(&source));
    assert_eq!(store.run_ids(), run_ids);
    Ledger::start(&store).assert_undisturbed(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_standby_follows_another_store_over_tls_through_its_switchover() {
    let namespace = Namespace::new("tls-standby");
    let source = Store::filled(&namespace, json!({"replicas": 2, "tls": {}}));
    let address = namespace.get("services/db-rw")["spec"]["clusterIP"].take();
    let standby = json!({"host": address, "passwordSecret": "db-auth", "caSecret": "db-auth"});
    let spec = json!({"replicas": 2, "tls": {}, "failover": {"timeout": "5s"}, "standby": standby});
    namespace.apply(&manifest("copy", &spec)).unwrap();
    let copy = Store { name: "copy", ..source };
    eventually("a certificate for another name is refused", || {
        check(copy.await_reason("Writable", "SourceNotFollowed"), |why| why.contains("not valid for name"))
    });

    copy.edit(json!({"standby": {"host": source.secret("host")}}));
    copy.await_reason("Writable", "Standby");
    let ledger = Ledger::start(&source);
    source.switch_to(&source.replicas()[0]);
    let written = ledger.stop();
    let everything = contents(&source.endpoint("rw"));
    eventually("the copy is whole", || check(contents(&copy.endpoint("rw")) == everything, |same| *same));
    written.assert_kept_by(&copy);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_new_replica_gets_no_readers_until_it_has_every_key() {
    let namespace = Namespace::new("readers");
    let store = Store::filled(&namespace, json!({"replicas": 2}));
    let mut writer = store.connect("rw").unwrap();
    for batch in 0..100 {
        let pairs: Vec<_> = (0..1000).map(|n| (format!("large:{batch}:{n}"), format!("{n:0>400}"))).collect();
        redis::cmd("MSET").arg(pairs).exec(&mut writer).unwrap();
    }
    eventually("the replica has them", || check(redis::cmd("WAIT").arg((1, 5000)).query(&mut writer), |n| *n == Ok(1)))
        .unwrap();

    let (readers, done) = (store.endpoint("ro"), AtomicBool::new(false));
    let read = || {
        let mut query = redis::pipe();
        query.exists(&["key:0", "large:0:0", "large:99:999"]).cmd("INFO").arg("server");
        let (found, info): (u8, InfoDict) = query.query(&mut readers.connect().unwrap()).unwrap();
        assert_eq!(found, 3);
        info.get::<String>("run_id").unwrap()
    };
    std::thread::scope(|scope| {
        let _stop = Undo(|| done.store(true, SeqCst));
        scope.spawn(|| {
            while !done.load(SeqCst) {
                read();
                std::thread::sleep(Duration::from_millis(20));
            }
        });
        store.edit(json!({"replicas": 3}));
        store.settle();
        let newcomer = store.info("db-2", "run_id");
        eventually("the new replica is read", || check(read(), |run_id| *run_id == newcomer));
    });
}
