//! Gives a standby's pods the password and the authority of its source.

use serde_json::{Value, json};

use crate::api::{StoreSpec, names};
use crate::failover::launch;

/// They are no part of the pods' revision, so cutting over restarts nothing.
pub fn with_credentials(spec: &StoreSpec, mut template: Value) -> Value {
    let Some(standby) = &spec.standby else { return template };
    for (secret, name, key, variable) in [
        (&standby.password_secret, "source", names::PASSWORD_KEY, launch::SOURCE_PASSWORD_FILE),
        (&standby.ca_secret, "source-ca", names::AUTHORITY_KEY, launch::SOURCE_AUTHORITY_FILE),
    ] {
        let Some(secret) = secret else { continue };
        let folder = format!("/etc/replistore-{name}");
        // Optional, because the pods keep it after the cutover, when the Secret may be deleted.
        let volume = json!({"secretName": secret, "optional": true, "items": [{"key": key, "path": key}]});
        for (list, item) in [
            ("/spec/volumes", json!({"name": name, "secret": volume})),
            ("/spec/containers/0/volumeMounts", json!({"name": name, "mountPath": folder, "readOnly": true})),
            ("/spec/containers/0/env", json!({"name": variable, "value": format!("{folder}/{key}")})),
        ] {
            template.pointer_mut(list).and_then(Value::as_array_mut).expect("the template has this list").push(item);
        }
    }
    template
}
