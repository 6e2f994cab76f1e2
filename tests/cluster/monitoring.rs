//! Metrics and alerts.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::json;

use crate::cluster::{Namespace, ROOT, check, eventually, leader, run, tools};
use crate::ledger::Ledger;
use crate::store::Store;

fn scrape(host: &str, port: u16) -> String {
    let mut stream = TcpStream::connect((host, port)).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

fn scrape_leader() -> String {
    scrape(leader()["status"]["podIP"].as_str().unwrap(), 8080)
}

/// The value of the leader's series that starts with `name` and holds `label`.
fn metric(name: &str, label: &str) -> Option<f64> {
    let text = scrape_leader();
    let line = text.lines().find(|line| line.starts_with(name) && line.contains(label))?;
    line.rsplit(' ').next()?.parse().ok()
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_healthy_store_has_metrics_and_causes_no_api_writes() {
    let namespace = Namespace::new("metrics");
    let resources = json!({"requests": {"cpu": "0.01"}, "limits": {"memory": "1024Mi"}});
    let store =
        Store::filled(&namespace, json!({"resources": resources, "storage": {"size": "1024Mi"}, "networkPolicy": {}}));
    let ours = |name: &str| metric(name, &namespace.name);
    eventually("every member counts", || check(ours("replistore_store_ready_members"), |ready| *ready == Some(3.0)));
    assert_eq!(ours("replistore_store_writable"), Some(1.0));
    assert_eq!(metric("replistore_operator_leader", ""), Some(1.0));

    let ledger = Ledger::start(&store);
    let reconcile = || {
        let before = ours("replistore_store_reconciles_total");
        namespace.kubectl(&["annotate", "--overwrite", "rstore/db", &format!("touched={before:?}")]);
        eventually("the store is reconciled", || check(ours("replistore_store_reconciles_total"), |now| *now > before));
    };
    reconcile();
    let writes = ours("replistore_store_api_writes_total");
    assert!(writes > Some(0.0));
    (0..3).for_each(|_| reconcile());
    ledger.await_writes();
    assert_eq!(ours("replistore_store_api_writes_total"), writes);
    drop(ledger);

    namespace.kubectl(&["delete", "rstore/db"]);
    eventually("the series are gone", || check(ours("replistore_store_"), Option::is_none));
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_alerts_fire_when_they_should_and_name_only_real_metrics() {
    let namespace = Namespace::new("alerts");
    run(&format!("{}/promtool", tools()), &["test", "rules", "tests/cluster/alerts.yaml"]);

    let store = Store::filled(&namespace, json!({"replicas": 1}));
    let rules = std::fs::read_to_string(format!("{ROOT}/charts/replistore/files/alerts.yaml")).unwrap();
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("replistore_")).collect();
    assert!(!names.is_empty());
    eventually("every metric is served", || {
        let served = scrape_leader() + &scrape(&store.host("db-0"), 9121);
        let is_served = |name: &str| served.lines().any(|line| line.split(['{', ' ']).next() == Some(name));
        check(names.iter().filter(|name| !is_served(name)).collect::<Vec<_>>(), Vec::is_empty)
    });
}
