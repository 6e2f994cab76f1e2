//! The server settings that follow from a spec.

use std::collections::BTreeMap;

use anyhow::{Context, anyhow, bail, ensure};
use serde_json::Value;

use super::{Durability, StoreSpec, quantity};
use crate::failover::launch::OWNED_DIRECTIVES;
use crate::server::config::{Setting, check_setting};

/// Whoever runs the servers decides how they are reached and where their files are.
const LAUNCH_DIRECTIVES: &[&str] = &[
    "aclfile",
    "appenddirname",
    "appendfilename",
    "bind",
    "dbfilename",
    "dir",
    "logfile",
    "pidfile",
    "port",
    "protected-mode",
    "replica-announce-ip",
    "replica-announce-port",
    "requirepass",
    "unixsocket",
];

impl StoreSpec {
    /// The checked settings, in order of name: those that other fields imply, and `config` over them.
    pub fn settings(&self) -> anyhow::Result<Vec<Setting>> {
        let mut settings = BTreeMap::new();
        for (name, value) in &self.config {
            let setting = self.check(name, value).map_err(|error| anyhow!("spec.config: {error}"))?;
            if let Some(twin) = settings.insert(setting.name, setting) {
                bail!("spec.config: '{}' is given twice, under different spellings", twin.name);
            }
        }
        for (name, value) in self.implied()? {
            settings.entry(name).or_insert(check_setting(name, &value).map_err(anyhow::Error::msg)?);
        }
        Ok(settings.into_values().collect())
    }

    /// [`Self::settings`] as the text of a configuration file, which lacks the port, the folder and the password.
    pub fn redis_conf(&self) -> anyhow::Result<String> {
        Ok(self.settings()?.iter().map(|setting| format!("{}\n", setting.line)).collect())
    }

    /// Fits the live `directives` to a pod that keeps an earlier memory `limit` until it is replaced. With a
    /// `maxmemory` that is meant for a higher limit, it would be killed.
    pub fn fit_maxmemory(&self, directives: &mut BTreeMap<String, String>, limit: f64) {
        if self.memory_limit().and_then(quantity::parse).is_some_and(|wanted| wanted <= limit) {
            return;
        }
        if self.config.keys().any(|name| name.eq_ignore_ascii_case("maxmemory")) {
            directives.remove("maxmemory");
        } else if let Some(value) = directives.get_mut("maxmemory") {
            *value = maxmemory_within(limit);
        }
    }

    fn memory_limit(&self) -> Option<&str> {
        Some(self.resources.as_ref()?.limits.as_ref()?.get("memory")?.0.as_str())
    }

    fn check(&self, name: &str, value: &Value) -> anyhow::Result<Setting> {
        let text = match value {
            Value::String(text) => text.clone(),
            // YAML reads 1e9 as a float, which JSON would print as 1000000000.0.
            Value::Number(number) if number.is_f64() => number.as_f64().unwrap_or_default().to_string(),
            Value::Number(_) | Value::Bool(_) => value.to_string(),
            _ => bail!("the value of '{}' must be a string, a number or a boolean", name.escape_debug()),
        };
        let setting = check_setting(name, &text).map_err(anyhow::Error::msg)?;
        let name = setting.name;
        let owned = OWNED_DIRECTIVES.contains(&name)
            || LAUNCH_DIRECTIVES.contains(&name)
            || (name == "appendonly" && self.storage.is_some());
        ensure!(!owned, "'{name}' cannot be set, because the operator owns it");
        ensure!(!name.starts_with("tls-"), "'{name}' cannot be set, because spec.tls decides it");
        ensure!(!setting.secret, "'{name}' cannot be set, because a secret does not belong in a spec");
        Ok(setting)
    }

    fn implied(&self) -> anyhow::Result<Vec<(&'static str, String)>> {
        // A store runs degraded while a replica waits for its sync.
        let mut implied = vec![("repl-diskless-sync-delay", "0".into())];
        if self.storage.is_some() {
            implied.push(("appendonly", "yes".into()));
            if self.durability == Durability::Quorum {
                implied.push(("appendfsync", "always".into()));
            }
        } else {
            implied.push(("save", String::new()));
        }
        if let Some(limit) = self.memory_limit() {
            let bytes = quantity::parse(limit)
                .with_context(|| format!("spec.resources.limits.memory: {limit:?} is not a quantity such as 1Gi"))?;
            implied.push(("maxmemory", maxmemory_within(bytes)));
        }
        Ok(implied)
    }
}

/// The rest is room for buffers, fragmentation and a full sync.
fn maxmemory_within(limit: f64) -> String {
    ((limit * 7.0 / 10.0) as u64).to_string()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn conf(spec: Value) -> anyhow::Result<String> {
        serde_json::from_value::<StoreSpec>(spec).unwrap().redis_conf()
    }

    #[test]
    fn config_is_laid_over_what_other_fields_imply() {
        let spec = json!({
            "durability": "Quorum",
            "storage": {"size": "1Gi"},
            "resources": {"limits": {"memory": "1G"}},
            "config": {"Repl-Diskless-Sync-Delay": 3, "slave-serve-stale-data": false},
        });
        let lines = "appendfsync always\nappendonly yes\nmaxmemory 700000000\nrepl-diskless-sync-delay 3\n\
                     replica-serve-stale-data no\n";
        assert_eq!(conf(spec).unwrap(), lines);
        assert_eq!(conf(json!({})).unwrap(), "repl-diskless-sync-delay 0\nsave \"\"\n");
    }

    #[test]
    fn bad_config_is_refused_with_its_cause() {
        for (config, cause) in [
            (json!({"SlaveOf": "host 1"}), "'replicaof' cannot be set"),
            (json!({"port": 1}), "'port' cannot be set"),
            (json!({"appendonly": false}), "'appendonly' cannot be set"),
            (json!({"tls-port": 1}), "spec.tls decides it"),
            (json!({"save": [1, 2]}), "must be a string, a number or a boolean"),
            (json!({"hz": 1, "HZ": 2}), "given twice"),
            (json!({"maxmemroy": 1}), "did you mean 'maxmemory'"),
            (json!({"loglevel": "notice\nport 1"}), "'loglevel'"),
            (json!({"hz 1\nport": 1}), "unknown directive"),
            (json!({"hz": 1.5}), "'hz'"),
        ] {
            let error = conf(json!({"storage": {"size": "1Gi"}, "config": config})).unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
