//! Sentinel discovery.

use anyhow::ensure;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failover::launch;

const NAME_LENGTH: usize = 128;

#[derive(Clone, Debug, Default, Deserialize, Eq, JsonSchema, PartialEq, Serialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct SentinelSettings {
    /// The name under which clients ask for the primary, such as mymaster. By default the store's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = NAME_LENGTH), pattern(r"^[-._A-Za-z0-9]+$"))]
    pub master_name: Option<String>,

    /// Makes discovery wait for a login as one of the store's users. Otherwise a login is checked but optional, since
    /// most clients send Sentinels none by default. The data always needs one.
    pub require_password: bool,
}

impl SentinelSettings {
    /// The environment that makes a member of `store` answer.
    pub fn environment(&self, store: &str) -> [(&'static str, String); 2] {
        [
            (launch::SENTINEL_NAME, self.master_name.as_deref().unwrap_or(store).into()),
            (launch::SENTINEL_PASSWORD_REQUIRED, self.require_password.to_string()),
        ]
    }

    pub(super) fn validate(&self) -> anyhow::Result<()> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
        let is_valid = |name: &str| (1..=NAME_LENGTH).contains(&name.len()) && name.bytes().all(is_plain);
        ensure!(
            self.master_name.as_deref().is_none_or(is_valid),
            "sentinel.masterName must be 1 to {NAME_LENGTH} letters, digits, hyphens, dots and underscores"
        );
        Ok(())
    }
}
