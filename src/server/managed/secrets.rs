//! The store's own credentials, which the application never holds.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use ring::rand::{SecureRandom, SystemRandom};

use crate::resp::number::hex;

/// A folder with one file per secret. Each is read at every use, so a changed Secret needs no restart.
#[derive(Clone)]
pub struct Secrets(pub PathBuf);

impl Secrets {
    pub fn read(&self, name: &str) -> anyhow::Result<String> {
        read_secret(&self.0.join(name))
    }
}

pub fn read_secret(path: &Path) -> anyhow::Result<String> {
    let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    let secret = text.trim_end_matches(['\r', '\n']);
    ensure!(!secret.is_empty(), "{} is empty", path.display());
    Ok(secret.to_owned())
}

/// Compares digests, so that the time taken says nothing about the secret.
pub fn matches(given: &[u8], secret: &str) -> bool {
    let digest = |bytes| ring::digest::digest(&ring::digest::SHA256, bytes);
    digest(given).as_ref() == digest(secret.as_bytes()).as_ref()
}

/// 128 unpredictable bits, in hex.
pub fn random_token() -> anyhow::Result<String> {
    let mut bytes = [0; 16];
    SystemRandom::new().fill(&mut bytes).map_err(|_| anyhow!("the system gives no random numbers"))?;
    Ok(hex(&bytes))
}
