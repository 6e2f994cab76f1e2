//! The two Secrets: `NAME-system` for the servers and the operator, and `NAME-auth` for applications.
//!
//! `NAME-system` holds the password in force, so either Secret can be made again from the other.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::Timestamp;
use ring::rand::{SystemRandom, generate};

use super::{hex, labels, metadata, sha256};
use crate::api::names::{self, PASSWORD_KEY};
use crate::failover::launch::{DEFAULT_DATA_PORT, OPERATOR_SECRET, REPLICATION_SECRET};
use crate::operator::observe::Observed;

/// The key of the `user` line that a starting server includes.
pub const ACL_FILE: &str = "acl.conf";
const PREVIOUS_DIGEST: &str = "previous-password-sha256";
const CHANGED_AT: &str = "password-changed-at";

/// Random values for whatever has none yet. They are an input, so that planning is a pure function.
pub struct Fresh {
    pub password: String,
    pub operator: String,
    pub replication: String,
}

impl Fresh {
    pub fn generate() -> anyhow::Result<Self> {
        let one = || match generate::<[u8; 24]>(&SystemRandom::new()) {
            Ok(bytes) => Ok(hex(&bytes.expose())),
            Err(_) => Err(anyhow::anyhow!("the system's random number generator failed")),
        };
        Ok(Self { password: one()?, operator: one()?, replication: one()? })
    }
}

pub struct Credentials {
    pub system: Secret,
    pub password: String,
    pub operator: String,
    /// The ACL rules that give the application's user its passwords, as digests.
    pub password_rules: Vec<String>,
}

pub fn text<'a>(secret: &'a Secret, key: &str) -> Option<&'a str> {
    str::from_utf8(&secret.data.as_ref()?.get(key)?.0).ok().filter(|text| !text.is_empty())
}

/// `password` is the one that the user has chosen, if any.
pub fn credentials(
    observed: &Observed,
    existing: Option<&Secret>,
    password: Option<&str>,
    fresh: &Fresh,
) -> Credentials {
    let kept = |key| existing.and_then(|secret| text(secret, key));
    let password = password.or(kept(PASSWORD_KEY)).unwrap_or(&fresh.password).to_owned();
    let operator = kept(OPERATOR_SECRET).unwrap_or(&fresh.operator).to_owned();

    let previous = match kept(PASSWORD_KEY) {
        Some(old) if old != password => Some((sha256(old), observed.now)),
        _ => kept(PREVIOUS_DIGEST).map(String::from).zip(kept(CHANGED_AT).and_then(|time| time.parse().ok())),
    };
    let overlap = Duration::from(observed.spec().auth.rotation_overlap);
    let previous = previous.filter(|(_, changed): &(String, Timestamp)| {
        Duration::try_from(observed.now.duration_since(*changed)).unwrap_or_default() < overlap
    });

    let digests = std::iter::once(sha256(&password)).chain(previous.iter().map(|(digest, _)| digest.clone()));
    let password_rules: Vec<_> = digests.map(|digest| format!("#{digest}")).collect();
    let mut data = vec![
        (PASSWORD_KEY, password.clone()),
        (OPERATOR_SECRET, operator.clone()),
        (REPLICATION_SECRET, kept(REPLICATION_SECRET).unwrap_or(&fresh.replication).into()),
        (ACL_FILE, format!("user default on {} ~* &* +@all\n", password_rules.join(" "))),
    ];
    if let Some((digest, changed)) = previous {
        data.extend([(PREVIOUS_DIGEST, digest), (CHANGED_AT, changed.to_string())]);
    }
    let system = secret(observed, &names::system_secret(observed.name()), existing, data);
    Credentials { system, password, operator, password_rules }
}

pub fn for_applications(observed: &Observed, existing: Option<&Secret>, password: &str) -> Secret {
    // This much of the name resolves in any namespace, whatever the cluster's domain is.
    let host = format!("{}.{}.svc", names::write_service(observed.name()), observed.key.namespace);
    let data = vec![
        ("uri", format!("redis://default:{}@{host}:{DEFAULT_DATA_PORT}", percent_encode(password))),
        ("host", host),
        ("port", DEFAULT_DATA_PORT.to_string()),
        (PASSWORD_KEY, password.into()),
    ];
    secret(observed, &names::auth_secret(observed.name()), existing, data)
}

/// It keeps the metadata of the `existing` one, whose version makes the write a compare-and-swap.
fn secret(observed: &Observed, name: &str, existing: Option<&Secret>, data: Vec<(&str, String)>) -> Secret {
    let mut secret = existing.cloned().unwrap_or_else(|| Secret {
        metadata: serde_json::from_value(metadata(observed, name)).expect("metadata has the right shape"),
        ..Secret::default()
    });
    secret.metadata.labels.get_or_insert_default().extend(labels(observed.name()));
    let data: BTreeMap<_, _> = data.into_iter().map(|(key, text)| (key.into(), ByteString(text.into()))).collect();
    secret.data = Some(data);
    secret
}

fn percent_encode(text: &str) -> String {
    let encode =
        |byte: u8| if byte.is_ascii_alphanumeric() { char::from(byte).to_string() } else { format!("%{byte:02X}") };
    text.bytes().map(encode).collect()
}
