//! One set of permissions: commands, keys and channels.

use super::command_rules::CommandRules;
use super::denial::Denial;
use super::has_separator;
use crate::commands::Command;
use crate::commands::row::{ACCESS, DELETE, INSERT, UPDATE};
use crate::store::Glob;

pub const SYNTAX_ERROR: &str = "Syntax error";
const AFTER_ALL_KEYS: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
    have any effect. Try 'resetkeys' to start with an empty list of patterns";
const AFTER_ALL_CHANNELS: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
    does not have any effect. Try 'resetchannels' to start with an empty list of channels";

#[derive(Clone)]
struct Pattern {
    text: Vec<u8>,
    glob: Glob,
}

impl Pattern {
    fn new(text: &[u8]) -> Result<Pattern, &'static str> {
        Ok(Pattern { glob: Glob::new(text)?, text: text.into() })
    }
}

#[derive(Clone)]
struct KeyPattern {
    pattern: Pattern,
    read: bool,
    write: bool,
}

/// For keys and channels, `None` allows all.
#[derive(Clone)]
pub struct Selector {
    pub commands: CommandRules,
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<Pattern>>,
}

impl Selector {
    pub fn new(all_channels: bool) -> Selector {
        Selector {
            commands: CommandRules::new(false),
            keys: Some(Vec::new()),
            channels: (!all_channels).then(Vec::new),
        }
    }

    pub fn unrestricted() -> Selector {
        Selector { commands: CommandRules::new(true), keys: None, channels: None }
    }

    pub fn is_unrestricted(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && self.commands.allows_all()
    }

    pub fn apply(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        if has_separator(rule) {
            return Err(SYNTAX_ERROR);
        }
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"allkeys" | b"~*", _) => self.keys = None,
            (b"resetkeys", _) => self.keys = Some(Vec::new()),
            (b"allchannels" | b"&*", _) => self.channels = None,
            (b"resetchannels", _) => self.channels = Some(Vec::new()),
            (b"allcommands" | b"+@all", _) => self.commands = CommandRules::new(true),
            (b"nocommands" | b"-@all", _) => self.commands = CommandRules::new(false),
            ([sign @ (b'+' | b'-'), target @ ..], _) => self.commands.apply(*sign == b'+', target)?,
            (_, [b'~', pattern @ ..]) => self.add_keys(b"rw", pattern)?,
            (lower, [b'%', ..]) => {
                let tilde = rule.iter().position(|&byte| byte == b'~').ok_or(SYNTAX_ERROR)?;
                self.add_keys(&lower[1..tilde], &rule[tilde + 1..])?;
            }
            (_, [b'&', pattern @ ..]) => {
                let channels = self.channels.as_mut().ok_or(AFTER_ALL_CHANNELS)?;
                if !channels.iter().any(|known| known.text == pattern) {
                    channels.push(Pattern::new(pattern)?);
                }
            }
            _ => return Err(SYNTAX_ERROR),
        }
        Ok(())
    }

    fn add_keys(&mut self, access: &[u8], pattern: &[u8]) -> Result<(), &'static str> {
        let keys = self.keys.as_mut().ok_or(AFTER_ALL_KEYS)?;
        if access.is_empty() || !access.iter().all(|letter| b"rw".contains(letter)) {
            return Err(SYNTAX_ERROR);
        }
        let index = keys.iter().position(|known| known.pattern.text == pattern).unwrap_or(keys.len());
        if index == keys.len() {
            keys.push(KeyPattern { pattern: Pattern::new(pattern)?, read: false, write: false });
        }
        let entry = &mut keys[index];
        entry.read |= access.contains(&b'r');
        entry.write |= access.contains(&b'w');
        // It would be written as `~*`, after which no other pattern can be read back.
        if pattern == b"*" && entry.read && entry.write {
            self.keys = None;
        }
        Ok(())
    }

    pub fn check(&self, command: &Command, arguments: &[&[u8]]) -> Result<(), Denial> {
        if !self.commands.allows(command, arguments) {
            return Err(Denial::Command);
        }
        if let Some(patterns) = &self.keys {
            for (position, usage) in command.keys_of(arguments) {
                let (read, write) = (usage & ACCESS != 0, usage & (UPDATE | INSERT | DELETE) != 0);
                let mut sufficient = patterns.iter().filter(|it| (it.read || !read) && (it.write || !write));
                if !sufficient.any(|it| it.pattern.glob.matches(arguments[position])) {
                    return Err(Denial::Key(position));
                }
            }
            if let Some(position) = sort_pattern(command, arguments)
                && !patterns.iter().any(|it| it.read && it.pattern.text == b"*")
            {
                return Err(Denial::SortPattern(position));
            }
        }
        let (mut channels, are_patterns) = match command.name {
            "publish" | "spublish" => (1..2, false),
            "subscribe" | "ssubscribe" => (1..arguments.len(), false),
            "psubscribe" => (1..arguments.len(), true),
            _ => return Ok(()),
        };
        let refused = channels.find(|&position| !self.allows_channel(arguments[position], are_patterns));
        refused.map_or(Ok(()), |position| Err(Denial::Channel(position)))
    }

    /// A pattern must be allowed literally: whether one pattern covers another is not worked out.
    pub fn allows_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        self.channels.as_ref().is_none_or(|allowed| {
            allowed.iter().any(|it| if is_pattern { it.text == channel } else { it.glob.matches(channel) })
        })
    }

    pub fn key_words(&self) -> Vec<Vec<u8>> {
        let word = |key: &KeyPattern| match (key.read, key.write) {
            (true, true) => [b"~", &key.pattern.text[..]].concat(),
            (true, false) => [b"%R~", &key.pattern.text[..]].concat(),
            (false, _) => [b"%W~", &key.pattern.text[..]].concat(),
        };
        self.keys.as_ref().map_or_else(|| vec![b"~*".into()], |keys| keys.iter().map(word).collect())
    }

    pub fn channel_words(&self) -> Vec<Vec<u8>> {
        let word = |pattern: &Pattern| [b"&", &pattern.text[..]].concat();
        self.channels.as_ref().map_or_else(|| vec![b"&*".into()], |channels| channels.iter().map(word).collect())
    }

    pub fn words(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| b"resetchannels".into()).collect();
        [self.key_words(), reset, self.channel_words(), self.commands.words()].concat()
    }
}

/// The position of the first `BY` or `GET` option of a `SORT` that reads other keys.
fn sort_pattern(command: &Command, arguments: &[&[u8]]) -> Option<usize> {
    if !matches!(command.name, "sort" | "sort_ro") {
        return None;
    }
    let mut position = 2;
    loop {
        let value = arguments.get(position + 1)?;
        position += match arguments[position].to_ascii_lowercase().as_slice() {
            b"get" => return Some(position),
            b"by" if value.contains(&b'*') => return Some(position),
            b"by" | b"store" => 2,
            b"limit" => 3,
            _ => 1,
        };
    }
}
