//! Loading users from the configuration or the ACL file, and saving that file.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use super::rules::{RuleError, Rules};
use super::{Acl, DEFAULT_USER, User, check_user_name, starts_with_all_channels};
use crate::persistence::replace_file;
use crate::server::config::{Config, DeclaredUser, text};

impl Acl {
    /// Replaces all users, or changes nothing. Users that stay keep their connections.
    pub(super) fn reload(&mut self, config: &Config) -> Result<(), String> {
        let declared = match &config.aclfile {
            Some(path) => &read(path)?,
            None => &config.users,
        };
        let mut users = BTreeMap::new();
        for user in declared {
            let rules = interpret(user, config).map_err(|reason| format!("{}: {reason}", user.origin))?;
            if users.insert(&user.name[..], rules).is_some() {
                return Err(format!("{}: Duplicate user '{}' found", user.origin, user.name.escape_ascii()));
            }
        }
        // Unlike in Redis, a file that is silent about the default user does not cancel `requirepass`.
        users.entry(DEFAULT_USER).or_insert_with(|| Rules::of_default_user(config));

        let gone: Vec<_> = self.users.keys().filter(|name| !users.contains_key(&name[..])).cloned().collect();
        for name in gone {
            self.remove(&name);
        }
        users.into_iter().for_each(|(name, rules)| self.set(name, rules));
        Ok(())
    }

    pub(super) fn save(&self, path: &Path) -> io::Result<()> {
        let lines = self.users.values().flat_map(|user| [user.declaration().join(&b' '), b"\n".into()]);
        replace_file(path, &lines.collect::<Vec<_>>().concat())
    }
}

/// An ACL file knows no quoting: a password may hold any character but a space.
fn read(path: &Path) -> Result<Vec<DeclaredUser>, String> {
    let content = text::read_file(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let mut users = Vec::new();
    for (index, line) in text::lines(&content).enumerate() {
        let origin = format!("{}, line {}", path.display(), index + 1);
        let words: Vec<_> =
            line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(Vec::from).collect();
        match &words[..] {
            [] => {}
            [first, ..] if first.starts_with(b"#") => {}
            [keyword, name, rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                users.push(DeclaredUser { name: name.clone(), rules: rules.into(), origin });
            }
            _ => return Err(format!("{origin}: a line must start with 'user' and a name")),
        }
    }
    Ok(users)
}

/// Whether a `user` line with these rules would load.
pub fn check_rules(name: &str, rules: &[&str]) -> Result<(), String> {
    let rules = rules.iter().map(|rule| rule.as_bytes().into()).collect();
    interpret(&DeclaredUser { name: name.into(), rules, origin: String::new() }, &Config::default()).map(drop)
}

/// Those of [`Acl::user_lines`] that included files do not give already. Files may declare a user only once, so an
/// included user that has changed or gone cannot be stored.
pub fn without_included(lines: &[String], included: &[DeclaredUser], config: &Config) -> Result<Vec<String>, String> {
    let implied = User::new(DEFAULT_USER, Rules::of_default_user(config)).config_line();
    let default_is_implied = !lines.iter().any(|line| line.starts_with("user default "));
    let mut rest = lines.to_vec();
    for user in included {
        let rules = interpret(user, config).map_err(|reason| format!("{}: {reason}", user.origin))?;
        let line = User::new(&user.name, rules).config_line();
        if let Some(index) = rest.iter().position(|known| *known == line) {
            rest.remove(index);
        } else if !(default_is_implied && line == implied) {
            let name = user.name.escape_ascii();
            return Err(format!("{}: the user '{name}' has changed; change it in this included file too", user.origin));
        }
    }
    Ok(rest)
}

fn interpret(user: &DeclaredUser, config: &Config) -> Result<Rules, String> {
    check_user_name(&user.name)?;
    let all_channels = starts_with_all_channels(config);
    Rules::new(all_channels).with(&user.rules, all_channels).map_err(|error| match error {
        RuleError::UnclosedSelector { .. } => "Unmatched parenthesis in selector definition".into(),
        RuleError::Invalid { rule, reason } if matches!(rule[..], [b'+' | b'-' | b'~' | b'%' | b'&', ..]) => {
            format!("'{}': {reason}", rule.escape_ascii())
        }
        // Anything else may be a password, or part of one.
        RuleError::Invalid { reason, .. } => format!("a rule of '{}' is wrong: {reason}", user.name.escape_ascii()),
    })
}
