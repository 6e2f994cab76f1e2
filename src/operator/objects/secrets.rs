//! The two Secrets: `NAME-system` for the servers and the operator, and `NAME-auth` for applications.
//!
//! `NAME-system` holds a copy of every credential in force, so a user's Secret that breaks or goes takes nothing down.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use serde_json::json;

use super::accounts::{self, Accounts};
use super::{labels, metadata};
use crate::api::names::{self, AUTHORITY_KEY, PASSWORD_KEY};
use crate::failover::launch::{DEFAULT_DATA_PORT, OPERATOR_SECRET, REPLICATION_SECRET};
use crate::operator::observe::Observed;

/// The key of the `user` lines that a starting server includes.
pub const ACL_FILE: &str = "acl.conf";
pub const ACCOUNTS: &str = "accounts.json";

pub type Entries = BTreeMap<&'static str, String>;

pub struct Credentials {
    pub password: String,
    pub operator: String,
    pub replication: String,
    pub accounts: Accounts,
    /// Empty without TLS.
    pub certificates: Entries,
}

impl Credentials {
    pub fn authority(&self) -> Option<String> {
        self.certificates.get(AUTHORITY_KEY).cloned()
    }
}

pub fn text<'a>(secret: &'a Secret, key: &str) -> Option<&'a str> {
    str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok().filter(|text| !text.is_empty())
}

pub fn system(observed: &Observed, existing: Option<&Secret>, credentials: &Credentials) -> Secret {
    let mut entries = credentials.certificates.clone();
    entries.extend([
        (PASSWORD_KEY, credentials.password.clone()),
        (OPERATOR_SECRET, credentials.operator.clone()),
        (REPLICATION_SECRET, credentials.replication.clone()),
        (ACCOUNTS, json!(credentials.accounts).to_string()),
        (ACL_FILE, accounts::acl_file(&credentials.accounts)),
    ]);
    secret(observed, &names::system_secret(observed.name()), existing, entries)
}

pub fn for_applications(observed: &Observed, existing: Option<&Secret>, credentials: &Credentials) -> Secret {
    // This much of the name resolves in any namespace, whatever the cluster's domain is.
    let host = format!("{}.{}.svc", names::write_service(observed.name()), observed.key.namespace);
    let scheme = if observed.spec().tls.is_some() { "rediss" } else { "redis" };
    let password = &credentials.password;
    let mut entries = Entries::from([
        ("uri", format!("{scheme}://default:{}@{host}:{DEFAULT_DATA_PORT}", percent_encode(password))),
        ("host", host),
        ("port", DEFAULT_DATA_PORT.to_string()),
        (PASSWORD_KEY, password.clone()),
    ]);
    entries.extend(credentials.authority().map(|authority| (AUTHORITY_KEY, authority)));
    secret(observed, &names::auth_secret(observed.name()), existing, entries)
}

/// It keeps the metadata of the `existing` one, whose version makes the write a compare-and-swap.
fn secret(observed: &Observed, name: &str, existing: Option<&Secret>, entries: Entries) -> Secret {
    let mut secret = existing.cloned().unwrap_or_else(|| Secret {
        metadata: serde_json::from_value(metadata(observed, name)).expect("metadata has the right shape"),
        ..Secret::default()
    });
    secret.metadata.labels.get_or_insert_default().extend(labels(observed.name()));
    secret.data = Some(entries.into_iter().map(|(key, text)| (key.into(), ByteString(text.into()))).collect());
    secret
}

fn percent_encode(text: &str) -> String {
    let encode =
        |byte: u8| if byte.is_ascii_alphanumeric() { char::from(byte).to_string() } else { format!("%{byte:02X}") };
    text.bytes().map(encode).collect()
}
