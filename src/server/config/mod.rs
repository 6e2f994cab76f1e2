//! The server's settings, in the language of `redis.conf`.
//!
//! Every directive is one row in [`table`] (honoured: a typed field of [`Config`]) or in [`inert`] (known to Redis or
//! Valkey, but without effect here). The file, the flags, `CONFIG` and the operator all go through those rows, so they
//! agree on names, syntax and limits. A `Config` is a plain value: changing one acts on nothing until the server
//! applies it.

mod choices;
mod directive;
mod inert;
mod load;
mod rewrite;
mod setting;
mod structured;
mod syntax;
mod table;
pub mod text;

pub use choices::*;
pub use setting::{Setting, check_setting};
pub use structured::*;
pub use table::Config;

use directive::{Change, Directive};

/// A `user` line, kept as words for the ACL to interpret.
#[derive(Clone)]
pub struct DeclaredUser {
    pub name: Vec<u8>,
    pub rules: Vec<Vec<u8>>,
    /// The file and line, for error messages.
    pub origin: String,
}

impl Config {
    pub fn is_tls_only(&self) -> bool {
        self.port == 0 && self.tls_port != 0
    }

    /// Answers `CONFIG GET`: each name or alias that is wanted, with its value.
    pub fn get(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<(&'static str, Vec<u8>)> {
        Directive::all()
            .flat_map(|directive| directive.names().map(move |name| (name, directive)))
            .filter(|(name, _)| is_wanted(name))
            .map(|(name, directive)| (name, directive.show(self)))
            .collect()
    }

    /// Answers `CONFIG SET`, given names and values in turn: the configuration with every change made, or the error
    /// reply. `local` tells whether the client is on loopback or the Unix socket.
    pub fn set(&self, arguments: &[&[u8]], local: bool) -> Result<Config, String> {
        let (pairs, []) = arguments.as_chunks() else {
            return Err("ERR syntax error".into());
        };
        let mut changes: Vec<(&Directive, &[u8], &[u8])> = Vec::new();
        for &[name, value] in pairs {
            let Some(directive) = Directive::find(name) else {
                let name = text::printable(name);
                return Err(format!("ERR Unknown option or number of arguments for CONFIG SET - '{name}'"));
            };
            let refusal = match directive.change {
                // Tools write back what they read, and Redis can change `port` and `bind` as it runs.
                Change::Restart if directive.show(self) != value => Some("can't set immutable config"),
                Change::Protected if !self.enable_protected_configs.allows(local) => Some("can't set protected config"),
                _ if changes.iter().any(|(_, earlier, _)| earlier.eq_ignore_ascii_case(name)) => {
                    Some("duplicate parameter")
                }
                _ => None,
            };
            if let Some(reason) = refusal {
                return Err(set_failed(&text::printable(name), reason));
            }
            changes.push((directive, name, value));
        }

        let mut changed = self.clone();
        for &(directive, name, value) in &changes {
            directive
                .assign(&mut changed, value)
                .and_then(|()| directive.check_supported(&changed))
                .map_err(|reason| set_failed(&text::printable(name).to_lowercase(), &reason))?;
        }
        for (directive, ..) in changes {
            if directive.is_inert() && !self.inert.contains_key(directive.name) {
                tracing::warn!("'{}' is accepted for compatibility and has no effect", directive.name);
            }
        }
        Ok(changed)
    }

    /// Whether the directive's value must be kept out of logs, `SLOWLOG` and `MONITOR`.
    pub fn is_secret(name: &[u8]) -> bool {
        Directive::find(name).is_some_and(|directive| directive.secret)
    }

    /// Logs the directives that were given but do nothing. Call it once logging is set up.
    pub fn log_inert_directives(&self) {
        let given = Directive::all().filter(|it| it.is_inert() && self.inert.contains_key(it.name));
        let names: Vec<_> = given.map(|directive| directive.name).collect();
        if !names.is_empty() {
            tracing::warn!("these directives are accepted for compatibility and have no effect: {}", names.join(", "));
        }
    }
}

/// The reply to a `CONFIG SET` whose value for `name` could not be taken or applied.
pub fn set_failed(name: &str, reason: &str) -> String {
    format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")
}

#[cfg(test)]
mod tests;
