//! Gives a standby's pods the password of its source.

use serde_json::{Value, json};

use crate::api::{StoreSpec, names};
use crate::failover::launch;

const FOLDER: &str = "/etc/replistore-source";

/// It is no part of the pods' revision, so cutting over restarts nothing.
pub fn with_password(spec: &StoreSpec, mut template: Value) -> Value {
    let Some(secret) = spec.standby.as_ref().and_then(|standby| standby.password_secret.as_ref()) else {
        return template;
    };
    let file = format!("{FOLDER}/{}", names::PASSWORD_KEY);
    for (list, item) in [
        // Optional, because the pods keep it after the cutover, when the Secret may be deleted.
        ("/spec/volumes", json!({"name": "source", "secret": {"secretName": secret, "optional": true}})),
        ("/spec/containers/0/volumeMounts", json!({"name": "source", "mountPath": FOLDER, "readOnly": true})),
        ("/spec/containers/0/env", json!({"name": launch::SOURCE_PASSWORD_FILE, "value": file})),
    ] {
        template.pointer_mut(list).and_then(Value::as_array_mut).expect("the template has this list").push(item);
    }
    template
}
