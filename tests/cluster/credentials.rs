//! Passwords, and what the application's may do.

use serde_json::json;

use crate::cluster::{Namespace, check, eventually};
use crate::ledger::Ledger;
use crate::store::{Endpoint, Store};

fn set_password(namespace: &Namespace, secret: &str, password: &str) {
    let data = json!({"password": password});
    namespace
        .apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": secret}, "stringData": data}))
        .unwrap();
}

fn login(store: &Store, target: &str, user: &str, password: &str) -> redis::RedisResult<redis::Connection> {
    Endpoint { user: Some(user.into()), password: Some(password.into()), ..store.endpoint(target) }.connect()
}

#[track_caller]
fn await_login(store: &Store, user: &str, password: &str, works: bool) {
    for pod in store.pods().keys() {
        eventually(&format!("{pod} has the right passwords"), || match login(store, pod, user, password) {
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
    assert!(store.await_reason("Progressing", "PasswordUnavailable").contains("production-password"));

    let (first, second) = ("a \"first\" p@ss/word #1", "second");
    set_password(&namespace, "production-password", &format!("{first}\n"));
    store.settle();
    await_login(&store, "default", first, true);
    redis::Client::open(store.secret("uri")).unwrap().get_connection().unwrap();
    let run_ids = store.run_ids();

    set_password(&namespace, "production-password", second);
    await_login(&store, "default", second, true);
    await_login(&store, "default", first, true);
    store.edit(json!({"auth": {"rotationOverlap": "0s"}}));
    await_login(&store, "default", first, false);
    store.settle();
    assert_eq!(store.secret("password"), second);
    assert_eq!(store.run_ids(), run_ids);

    let replica = store.replicas().remove(0);
    store.signal("KILL", &replica);
    eventually("the replica has restarted", || check(store.run_ids(), |now| *now != run_ids));
    await_login(&store, "default", first, false);
    await_login(&store, "default", second, true);
}

#[test]
#[ignore = "needs the lab: make e2e"]
fn a_rotation_under_load_survives_the_primarys_death() {
    let namespace = Namespace::new("rotation");
    let store = Store::filled(&namespace, json!({"durability": "Quorum"}));
    let (old, primary, replicas) = (store.secret("password"), store.primary(), store.replicas());
    let run_ids = || replicas.iter().map(|pod| store.info(pod, "run_id")).collect::<Vec<_>>();
    let (before, ledger) = (run_ids(), Ledger::start(&store));

    namespace.kubectl(&["patch", "secret/db-auth", "-p", r#"{"stringData": {"password": "changed"}}"#]);
    store.signal("KILL", &primary);
    eventually("a replica is promoted", || check(store.primary(), |new| *new != primary));
    store.settle();
    await_login(&store, "default", "changed", true);
    await_login(&store, "default", &old, true);
    assert_eq!(run_ids(), before);
    assert_eq!(store.info("rw", "sync_full"), "1", "only the pod that came back empty needs a full sync");
    ledger.assert_nothing_lost(&store);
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

#[test]
#[ignore = "needs the lab: make e2e"]
fn declared_users_come_change_and_go_live() {
    let namespace = Namespace::new("users");
    set_password(&namespace, "reports-password", "one");
    let store = Store::sample(&namespace, "users");
    store.settle();
    let run_ids = store.run_ids();
    let mut reports = login(&store, "rw", "reports", "one").unwrap();
    let mut refusal = |command: &str, key: &str| {
        redis::cmd(command).arg(key).exec(&mut reports).err().map(|it| it.code().map(String::from))
    };
    let denied = Some(Some("NOPERM".to_owned()));
    assert_eq!(
        [refusal("GET", "order:1"), refusal("DEL", "order:1"), refusal("GET", "cart:1")],
        [None, denied.clone(), denied]
    );

    let declare = |rules: &str| {
        store.edit(json!({"auth": {"users": [{"name": "reports", "secretName": "reports-password", "rules": rules}]}}))
    };
    declare("~* +gte");
    assert!(store.await_reason("Progressing", "InvalidConfig").contains("gte"));
    assert_eq!(refusal("GET", "order:1"), None);
    declare("~* +get");
    set_password(&namespace, "reports-password", "two");
    await_login(&store, "reports", "two", true);
    await_login(&store, "reports", "one", true);
    assert_eq!(refusal("GET", "cart:1"), None, "the open connection has the new rights");

    store.edit(json!({"auth": {"users": null}}));
    await_login(&store, "reports", "two", false);
    store.settle();
    assert_eq!(store.run_ids(), run_ids);
}
