//! The keys to a bucket: a folder with one file for each, as a mounted Secret has.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::Context;

/// Anything shorter would match ordinary words.
const SHORTEST_HIDDEN: usize = 8;

pub struct Credentials {
    folder: PathBuf,
    /// Every value that has been read.
    secrets: Vec<String>,
}

impl Credentials {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), secrets: Vec::new() }
    }

    pub fn optional(&mut self, key: &str) -> anyhow::Result<Option<String>> {
        let path = self.folder.join(key);
        let text = match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.with_context(|| format!("cannot read {}", path.display()))?.trim().to_owned(),
        };
        self.secrets.push(text.clone());
        Ok(Some(text).filter(|text| !text.is_empty()))
    }

    pub fn required(&mut self, key: &str) -> anyhow::Result<String> {
        self.optional(key)?
            .with_context(|| format!("the credentials have no {key}: check that the Secret exists and has that key"))
    }

    /// For what is sent in a header, where the client library would panic over other characters.
    pub fn token(key: &str, value: String) -> anyhow::Result<String> {
        anyhow::ensure!(value.bytes().all(|byte| byte.is_ascii_graphic()), "{key} must be one word of plain ASCII");
        Ok(value)
    }

    /// A service may quote a request in its refusal.
    pub fn hide_in(&self, text: String) -> String {
        let secrets = self.secrets.iter().filter(|secret| secret.len() >= SHORTEST_HIDDEN);
        secrets.fold(text, |text, secret| text.replace(secret, "(hidden)"))
    }
}
