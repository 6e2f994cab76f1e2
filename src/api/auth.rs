//! The application's password.

use anyhow::{Context, ensure};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::core::Duration;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::names;
use super::spec::{DURATION, seconds};

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.secretName) || self.secretKey == 'password'", "message": "secretKey needs secretName"},
]))]
pub struct Auth {
    /// A Secret of your own, in the store's namespace, that holds the password. Without it the operator generates one
    /// into NAME-auth. Editing either Secret changes the password with no restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub secret_name: Option<String>,

    /// The key of the password in that Secret. A trailing newline is not part of the password.
    #[schemars(length(min = 1, max = 253))]
    pub secret_key: String,

    /// How long the previous password goes on working after a change.
    #[schemars(length(max = 16), pattern(DURATION))]
    pub rotation_overlap: Duration,
}

impl Default for Auth {
    fn default() -> Self {
        Self { secret_name: None, secret_key: names::PASSWORD_KEY.into(), rotation_overlap: seconds(600) }
    }
}

impl Auth {
    /// The name of the Secret that decides the password.
    pub fn secret(&self, store: &str) -> String {
        self.secret_name.clone().unwrap_or_else(|| names::auth_secret(store))
    }

    pub fn password_in(&self, secret: &Secret) -> anyhow::Result<String> {
        let (name, key) = (secret.name_any(), &self.secret_key);
        let bytes = secret.data.as_ref().and_then(|data| data.get(key));
        let bytes = bytes.with_context(|| format!("the Secret {name} has no key {key}"))?;
        let text =
            str::from_utf8(&bytes.0).ok().with_context(|| format!("the password in the Secret {name} is not UTF-8"))?;
        let password = text.trim_end_matches(['\r', '\n']);
        ensure!(!password.is_empty(), "the password in the Secret {name} is empty");
        Ok(password.into())
    }
}
