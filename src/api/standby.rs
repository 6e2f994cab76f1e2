//! Following a primary outside the store.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::failover::Source;

pub(super) const USER_NEEDS_PASSWORD: &str = "standby.username needs standby.passwordSecret";

#[derive(Clone, Debug, Deserialize, JsonSchema, PartialEq, Serialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.username) || has(self.passwordSecret)", "message": USER_NEEDS_PASSWORD},
    {
        "rule": "has(self.passwordSecret) ? has(oldSelf.passwordSecret) && self.passwordSecret == oldSelf.passwordSecret \
                 : !has(oldSelf.passwordSecret)",
        "message": "standby.passwordSecret cannot change; edit the Secret instead",
    },
    {
        "rule": "has(self.caSecret) ? has(oldSelf.caSecret) && self.caSecret == oldSelf.caSecret : !has(oldSelf.caSecret)",
        "message": "standby.caSecret cannot change; edit the Secret instead",
    },
]))]
pub struct Standby {
    /// The name or IP address of the Redis, Valkey or Replistore server to follow. Applies live.
    #[schemars(length(min = 1, max = 253), pattern(r"^[-.:a-zA-Z0-9]+$"))]
    pub host: String,

    /// Its port. Applies live.
    #[serde(default = "default_port")]
    #[schemars(range(min = 1))]
    pub port: u16,

    /// The ACL user to log in as, which needs PSYNC, REPLCONF and PING. By default it is `default`. Applies live.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253))]
    pub username: Option<String>,

    /// A Secret in the store's namespace whose key `password` holds the source's password. Editing the Secret needs
    /// no restart.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub password_secret: Option<String>,

    /// Makes the link TLS. A Secret in the store's namespace whose key `ca.crt` holds the authority that vouches for
    /// the source's certificate, which must name `host`. Editing the Secret needs no restart.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 253), pattern(r"^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$"))]
    pub ca_secret: Option<String>,
}

fn default_port() -> u16 {
    6379
}

impl Standby {
    pub fn source(&self) -> Source {
        let user = self.password_secret.as_ref().map(|_| self.username.clone().unwrap_or_else(|| "default".to_owned()));
        Source { host: self.host.clone(), port: self.port, user }
    }
}
