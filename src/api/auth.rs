//! Passwords, users and certificates.

use anyhow::{Context, anyhow, ensure};
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use kube::core::Duration;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::names;
use super::spec::{DURATION, seconds};
use crate::server::acl;

const SECRET_NAME: &str = r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$";

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.secretName) || self.secretKey == 'password'", "message": "secretKey needs secretName"},
]))]
pub struct Auth {
    /// A Secret of your own, in the store's namespace, that holds the password. Without it the operator generates one
    /// into NAME-auth. Editing either Secret changes the password with no restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(SECRET_NAME))]
    pub secret_name: Option<String>,

    /// The key of the password in that Secret. A trailing newline is not part of the password.
    #[schemars(length(min = 1, max = 253))]
    pub secret_key: String,

    /// How long a previous password goes on working after a change, for every user.
    #[schemars(length(max = 16), pattern(DURATION))]
    pub rotation_overlap: Duration,

    /// More users, each with a password and rights of its own. Changes apply live.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["name"]))]
    pub users: Vec<User>,
}

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct User {
    /// The name to log in with.
    #[schemars(length(max = 64), pattern(r"^[A-Za-z0-9][-._@A-Za-z0-9]*$"), extend("x-kubernetes-validations" = [{
        "rule": "self != 'default' && !self.startsWith('replistore-')",
        "message": "the name default, and those that start with replistore-, are taken",
    }]))]
    pub name: String,

    /// The Secret, in the store's namespace, that holds the user's password.
    #[schemars(length(min = 1, max = 253), pattern(SECRET_NAME))]
    pub secret_name: String,

    /// The key of the password in that Secret.
    #[serde(default = "password_key")]
    #[schemars(length(min = 1, max = 253))]
    pub secret_key: String,

    /// The keys, channels and commands that the user may use, as in ACL SETUSER: `~cart:* +@read +@connection`.
    #[schemars(length(min = 1, max = 4096))]
    pub rules: String,
}

#[derive(Clone, Debug, Default, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!(has(self.secretName) && has(self.hosts))", "message": "hosts cannot be added to your own certificate"},
]))]
pub struct Tls {
    /// A Secret of your own with tls.crt, tls.key and ca.crt, such as cert-manager writes. Without it the operator
    /// makes an authority and a certificate, and renews both. A new certificate takes effect with no restart.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(SECRET_NAME))]
    pub secret_name: Option<String>,

    /// DNS names and IP addresses for the operator's certificate, beside those of the Services.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 32), inner(length(max = 253), pattern(r"^(\*\.)?[-.:A-Za-z0-9]+$")))]
    pub hosts: Vec<String>,
}

fn password_key() -> String {
    names::PASSWORD_KEY.into()
}

impl Default for Auth {
    fn default() -> Self {
        Self { secret_name: None, secret_key: password_key(), rotation_overlap: seconds(600), users: Vec::new() }
    }
}

impl Auth {
    /// The name of the Secret that decides the password.
    pub fn secret(&self, store: &str) -> String {
        self.secret_name.clone().unwrap_or_else(|| names::auth_secret(store))
    }
}

impl User {
    pub fn check_rules(&self) -> anyhow::Result<()> {
        let words: Vec<_> = self.rules.split_whitespace().collect();
        let grants = |word: &&str| {
            word.starts_with(['~', '%', '&', '+', '-', '(']) || word.trim_end_matches(')').starts_with("all")
        };
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte);
        let outcome = if !words.iter().all(grants) {
            // The word is not shown, since it may be a password.
            Err("they may name only keys, channels and commands".into())
        } else if !words.concat().bytes().all(is_plain) {
            Err("they must be ASCII with no quotes or backslashes".into())
        } else {
            acl::check_rules(&self.name, &words)
        };
        outcome.map_err(|cause: String| anyhow!("spec.auth.users: the rules of {} are refused: {cause}", self.name))
    }
}

pub fn password_in(secret: &Secret, key: &str) -> anyhow::Result<String> {
    let name = secret.name_any();
    let bytes = secret.data.as_ref().and_then(|data| data.get(key));
    let bytes = bytes.with_context(|| format!("the Secret {name} has no key {key}"))?;
    let text =
        str::from_utf8(&bytes.0).ok().with_context(|| format!("the password in the Secret {name} is not UTF-8"))?;
    let password = text.trim_end_matches(['\r', '\n']);
    ensure!(!password.is_empty(), "the password in the Secret {name} is empty");
    Ok(password.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_grant_rights_and_nothing_else() {
        let check = |rules: &str| {
            let user = User { name: "a".into(), secret_name: "a".into(), secret_key: "a".into(), rules: rules.into() };
            user.check_rules().map_err(|error| error.to_string())
        };
        check("~cart:* %R~all:* &news\n+@read -keys allchannels (+set ~draft:*)").unwrap();
        for (rules, cause) in [
            ("+@all >hunter2", "only keys, channels and commands"),
            ("nopass", "only keys, channels and commands"),
            ("~a\"b", "no quotes"),
            ("+gte", "gte"),
            ("(+get", "parenthesis"),
        ] {
            let error = check(rules).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }
}
