//! Passwords, and what the application's may do.

use serde_json::json;

use crate::cluster::{Namespace, check, eventually};
use crate::store::{Store, connect};

fn set_password(namespace: &Namespace, password: &str) {
    let metadata = json!({"name": "production-password"});
    namespace
        .apply(
            &json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "stringData": {"password": password}}),
        )
        .unwrap();
}

#[track_caller]
fn await_login(store: &Store, password: &str, works: bool) {
    for pod in store.pods().keys() {
        eventually(&format!("{pod} has the right passwords"), || match connect(&store.host(pod), Some(password)) {
            Ok(_) => check((), |()| works),
            Err(error) => check(error.code(), |code| !works && *code == Some("WRONGPASS")).map(drop),
        });
    }
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_users_own_password_rotates_with_no_restart() {
    let namespace = Namespace::new("password");
    let store = Store::sample(&namespace, "production");
    store.edit(json!({"failover": {"timeout": "5s"}}));
    assert!(store.await_reason("Progressing", "PasswordUnavailable").contains("production-password"));

    let (first, second) = ("a \"first\" p@ss/word #1", "second");
    set_password(&namespace, &format!("{first}\n"));
    store.settle();
    await_login(&store, first, true);
    redis::Client::open(store.secret("uri")).unwrap().get_connection().unwrap();
    let run_ids = store.run_ids();

    set_password(&namespace, second);
    await_login(&store, second, true);
    await_login(&store, first, true);
    store.edit(json!({"auth": {"rotationOverlap": "0s"}}));
    await_login(&store, first, false);
    store.settle();
    assert_eq!(store.secret("password"), second);
    assert_eq!(store.run_ids(), run_ids);

    let replica = store.replicas().remove(0);
    store.signal("KILL", &replica);
    eventually("the replica has restarted", || check(store.run_ids(), |now| *now != run_ids));
    await_login(&store, first, false);
    await_login(&store, second, true);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_application_cannot_change_roles_or_the_operators_settings() {
    let namespace = Namespace::new("rights");
    let store = Store::filled(&namespace, json!({"replicas": 2}));
    for command in [
        "REPLICAOF NO ONE",
        "CONFIG SET min-replicas-to-write 5",
        "CONFIG SET replica-read-only no",
        "CONFIG SET requirepass other",
        "ACL SETUSER extra on nopass +@all",
    ] {
        for target in ["rw", "ro"] {
            let error = store.query::<()>(target, command).expect_err(command);
            assert!(error.code().is_some(), "{command}: {error}");
        }
    }
    store.settle();
}
