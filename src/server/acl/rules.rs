//! Everything that is said about one user: state, passwords and selectors.

use super::selector::{SYNTAX_ERROR, Selector};
use crate::resp::number::hex;
use crate::server::config::Config;

/// A password's SHA-256 in lower-case hexadecimal. Passwords themselves are never kept.
pub type Digest = String;

pub fn digest(password: &[u8]) -> Digest {
    hex(ring::digest::digest(&ring::digest::SHA256, password).as_ref())
}

/// A rule that could not be applied.
#[derive(Debug)]
pub enum RuleError {
    Invalid { rule: Vec<u8>, reason: &'static str },
    UnclosedSelector { start: Vec<u8> },
}

#[derive(Clone)]
pub struct Rules {
    pub enabled: bool,
    pub any_password: bool,
    pub passwords: Vec<Digest>,
    /// Only shown: every payload is checked, whatever this says.
    sanitize_flag: Option<&'static str>,
    pub root: Selector,
    pub further: Vec<Selector>,
}

impl Rules {
    /// A user that is off and may do nothing.
    pub fn new(all_channels: bool) -> Rules {
        let root = Selector::new(all_channels);
        Rules {
            enabled: false,
            any_password: false,
            passwords: Vec::new(),
            sanitize_flag: None,
            root,
            further: Vec::new(),
        }
    }

    pub fn unrestricted() -> Rules {
        Rules { enabled: true, root: Selector::unrestricted(), ..Rules::new(true) }
    }

    /// The default user when nothing declares it.
    pub fn of_default_user(config: &Config) -> Rules {
        let mut rules = Rules::unrestricted();
        rules.set_only_password(config.requirepass.as_deref());
        rules
    }

    pub fn set_only_password(&mut self, password: Option<&[u8]>) {
        self.any_password = password.is_none();
        self.passwords = password.map(digest).into_iter().collect();
    }

    /// Digests are compared, so the time taken says nothing useful about a password.
    pub fn admits(&self, password: &Digest) -> bool {
        self.enabled && (self.any_password || self.passwords.contains(password))
    }

    pub fn selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.further)
    }

    pub fn is_unrestricted(&self) -> bool {
        self.selectors().any(Selector::is_unrestricted)
    }

    /// These rules followed by more. A selector may be spread over several words.
    pub fn with(mut self, words: &[impl AsRef<[u8]>], all_channels: bool) -> Result<Rules, RuleError> {
        let mut words = words.iter().map(AsRef::as_ref);
        while let Some(start) = words.next() {
            let mut rule = start.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                rule.push(b' ');
                rule.extend(words.next().ok_or_else(|| RuleError::UnclosedSelector { start: start.into() })?);
            }
            self.apply(&rule, all_channels).map_err(|reason| RuleError::Invalid { rule, reason })?;
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], all_channels: bool) -> Result<(), &'static str> {
        match rule {
            [] => {}
            [b'>', password @ ..] => self.add_password(digest(password)),
            [b'#', text @ ..] => self.add_password(parse_digest(text)?),
            [b'<', password @ ..] => self.remove_password(&digest(password))?,
            [b'!', text @ ..] => self.remove_password(&parse_digest(text)?)?,
            [b'(', inner @ .., b')'] => {
                let mut selector = Selector::new(all_channels);
                for word in inner.split(|&byte| byte == b' ').filter(|word| !word.is_empty()) {
                    // Written out again, such a word would end the selector early.
                    if word.ends_with(b")") {
                        return Err(SYNTAX_ERROR);
                    }
                    selector.apply(word)?;
                }
                self.further.push(selector);
            }
            _ => match rule.to_ascii_lowercase().as_slice() {
                b"on" => self.enabled = true,
                b"off" => self.enabled = false,
                b"nopass" => self.set_only_password(None),
                b"resetpass" => (self.any_password, self.passwords) = (false, Vec::new()),
                b"sanitize-payload" => self.sanitize_flag = Some("sanitize-payload"),
                b"skip-sanitize-payload" => self.sanitize_flag = Some("skip-sanitize-payload"),
                b"clearselectors" => self.further.clear(),
                b"reset" => *self = Rules { sanitize_flag: Some("sanitize-payload"), ..Rules::new(all_channels) },
                _ => self.root.apply(rule)?,
            },
        }
        Ok(())
    }

    fn add_password(&mut self, digest: Digest) {
        self.any_password = false;
        if !self.passwords.contains(&digest) {
            self.passwords.push(digest);
        }
    }

    fn remove_password(&mut self, digest: &Digest) -> Result<(), &'static str> {
        let index = self.passwords.iter().position(|known| known == digest);
        self.passwords.remove(index.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.enabled { "on" } else { "off" };
        [Some(state), self.any_password.then_some("nopass"), self.sanitize_flag].into_iter().flatten().collect()
    }

    /// Words that make the same rules from nothing, whatever `acl-pubsub-default` is.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let flags = self.flags().into_iter().map(Vec::from);
        let passwords = self.passwords.iter().map(|digest| format!("#{digest}").into());
        let further = self.further.iter().map(|selector| [b"(", &selector.words().join(&b' ')[..], b")"].concat());
        flags.chain(passwords).chain(self.root.words()).chain(further).collect()
    }
}

fn parse_digest(text: &[u8]) -> Result<Digest, &'static str> {
    if text.len() == 64 && text.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f')) {
        Ok(String::from_utf8_lossy(text).into())
    } else {
        Err("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")
    }
}
