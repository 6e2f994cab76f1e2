//! Metrics and alerts.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::cluster::{Namespace, ROOT, attempt, check, eventually, leader, run, tools};
use crate::ledger::Ledger;
use crate::store::Store;

pub fn scrape(host: &str, port: u16) -> String {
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
fn the_alerts_and_the_dashboard_are_sound_and_name_only_real_metrics() {
    let namespace = Namespace::new("alerts");
    let promtool = format!("{}/promtool", tools());
    run(&promtool, &["test", "rules", "tests/cluster/alerts.yaml"]);

    let read = |file: &str| std::fs::read_to_string(format!("{ROOT}/charts/replistore/files/{file}")).unwrap();
    let dashboard = read("dashboard.json").replace("$__rate_interval", "1m");
    let panels = serde_json::from_str::<Value>(&dashboard).unwrap()["panels"].take();
    let queries = panels.as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let as_rules: Vec<_> = queries.map(|query| json!({"record": "panel", "expr": query["expr"]})).collect();
    let as_rules = json!({"groups": [{"name": "dashboard", "rules": as_rules}]}).to_string();
    attempt(&promtool, &["check", "rules", "--lint=none", "/dev/stdin"], &as_rules).unwrap();

    let store = Store::filled(&namespace, json!({"replicas": 1}));
    let rules = read("alerts.yaml") + &dashboard;
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("replistore_")).collect();
    assert!(!names.is_empty());
    eventually("every metric is served", || {
        let served = scrape_leader() + &scrape(&store.endpoint("db-0").host, 9121);
        let is_served = |name: &str| served.lines().any(|line| line.split(['{', ' ']).next() == Some(name));
        check(names.iter().filter(|name| !is_served(name)).collect::<Vec<_>>(), Vec::is_empty)
    });
}
