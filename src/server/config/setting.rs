//! One directive and its value, checked on behalf of a server that runs elsewhere.

use super::Config;
use super::directive::{Change, Directive};

/// A valid directive and value.
#[derive(Clone, PartialEq, Eq)]
pub struct Setting {
    /// The directive's newest name, whichever alias or letter case was given.
    pub name: &'static str,
    /// The value as `CONFIG GET` shows it and `CONFIG SET` takes it.
    pub value: String,
    /// The value to set when the directive is no longer given.
    pub default: &'static str,
    /// The line for a configuration file, without its line break.
    pub line: String,
    /// `CONFIG SET` applies it; otherwise it takes a restart.
    pub live: bool,
    pub secret: bool,
    /// Accepted for compatibility, with no effect.
    pub inert: bool,
}

/// Checks a directive without touching any file. The error names the directive and never shows the value.
pub fn check_setting(name: &str, value: &str) -> Result<Setting, String> {
    if ["include", "user"].iter().any(|special| special.eq_ignore_ascii_case(name)) {
        return Err(format!("'{name}' can only be given in a configuration file"));
    }
    let directive = Directive::find_or_explain(name.as_bytes())?;
    let mut config = Config::default();
    // YAML reads an unquoted `yes` or `no` as a boolean.
    let word = match value {
        "true" => "yes",
        "false" => "no",
        other => other,
    };
    let mut assign =
        |value: &str| directive.assign(&mut config, value.as_bytes()).and_then(|()| directive.check_supported(&config));
    assign(value).or_else(|_| assign(word)).map_err(|reason| format!("'{}': {reason}", directive.name))?;
    let shown = directive.show(&config);
    Ok(Setting {
        name: directive.name,
        value: String::from_utf8_lossy(&shown).into(),
        default: directive.default,
        line: directive.line(&shown),
        live: directive.change == Change::Live,
        secret: directive.secret,
        inert: directive.is_inert(),
    })
}
