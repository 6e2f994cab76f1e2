//! Stores that speak TLS.

use std::path::Path;

use serde_json::json;

use crate::cluster::{Namespace, attempt, eventually, run};
use crate::ledger::Ledger;
use crate::plugin::plugin;
use crate::store::{Endpoint, Store};

/// Waits until OpenSSL, checking strictly, takes every pod's certificate for this host.
#[track_caller]
pub fn await_certificate_for(store: &Store, host: &str) {
    for (name, pod) in store.pods() {
        let address = format!("{}:6379", pod["status"]["podIP"].as_str().unwrap());
        let authority = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&authority, store.secret("ca.crt")).unwrap();
        let trust = ["-CAfile", authority.path().to_str().unwrap(), "-x509_strict", "-verify_return_error"];
        let arguments = [&["s_client", "-connect", &address, "-verify_hostname", host][..], &trust].concat();
        eventually(&format!("{name} has a certificate for {host}"), || {
            attempt("openssl", &arguments, "").inspect_err(|_| {
                // Any change to a pod makes the kubelet update its files, which it otherwise does once a minute.
                store.namespace.kubectl(&[
                    "annotate",
                    "--overwrite",
                    "pod",
                    &name,
                    &format!("nudge={}", fastrand::u64(..)),
                ]);
            })
        });
    }
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_operators_certificate_covers_clients_and_replication_and_changes_live() {
    let namespace = Namespace::new("tls");
    let store = Store::sample(&namespace, "tls");
    store.settle();
    store.fill();
    assert!(store.secret("uri").starts_with("rediss://"));
    assert!(Endpoint { authority: None, ..store.endpoint("rw") }.connect().is_err());
    await_certificate_for(&store, &store.secret("host"));
    assert_eq!(plugin(&namespace, "cli", &["tls", "--", "GET", "key:7"]).unwrap(), "7\n");
    assert!(!plugin(&namespace, "status", &["tls", "-o", "json"]).unwrap().contains(r#""error""#));

    let ledger = Ledger::start(&store);
    let (run_ids, full_syncs) = (store.run_ids(), store.info("rw", "sync_full"));
    store.edit(json!({"tls": {"hosts": ["shop.example"]}, "config": {"timeout": 900}}));
    await_certificate_for(&store, "shop.example");
    store.await_config("timeout", "900");
    assert_eq!((store.run_ids(), store.info("rw", "sync_full")), (run_ids, full_syncs));

    plugin(&namespace, "switchover", &["tls"]).unwrap();
    store.settle();
    store.assert_filled();
    ledger.assert_undisturbed(&store);
}

/// Makes `NAME.key` and `NAME.crt` in the folder.
fn issue(folder: &Path, name: &str, arguments: &[&str]) {
    let [key, certificate] = ["key", "crt"].map(|ending| format!("{}/{name}.{ending}", folder.display()));
    let request =
        ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2", "-keyout", &key, "-out", &certificate];
    run("openssl", &[&request[..], &["-subj", &format!("/CN={name}")], arguments].concat());
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_users_own_certificate_is_checked_and_renewed_live() {
    let namespace = Namespace::new("own-tls");
    let folder = tempfile::tempdir().unwrap();
    let path = |file: &str| format!("{}/{file}", folder.path().display());
    issue(folder.path(), "ca", &["-addext", "keyUsage=keyCertSign"]);
    for name in ["first", "second"] {
        let domain = format!("{}.svc.cluster.local", namespace.name);
        let hosts = format!(
            "subjectAltName=DNS:{name}.example,DNS:db-rw.{domain},DNS:db-ro.{domain},DNS:*.db-members.{domain}"
        );
        let signer = ["-CA", &path("ca.crt"), "-CAkey", &path("ca.key")];
        issue(
            folder.path(),
            name,
            &[&signer[..], &["-addext", "basicConstraints=CA:FALSE", "-addext", &hosts]].concat(),
        );
    }
    let provide = |certificate: &str, key: &str| {
        let read = |file: &str| std::fs::read_to_string(path(file)).unwrap();
        let data = json!({"ca.crt": read("ca.crt"), "tls.crt": read(certificate), "tls.key": read(key)});
        namespace
            .apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "mine"}, "stringData": data}))
            .unwrap();
    };

    provide("first.crt", "first.key");
    let store = Store::filled(&namespace, json!({"replicas": 2, "tls": {"secretName": "mine"}}));
    let run_ids = store.run_ids();
    provide("second.crt", "first.key");
    assert!(store.await_reason("Progressing", "CertificateUnavailable").contains("the key does not fit"));
    await_certificate_for(&store, "first.example");

    provide("second.crt", "second.key");
    await_certificate_for(&store, "second.example");
    store.settle();
    assert_eq!(store.run_ids(), run_ids);
}
