//! The chart and the plain manifest.

use serde_json::json;

use crate::cluster::{BINARY, Namespace, ROOT, Undo, attempt, deploy, get, lab, run};
use crate::ledger::Ledger;
use crate::store::Store;

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_chart_is_sound_and_the_plain_manifest_is_current() {
    let _lab = Namespace::new("chart");
    run(
        "helm",
        &[
            "lint",
            "--strict",
            "--kube-version=1.33",
            "charts/replistore",
            "--set",
            "monitoring.podMonitor.enabled=true,monitoring.alerts.enabled=true,monitoring.dashboard.enabled=true",
        ],
    );
    let template = ["template", "replistore", "charts/replistore", "--namespace", "replistore", "--set"];
    assert!(attempt("helm", &[&template[..], &["image.tga=1"]].concat(), "").unwrap_err().contains("tga"));
    let numeric = run("helm", &["template", "123", "charts/replistore", "--set", "monitoring.alerts.enabled=true"]);
    assert!(!numeric.contains(": 123\n"), "a name must stay a string");
    let committed = std::fs::read_to_string(format!("{ROOT}/config/operator.yaml")).unwrap();
    assert!(run("helm", &[&template[..], &["crds.install=false"]].concat()) == committed, "run `make generate`");
    run("kubectl", &["apply", "--dry-run=server", "-f", "crds", "-f", "config/operator.yaml"]);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_store_outlives_its_operator_and_a_confined_newer_one_takes_it_over() {
    let namespace = Namespace::exclusive("confined");
    let store = Store::filled(&namespace, json!({"replicas": 2}));
    let (run_ids, image) = (store.run_ids(), store.object()["status"]["image"].clone());
    let ledger = Ledger::start(&store);

    let _restore = Undo(|| deploy(&[]));
    run("helm", &["uninstall", "replistore", "--namespace", "replistore", "--wait"]);
    ledger.await_writes();

    lab(&["image", "replistore:newer", BINARY]);
    deploy(&["--set", "image.tag=newer", "--set", &format!("watchNamespaces={{{}}}", namespace.name)]);
    assert!(get("/apis/rbac.authorization.k8s.io/v1/clusterroles/replistore-operator").is_null());
    store.edit(json!({"replicas": 3}));
    store.settle();
    assert_eq!(store.run_ids()[..2], run_ids);
    assert_eq!(store.pods()["db-2"]["spec"]["containers"][0]["image"], image);

    namespace.kubectl(&["annotate", "rstore/db", "replistore.io/restart=1"]);
    store.await_reason("Progressing", "Restarting");
    store.settle();
    assert!(store.pods().values().all(|pod| pod["spec"]["containers"][0]["image"] == "replistore:newer"));
    store.assert_filled();
    ledger.assert_undisturbed(&store);
}
