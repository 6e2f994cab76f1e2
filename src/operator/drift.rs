//! Tells whether a live object still is as the operator wants it, so that a healthy store causes no API writes.

use serde_json::Value;

use crate::api::quantity;

/// Whether `live` has everything that `wanted` has. What the API server and other controllers add is no drift.
pub fn satisfies(live: &Value, wanted: &Value) -> bool {
    match wanted {
        Value::Object(fields) => fields.iter().all(|(name, wanted)| match name.as_str() {
            // One more label in a selector changes what it selects.
            "selector" => live[name] == *wanted,
            "limits" | "requests" => same_amounts(&live[name], wanted),
            _ => satisfies(&live[name], wanted),
        }),
        Value::Array(items) => {
            let live = live.as_array().map_or(&[][..], Vec::as_slice);
            live.len() == items.len() && live.iter().zip(items).all(|(live, wanted)| satisfies(live, wanted))
        }
        // The API server leaves empty values out.
        _ if live.is_null() => *wanted == false || *wanted == "" || wanted.is_null(),
        _ => live == wanted,
    }
}

/// The API server rewrites quantities, such as 1024Mi to 1Gi.
fn same_amounts(live: &Value, wanted: &Value) -> bool {
    let amount = |value: &Value| value.as_str().and_then(quantity::parse);
    let mut amounts = wanted.as_object().into_iter().flatten();
    amounts.all(|(name, wanted)| amount(wanted).is_some() && amount(wanted) == amount(&live[name]))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::satisfies;

    #[test]
    fn defaults_and_rewritten_quantities_are_no_drift() {
        let wanted = json!({"ports": [{"port": 1}], "limits": {"memory": "1024Mi"}, "publish": false, "empty": []});
        let live = json!({"ports": [{"port": 1, "protocol": "TCP"}], "limits": {"memory": "1Gi"}, "more": 1});
        assert!(satisfies(&live, &wanted));
    }

    #[test]
    fn changes_are_drift() {
        for (live, wanted) in [
            (json!({"a": 2}), json!({"a": 1})),
            (json!({}), json!({"a": {"b": true}})),
            (json!({"a": true}), json!({"a": false})),
            (json!({"a": [1, 2]}), json!({"a": [1]})),
            (json!({"selector": {"a": "1", "b": "2"}}), json!({"selector": {"a": "1"}})),
            (json!({"limits": {"memory": "1G"}}), json!({"limits": {"memory": "1Gi"}})),
        ] {
            assert!(!satisfies(&live, &wanted), "{live} passed for {wanted}");
        }
    }
}
