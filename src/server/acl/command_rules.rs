//! Which commands a selector allows.

use super::selector::SYNTAX_ERROR;
use crate::commands::row::NO_AUTH;
use crate::commands::{Command, TABLE, is};

const UNKNOWN: &str = "Unknown command or category name in ACL";
/// These have subcommands in Redis, which its rules may deny, and no rows for them here.
const WITHOUT_SUBCOMMAND_ROWS: [&str; 3] = ["cluster", "latency", "module"];

#[derive(Clone)]
pub struct CommandRules {
    /// The rules as they are shown: whether they start from `+@all`, then each sign and target that still matters.
    from_all: bool,
    rules: Vec<(bool, Vec<u8>)>,
    /// By command ID.
    allowed: Vec<bool>,
    /// The first arguments for which the opposite of `allowed` holds, as in `+select|0`.
    first_arguments: Vec<(usize, Vec<u8>)>,
}

impl CommandRules {
    pub fn new(all: bool) -> CommandRules {
        let allowed = vec![all; TABLE.commands().len()];
        CommandRules { from_all: all, rules: Vec::new(), allowed, first_arguments: Vec::new() }
    }

    pub fn allows_all(&self) -> bool {
        !self.allowed.contains(&false) && self.first_arguments.is_empty()
    }

    pub fn allows(&self, command: &Command, arguments: &[&[u8]]) -> bool {
        let is_first = |word: &[u8]| arguments.get(1).is_some_and(|first| first.eq_ignore_ascii_case(word));
        let is_exception = self.first_arguments.iter().any(|(id, word)| *id == command.id && is_first(word));
        self.allowed[command.id] != is_exception || command.has(NO_AUTH)
    }

    /// `target` is in lower case, without its sign.
    pub fn apply(&mut self, allow: bool, target: &[u8]) -> Result<(), &'static str> {
        if let Some(category) = target.strip_prefix(b"@") {
            for command in in_category(category).ok_or(UNKNOWN)? {
                self.set(command, allow);
            }
        } else if let Some(command) = TABLE.find_by_full_name(target) {
            if !self.set(command, allow) {
                return Ok(());
            }
        } else {
            let bar = memchr::memrchr(b'|', target).ok_or(UNKNOWN)?;
            let (command, word) = (TABLE.find_by_full_name(&target[..bar]).ok_or(UNKNOWN)?, &target[bar + 1..]);
            match word {
                _ if !allow && !WITHOUT_SUBCOMMAND_ROWS.iter().any(|name| is(&target[..bar], name)) => {
                    return Err(UNKNOWN);
                }
                _ if command.parent.is_some() => return Err("Allowing first-arg of a subcommand is not supported"),
                [] => return Err(SYNTAX_ERROR),
                _ if !command.subcommands.is_empty() => return Err(UNKNOWN),
                _ if self.allows(command, &[b"", word]) == allow => return Ok(()),
                _ if self.allowed[command.id] == allow => {
                    self.first_arguments.retain(|(id, excepted)| *id != command.id || excepted != word);
                }
                _ => self.first_arguments.push((command.id, word.into())),
            }
        }
        // The new rule overrides earlier ones on the same target or on parts of it.
        self.rules.retain(|(_, earlier)| !matches!(earlier.strip_prefix(target), Some([] | [b'|', ..])));
        self.rules.push((allow, target.into()));
        Ok(())
    }

    /// Sets a command with its subcommands, and returns whether that changed anything.
    fn set(&mut self, command: &Command, allow: bool) -> bool {
        let had_exceptions = self.first_arguments.extract_if(.., |(id, _)| *id == command.id).count() > 0;
        let family = &mut self.allowed[command.id..=command.id + command.subcommands.len()];
        let differed = family.contains(&!allow);
        family.fill(allow);
        differed || had_exceptions
    }

    /// The rules as they would be after a restart: one may have lost its effect when an earlier one was overridden.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let mut reloaded = CommandRules::new(self.from_all);
        self.rules.iter().for_each(|(allow, target)| _ = reloaded.apply(*allow, target));
        let word = |allow: bool, target: &[u8]| [if allow { b"+" } else { b"-" }, target].concat();
        let rest = reloaded.rules.iter().map(|(allow, target)| word(*allow, target));
        std::iter::once(word(self.from_all, b"@all")).chain(rest).collect()
    }
}

/// The commands and subcommands of a category, or `None` if there is no such category.
pub fn in_category(name: &[u8]) -> Option<Vec<&'static Command>> {
    let category = TABLE.category_names().find(|category| is(name, category))?;
    Some(TABLE.commands().iter().filter(|command| command.categories().any(|it| it == category)).collect())
}
