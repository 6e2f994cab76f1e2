//! Finding the primary as a Sentinel client does.

use std::time::Duration;

use serde_json::json;

use crate::cluster::{Namespace, check, eventually};
use crate::store::Store;

#[test]
#[ignore = "needs the lab: make e2e"]
fn the_sentinel_service_names_the_primary_and_announces_its_successor() {
    let namespace = Namespace::new("sentinel");
    namespace.kubectl(&["apply", "-f", "config/samples/sentinel.yaml"]);
    let store = Store { namespace: &namespace, name: "sessions" };
    store.edit(json!({"failover": {"timeout": "5s"}}));
    store.settle();
    let sentinel = redis::Client::open((format!("sessions-sentinel.{}", namespace.name), 26379)).unwrap();
    let mut connection = eventually("the Service leads to a pod", || sentinel.get_connection());
    connection.set_read_timeout(Some(Duration::from_secs(60))).unwrap();

    let (old, heir) = (store.endpoint(&store.primary()).host, store.replicas().remove(0));
    let address: [String; 2] =
        redis::cmd("SENTINEL").arg("get-master-addr-by-name").arg("mymaster").query(&mut connection).unwrap();
    assert_eq!(address, [&old, "6380"]);

    let mut news = connection.as_pubsub();
    news.subscribe("+switch-master").unwrap();
    namespace.kubectl(&[
        "annotate",
        "rstore/sessions",
        "replistore.io/switchover=1",
        &format!("replistore.io/switchover-to={heir}"),
    ]);
    let announcement: String = news.get_message().unwrap().get_payload().unwrap();
    assert_eq!(announcement, format!("mymaster {old} 6380 {} 6380", store.endpoint(&heir).host));

    store.edit(json!({"sentinel": null}));
    eventually("the Service is gone", || {
        check(namespace.get("services/sessions-sentinel"), |service| service.is_null())
    });
}
