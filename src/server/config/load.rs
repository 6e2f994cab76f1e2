//! Builds a [`Config`] from redis-server's command line: a file, its includes, then flags.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::directive::Directive;
use super::{Config, DeclaredUser, text};

/// Bounds the work of includes that fan out.
const MAX_INCLUDED_FILES: usize = 1000;
const MAX_INCLUDE_DEPTH: usize = 16;

impl Config {
    /// Reads `[FILE | -] [--directive value...]...`. Errors name the file and line, and never show a secret.
    pub fn from_arguments(arguments: Vec<OsString>) -> Result<Config> {
        let mut arguments: Vec<_> = arguments.into_iter().map(OsString::into_vec).collect();
        let mut loader = Loader::new(std::env::current_dir().context("cannot find the working directory")?);

        if arguments.first().is_some_and(|first| !first.starts_with(b"-")) {
            let path = loader.config.dir.join(OsString::from_vec(arguments.remove(0)));
            loader.read_file(&path)?;
            loader.config.file = Some(path);
        }
        let stdin = [0, arguments.len().saturating_sub(1)].into_iter().find(|&index| {
            let is_value = index > 0 && arguments[index - 1].starts_with(b"--");
            arguments.get(index).is_some_and(|argument| argument == b"-") && !is_value
        });
        if let Some(index) = stdin {
            arguments.remove(index);
            let text = text::read(std::io::stdin()).context("cannot read standard input")?;
            loader.read_text(&text, "standard input")?;
        }
        let mut users = std::mem::take(&mut loader.config.users);
        for words in group_flags(arguments)? {
            let origin = format!("--{}", text::printable(&words[0]));
            loader.apply(&words, &origin).context(origin)?;
        }
        // Flags win here too: `CONFIG REWRITE` copies their users to the file, and the next start has both.
        users.retain(|user| loader.config.users.iter().all(|flagged| flagged.name != user.name));
        users.append(&mut loader.config.users);
        loader.config.users = users;
        loader.finish()
    }
}

/// Groups arguments into lines of words, each starting with a directive's name.
fn group_flags(arguments: Vec<Vec<u8>>) -> Result<Vec<Vec<Vec<u8>>>> {
    let mut lines: Vec<Vec<Vec<u8>>> = Vec::new();
    for argument in arguments {
        // A first value may itself start with dashes. A bare `--save` is the exception: it turns saving off.
        let needs_value = lines.last().is_some_and(|line| line.len() == 1 && !line[0].eq_ignore_ascii_case(b"save"));
        match (argument.strip_prefix(b"--").filter(|_| !needs_value), lines.last_mut()) {
            (Some(flag), _) => lines.push(match flag.iter().position(|byte| b"= \t".contains(byte)) {
                Some(end) if flag[end] == b'=' => vec![flag[..end].into(), flag[end + 1..].into()],
                _ => text::words(flag).ok().filter(|words| !words.is_empty()).context("a flag is malformed")?,
            }),
            (None, Some(line)) => line.push(argument),
            (None, None) => bail!("expected a flag such as --port, but got '{}'", text::printable(&argument)),
        }
    }
    for line in &mut lines {
        if line.len() == 1 && line[0].eq_ignore_ascii_case(b"save") {
            line.push(Vec::new());
        }
    }
    Ok(lines)
}

pub(super) struct Loader {
    pub config: Config,
    /// Where each directive was last given.
    origins: Vec<(&'static Directive, String)>,
    /// The files being read, outermost first.
    open_files: Vec<PathBuf>,
    files_read: usize,
}

impl Loader {
    pub fn new(working_directory: PathBuf) -> Self {
        let config = Config { dir: working_directory.clone(), started_in: working_directory, ..Config::default() };
        Loader { config, origins: Vec::new(), open_files: Vec::new(), files_read: 0 }
    }

    fn read_file(&mut self, path: &Path) -> Result<()> {
        let name = path.display().to_string();
        let text = text::read_file(path).with_context(|| format!("cannot read {name}"))?;
        // A pipe, as in `<(generate)`, has no canonical path.
        let identity = path.canonicalize().unwrap_or_else(|_| path.into());
        ensure!(!self.open_files.contains(&identity), "{name} includes itself");
        ensure!(self.open_files.len() < MAX_INCLUDE_DEPTH, "includes are nested more than {MAX_INCLUDE_DEPTH} deep");
        ensure!(self.files_read < MAX_INCLUDED_FILES, "more than {MAX_INCLUDED_FILES} files are included");
        self.files_read += 1;
        self.open_files.push(identity);
        self.read_text(&text, &name)?;
        self.open_files.pop();
        Ok(())
    }

