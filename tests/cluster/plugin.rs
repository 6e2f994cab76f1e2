//! `kubectl replistore`.

use serde_json::{Value, json};

use crate::cluster::{BINARY, Namespace, Undo, attempt};
use crate::ledger::Ledger;
use crate::store::Store;

/// Runs the binary the way kubectl finds a plugin.
pub fn plugin(namespace: &Namespace, command: &str, arguments: &[&str]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(BINARY, folder.path().join("kubectl-replistore")).unwrap();
    let path = format!("PATH={}:{}", folder.path().display(), std::env::var("PATH").unwrap());
    attempt("env", &[&[&path, "kubectl", "replistore", command, "-n", &namespace.name], arguments].concat(), "")
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_plugin_shows_moves_and_restarts_a_store() {
    let namespace = Namespace::new("plugin");
    let store = Store::filled(&namespace, json!({}));
    let plugin = |command, arguments: &[&str]| plugin(&namespace, command, arguments);

    assert!(plugin("status", &["other"]).unwrap_err().contains("there is no ReplicatedStore other"));
    assert!(plugin("status", &["db"]).unwrap().contains(&format!("primary {}", store.primary())));
    let report: Value =
        serde_json::from_str(&plugin("status", &["db", "-o", "json", "--context", "lab"]).unwrap()).unwrap();
    let members = report["members"].as_array().unwrap();
    assert_eq!(members.iter().filter(|member| member["offset"].as_u64() > Some(0)).count(), 3, "{report}");
    assert_eq!(members.iter().filter(|member| member["lagBytes"].is_u64()).count(), 2, "{report}");
    assert_eq!(plugin("cli", &["db", "--", "GET", "key:7"]).unwrap(), "7\n");

    let ledger = Ledger::start(&store);
    let target = store.replicas().pop().unwrap();
    plugin("switchover", &["db", "--to", &target]).unwrap();
    assert_eq!(store.primary(), target);
    assert!(plugin("switchover", &["db", "--to", "db-7"]).unwrap_err().contains("db-7"));
    assert!(plugin("failover", &["db", "--force"]).unwrap_err().contains("no failover is waiting"));
    store.settle();
    // Its progress goes to a pipe that nobody reads.
    let (_, unread) = std::io::pipe().unwrap();
    let mut switchover = std::process::Command::new(BINARY);
    assert!(switchover.args(["switchover", "db", "-n", &namespace.name]).stdout(unread).status().unwrap().success());
    assert_ne!(store.primary(), target);

    store.settle();
    let run_ids = store.run_ids();
    plugin("restart", &["db"]).unwrap();
    assert!(store.run_ids().iter().all(|id| !run_ids.contains(id)));
    store.assert_filled();
    ledger.assert_undisturbed(&store);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn an_unsafe_failover_waits_until_it_is_forced() {
    let namespace = Namespace::new("force");
    let store = Store::filled(&namespace, json!({"durability": "Quorum"}));
    let (old, [missing, survivor]) = (store.primary(), <[String; 2]>::try_from(store.replicas()).unwrap());

    // The last write may have reached only the replica that is now silent.
    store.signal("STOP", &missing);
    let resume = Undo(|| store.signal("CONT", &missing));
    store.signal("KILL", &old);
    let message = store.await_reason("Writable", "NoSafePromotion");
    assert!(message.contains(&missing) && message.contains("failover db --force"), "{message}");

    plugin(&namespace, "failover", &["db", "--force"]).unwrap();
    assert_eq!(store.primary(), survivor);
    assert!(store.events("ForcedPromotion")[0].contains("lost"));
    drop(resume);
    store.settle();
    store.assert_filled();
}
