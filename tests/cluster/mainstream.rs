//! redis-py, ioredis and go-redis, on their default settings, through planned changes.

use std::process::{Command, Stdio};

use serde_json::json;

use crate::cluster::{Namespace, ROOT, check, eventually, tools};
use crate::store::Store;

#[test]
#[ignore = "needs the lab: make e2e"]
fn mainstream_clients_count_through_planned_changes_without_an_error() {
    let namespace = Namespace::new("clients");
    let installed = tools();
    let store = Store::filled(&namespace, json!({"replicas": 4}));

    let compiled = format!("{installed}/count");
    let programs =
        [("redis-py", &["python3", "count.py"][..]), ("ioredis", &["node", "count.js"]), ("go-redis", &[&compiled])];
    let mut clients = programs.map(|(name, program)| {
        let mut command = Command::new(program[0]);
        command.args(&program[1..]).current_dir(format!("{ROOT}/tests/cluster/clients"));
        command.env("PYTHONPATH", format!("{installed}/python")).env("NODE_PATH", format!("{installed}/node_modules"));
        command.env("HOST", store.secret("host")).env("PASSWORD", store.secret("password"));
        (name, command.stdin(Stdio::piped()).spawn().unwrap())
    });
    let mut assert_counting_after = |change: &str| {
        store.settle();
        for (name, client) in &mut clients {
            let count = || store.query::<Option<u64>>("rw", &format!("GET {name}")).ok().flatten();
            let before = count();
            eventually(&format!("{name} counts"), || {
                assert_eq!(client.try_wait().unwrap(), None, "{name} failed after {change}");
                check(count(), |now| *now > before)
            });
        }
    };
    assert_counting_after("starting");

    namespace.kubectl(&["annotate", "rstore/db", "replistore.io/switchover=1", "replistore.io/switchover-to=db-3"]);
    eventually("db-3 is the primary", || check(store.primary(), |primary| primary == "db-3"));
    assert_counting_after("a switchover");

    store.edit(json!({"replicas": 3}));
    assert_counting_after("a scale-down");

    namespace.kubectl(&["patch", "secret/db-auth", "-p", r#"{"stringData": {"password": "changed"}}"#]);
    assert_counting_after("a change of password");

    store.edit(json!({"pod": {"annotations": {"release": "2"}}}));
    assert_counting_after("a rolling restart");

    namespace.kubectl(&["delete", "pod", &store.primary()]);
    assert_counting_after("the deletion of the primary");

    for (name, mut client) in clients {
        // Waiting closes its input, which tells it to stop.
        assert!(client.wait().unwrap().success(), "{name} failed");
    }
}
