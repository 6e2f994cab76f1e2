//! What a row of the directive tables holds, and how one is found.

use super::{Config, inert, table, text};

/// When a directive may change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Change {
    Live,
    /// Live only where `enable-protected-configs` allows it.
    Protected,
    Restart,
}

pub(super) struct Directive {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub default: &'static str,
    pub change: Change,
    pub secret: bool,
    /// The value is a list of words, which a file writes without quotes around the whole.
    pub many_words: bool,
    pub storage: Storage,
}

pub(super) enum Storage {
    Field {
        assign: fn(&mut Config, &[u8]) -> Result<(), String>,
        show: fn(&Config) -> Vec<u8>,
    },
    /// Kept as text in `Config::inert`. With `only`, values outside the list are refused for the reason given.
    Inert {
        form: inert::Form,
        only: Option<(&'static [&'static str], &'static str)>,
    },
}

impl Directive {
    pub fn all() -> impl Iterator<Item = &'static Directive> {
        table::HONOURED.iter().chain(inert::INERT).chain(inert::RESTRICTED)
    }

    pub fn find(name: &[u8]) -> Option<&'static Directive> {
        Self::all().find(|directive| directive.names().any(|known| known.as_bytes().eq_ignore_ascii_case(name)))
    }

    /// As [`Self::find`], with an explanation for a person when there is no such directive.
    pub fn find_or_explain(name: &[u8]) -> Result<&'static Directive, String> {
        Self::find(name).ok_or_else(|| explain_unknown(&text::printable(name).to_lowercase()))
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }

    pub fn is_inert(&self) -> bool {
        matches!(self.storage, Storage::Inert { only: None, .. })
    }

    pub fn assign(&self, config: &mut Config, value: &[u8]) -> Result<(), String> {
        match &self.storage {
            Storage::Field { assign, .. } => assign(config, value),
            Storage::Inert { form, .. } => {
                config.inert.insert(self.name, form.normalize(value)?);
                Ok(())
            }
        }
    }

    pub fn show(&self, config: &Config) -> Vec<u8> {
        match &self.storage {
            Storage::Field { show, .. } => show(config),
            Storage::Inert { .. } => config.inert.get(self.name).cloned().unwrap_or_else(|| self.default.into()),
        }
    }

    /// The line that gives this directive the value. Whatever the value holds, it stays one line and one directive.
    pub fn line(&self, value: &[u8]) -> String {
        let words: Vec<_> = if self.many_words && !value.is_empty() {
            value.split(|&byte| byte == b' ').map(text::quote).collect()
        } else {
            vec![text::quote(value)]
        };
        format!("{} {}", self.name, words.join(" "))
    }

    /// Apart from [`Self::assign`], so that a flag can override an unsupported value in a file.
    pub fn check_supported(&self, config: &Config) -> Result<(), String> {
        let Storage::Inert { only: Some((supported, reason)), .. } = &self.storage else { return Ok(()) };
        let value = self.show(config);
        if supported.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(&value)) {
            Ok(())
        } else {
            Err((*reason).into())
        }
    }
}

fn explain_unknown(name: &str) -> String {
    if let Some((_, reason)) = inert::REFUSED.iter().find(|(refused, _)| *refused == name) {
        return format!("'{name}' is not supported: {reason}");
    }
    // What follows such a name, as in `requirepass=...`, is likely the secret itself.
    let mut secrets = Directive::all().filter(|directive| directive.secret).flat_map(Directive::names);
    if let Some(known) = secrets.find(|known| name.starts_with(*known)) {
        return format!("unknown directive '{known}...'; did you mean '{known}', then a space and the value?");
    }
    let most = (name.len() / 3).max(1);
    let closest = Directive::all()
        .flat_map(Directive::names)
        .chain(["include", "user"])
        .filter(|known| known.len().abs_diff(name.len()) <= most)
        .map(|known| (strsim::damerau_levenshtein(name, known), known))
        .min_by_key(|&(distance, _)| distance);
    match closest {
        Some((distance, known)) if distance <= most => {
            format!("unknown directive '{name}'; did you mean '{known}'?")
        }
        _ => format!("unknown directive '{name}'"),
    }
}
