//! What a script or function declares about itself, and the `#!` line that carries declarations.

/// A set of declared flags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(u8);

impl Flags {
    /// A name's position is its bit. The last two concern cluster mode, and only matter to `FUNCTION LIST`.
    const NAMES: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

    pub fn no_writes(self) -> bool {
        self.0 & 1 != 0
    }

    pub fn allow_oom(self) -> bool {
        self.0 & 2 != 0
    }

    pub fn allow_stale(self) -> bool {
        self.0 & 4 != 0
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        Self::NAMES.into_iter().enumerate().filter(move |(bit, _)| self.0 & 1 << bit != 0).map(|(_, name)| name)
    }

    /// The set with one more flag, or `None` if there is no such flag.
    pub(super) fn with(self, name: &[u8]) -> Option<Flags> {
        let bit = Self::NAMES.iter().position(|known| known.as_bytes().eq_ignore_ascii_case(name))?;
        Some(Flags(self.0 | 1 << bit))
    }
}

/// A source's first line, `#!ENGINE OPTION...`, and the rest.
pub(super) struct Shebang<'a> {
    pub engine: Vec<u8>,
    pub options: Vec<Vec<u8>>,
    /// Starts with the line break, so that line numbers stay right.
    pub body: &'a [u8],
}

impl<'a> Shebang<'a> {
    /// `None` if the first line is malformed or nothing follows it.
    pub fn parse(source: &'a [u8]) -> Option<Self> {
        let (line, body) = source.split_at(memchr::memchr(b'\n', source)?);
        let mut words = crate::resp::split_words(line)?.into_iter();
        Some(Shebang { engine: words.next()?.strip_prefix(b"#!")?.into(), options: words.collect(), body })
    }
}

/// A script's flags, if it has a `#!` line, and its code; or the error reply.
pub(super) fn split_script(source: &[u8]) -> Result<(Option<Flags>, &[u8]), String> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let Shebang { engine, options, body } = Shebang::parse(source).ok_or("ERR Invalid script shebang")?;
    if engine != b"lua" {
        return Err(format!("ERR Unexpected engine in script shebang: #!{}", engine.escape_ascii()));
    }
    let mut flags = Flags::default();
    for option in options {
        let Some(names) = option.strip_prefix(b"flags=") else {
            return Err(format!("ERR Unknown lua shebang option: {}", option.escape_ascii()));
        };
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unknown = || format!("ERR Unexpected flag in script shebang: {}", name.escape_ascii());
            flags = flags.with(name).ok_or_else(unknown)?;
        }
    }
    Ok((Some(flags), body))
}
