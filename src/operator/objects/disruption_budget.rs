//! How many pods a drain may take at once.

use serde_json::json;

use super::{Kind, Object, labels};
use crate::operator::observe::Observed;

pub fn build(observed: &Observed) -> Object {
    let spec = observed.spec();
    let only_copy = spec.replicas == 1 && spec.storage.is_none();
    // By default a pod that is not ready may go only while others are, so a lone one would block a drain for good.
    let unready = (spec.replicas == 1 && !only_copy).then_some("AlwaysAllow");
    let body = json!({
        "spec": {
            "maxUnavailable": if only_copy { 0 } else { 1 },
            "unhealthyPodEvictionPolicy": unready,
            "selector": {"matchLabels": labels(observed.name())},
        },
    });
    Object::new(observed, Kind::PodDisruptionBudget, observed.name().into(), body)
}
