//! The users of a store's servers. They are kept in `NAME-system`, so that a previous password outlasts the edit that
//! replaced it, and a user outlasts a broken Secret.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::sha256;

pub const DEFAULT_USER: &str = "default";
pub const EVERYTHING: &str = "~* &* +@all";

pub type Accounts = BTreeMap<String, Account>;

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Account {
    rules: String,
    sha256: String,
    previous: Option<Previous>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Previous {
    sha256: String,
    /// In seconds since 1970.
    replaced_at: i64,
}

impl Account {
    pub fn new(old: Option<&Account>, password: &str, rules: &str, now: Timestamp) -> Self {
        let sha256 = sha256(password);
        let previous = match old {
            Some(old) if old.sha256 != sha256 => {
                Some(Previous { sha256: old.sha256.clone(), replaced_at: now.as_second() })
            }
            _ => old.and_then(|old| old.previous.clone()),
        };
        Self { rules: rules.into(), sha256, previous }
    }

    pub fn end_overlap(&mut self, now: Timestamp, overlap: Duration) {
        let age = |previous: &Previous| now.as_second().saturating_sub(previous.replaced_at).max(0).unsigned_abs();
        self.previous.take_if(|previous| age(previous) >= overlap.as_secs());
    }

    pub fn has_previous_password(&self) -> bool {
        self.previous.is_some()
    }

    /// What follows the name in a `user` line or in `ACL SETUSER`.
    pub fn words(&self) -> Vec<String> {
        let digests = std::iter::once(&self.sha256).chain(self.previous.iter().map(|previous| &previous.sha256));
        let rules = ["reset", "on"].into_iter().chain(self.rules.split_whitespace()).map(String::from);
        rules.chain(digests.map(|digest| format!("#{digest}"))).collect()
    }
}

/// The lines that a starting server includes.
pub fn acl_file(accounts: &Accounts) -> String {
    accounts.iter().map(|(name, account)| format!("user {name} {}\n", account.words().join(" "))).collect()
}