    pub fn read_text(&mut self, text: &[u8], source: &str) -> Result<()> {
        for (index, line) in text::lines(text).enumerate() {
            let origin = format!("{source}, line {}", index + 1);
            let words = text::words(line).map_err(|reason| anyhow!("{origin}: {reason}"))?;
            self.apply(&words, &origin).context(origin)?;
        }
        Ok(())
    }

    fn apply(&mut self, words: &[Vec<u8>], origin: &str) -> Result<()> {
        let Some((name, values)) = words.split_first() else { return Ok(()) };
        if name.eq_ignore_ascii_case(b"include") {
            return self.include(Path::new(OsStr::from_bytes(single("include", values)?)));
        }
        if name.eq_ignore_ascii_case(b"user") {
            let (name, rules) = values.split_first().context("'user' needs a name")?;
            self.config.users.push(DeclaredUser { name: name.clone(), rules: rules.into(), origin: origin.into() });
            return Ok(());
        }

        let directive = Directive::find_or_explain(name).map_err(anyhow::Error::msg)?;
        let mut value = if directive.many_words && !values.is_empty() {
            reject_comment(values)?;
            values.join(&b' ')
        } else {
            single(directive.name, values)?.into()
        };
        let earlier = self.origins.iter().position(|(given, _)| given.name == directive.name);
        match directive.name {
            // The first `save` replaces the default, and later ones add to it.
            "save" if earlier.is_some() && !value.is_empty() => {
                value = [directive.show(&self.config), value].join(&b' ');
            }
            "dir" => value = self.resolve_directory(&value)?.into_os_string().into_vec(),
            _ => {}
        }
        directive.assign(&mut self.config, &value).map_err(|reason| anyhow!("'{}': {reason}", directive.name))?;
        if let Some(index) = earlier {
            self.origins.remove(index);
        }
        self.origins.push((directive, origin.into()));
        Ok(())
    }

    fn resolve_directory(&self, value: &[u8]) -> Result<PathBuf> {
        let path = self.config.dir.join(OsStr::from_bytes(value));
        let found = path.canonicalize().with_context(|| format!("'dir': cannot use {}", path.display()))?;
        ensure!(found.is_dir(), "'dir': {} is not a directory", path.display());
        Ok(found)
    }

    /// As in Redis, a relative path starts at the `dir` in force, and a pattern may match nothing.
    fn include(&mut self, path: &Path) -> Result<()> {
        let is_pattern = |part: &OsStr| part.as_bytes().iter().any(|byte| b"*?[".contains(byte));
        if !is_pattern(path.as_os_str()) {
            return self.read_file(&self.config.dir.join(path));
        }
        let mut matches = vec![self.config.dir.clone()];
        for part in path {
            matches = if is_pattern(part) {
                let found: Result<Vec<_>> = matches.iter().map(|folder| matching_entries(folder, part)).collect();
                found?.concat()
            } else {
                matches.iter().map(|folder| folder.join(part)).collect()
            };
        }
        matches.sort();
        matches.iter().filter(|path| path.is_file()).try_for_each(|path| self.read_file(path))
    }

    fn finish(self) -> Result<Config> {
        let Loader { config, origins, .. } = self;
        for (directive, origin) in origins {
            directive.check_supported(&config).map_err(|reason| anyhow!("{origin}: '{}': {reason}", directive.name))?;
        }
        if let (Some(user), Some(_)) = (config.users.first(), &config.aclfile) {
            bail!("{}: users come either from 'user' lines or from the aclfile, not from both", user.origin);
        }
        Ok(config)
    }
}

fn matching_entries(folder: &Path, pattern: &OsStr) -> Result<Vec<PathBuf>> {
    if !folder.is_dir() {
        return Ok(Vec::new());
    }
    let pattern = pattern.as_bytes();
    let glob = crate::store::Glob::new(pattern).map_err(anyhow::Error::msg)?;
    let mut found = Vec::new();
    for entry in folder.read_dir().with_context(|| format!("cannot list {}", folder.display()))? {
        let name = entry?.file_name();
        let hidden = name.as_bytes().starts_with(b".") && !pattern.starts_with(b".");
        if !hidden && glob.matches(name.as_bytes()) {
            found.push(folder.join(name));
        }
    }
    Ok(found)
}

fn single<'a>(name: &str, values: &'a [Vec<u8>]) -> Result<&'a [u8]> {
    match values {
        [value] => Ok(value),
        [] => bail!("'{name}' needs a value"),
        [first, ..] if first == b"=" || first == b":" => {
            bail!("'{name}' is followed by its value, with no sign between")
        }
        [_, rest @ ..] => {
            reject_comment(rest)?;
            bail!("'{name}' takes one value; put quotes around a value that has spaces")
        }
    }
}

fn reject_comment(words: &[Vec<u8>]) -> Result<()> {
    ensure!(!words.iter().any(|word| word.starts_with(b"#")), "a comment needs a line of its own");
    Ok(())
}
