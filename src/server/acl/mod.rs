//! Users and what they may do, in the language of Redis's access control lists.
//!
//! A connection holds its [`User`] by reference count, and a change to the user's rules takes effect in place. A user
//! has one or more selectors; a command is allowed if a single selector allows it with all its keys and channels.

mod command_rules;
mod denial;
mod file;
mod log;
mod rules;
mod selector;
mod subcommands;
#[cfg(test)]
mod tests;
mod user;

use std::collections::BTreeMap;
use std::rc::Rc;

pub use denial::Denial;
pub use file::{check_rules, without_included};
pub use log::{Context, Event, Log};
pub use user::User;

use super::config::{Config, PubsubDefault};
use rules::Rules;

const DEFAULT_USER: &[u8] = b"default";

pub struct Acl {
    /// Always holds the default user.
    users: BTreeMap<Vec<u8>, Rc<User>>,
    pub log: Log,
}

impl Acl {
    /// The users of the configuration or of its `aclfile`.
    pub fn new(config: &Config) -> anyhow::Result<Acl> {
        let mut acl = Acl { users: BTreeMap::new(), log: Log::default() };
        acl.reload(config).map_err(anyhow::Error::msg)?;
        if let Some(password) = &config.requirepass
            && (!acl.default_needs_login() || acl.authenticate(DEFAULT_USER, password).is_none())
        {
            tracing::warn!("requirepass has no effect: the rules given for the user 'default' replace it");
        }
        Ok(acl)
    }

    /// The user of a connection that has not logged in as another.
    pub fn default_user(&self) -> Rc<User> {
        self.users[DEFAULT_USER].clone()
    }

    /// Whether a new connection must log in before it can do anything.
    pub fn default_needs_login(&self) -> bool {
        let rules = self.users[DEFAULT_USER].rules();
        !(rules.enabled && rules.any_password)
    }

    /// Whether the default user takes any password, which is what protected mode guards against.
    pub fn default_has_no_password(&self) -> bool {
        self.users[DEFAULT_USER].rules().any_password
    }

    pub fn find(&self, name: &[u8]) -> Option<&Rc<User>> {
        self.users.get(name)
    }

    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<Rc<User>> {
        let digest = rules::digest(password);
        self.find(name).filter(|user| user.rules().admits(&digest)).cloned()
    }

    /// Applies `requirepass`.
    pub fn set_default_password(&mut self, password: Option<&[u8]>) {
        let user = self.default_user();
        let mut rules = user.rules().clone();
        rules.set_only_password(password);
        user.set_rules(rules);
    }

    /// The `user` lines for `CONFIG REWRITE`.
    pub fn user_lines(&self, config: &Config) -> Vec<String> {
        // A needless line for the default user would override a later edit of `requirepass`.
        let implied = Rules::of_default_user(config).words();
        let needed = self.users.values().filter(|user| user.name() != DEFAULT_USER || user.rules().words() != implied);
        needed.map(|user| user.config_line()).collect()
    }

    fn set(&mut self, name: &[u8], rules: Rules) {
        match self.users.get(name) {
            Some(user) => user.set_rules(rules),
            None => drop(self.users.insert(name.into(), User::new(name, rules))),
        }
    }

    fn remove(&mut self, name: &[u8]) -> bool {
        self.users.remove(name).inspect(|user| user.mark_removed()).is_some()
    }
}

fn starts_with_all_channels(config: &Config) -> bool {
    config.acl_pubsub_default == PubsubDefault::AllChannels
}

fn check_user_name(name: &[u8]) -> Result<(), &'static str> {
    if name.is_empty() || has_separator(name) {
        Err("Usernames can't contain spaces or null characters")
    } else {
        Ok(())
    }
}

/// Such text could not be written to an ACL file and read back.
fn has_separator(text: &[u8]) -> bool {
    text.iter().any(|&byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b))
}
