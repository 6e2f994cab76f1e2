//! Moves snapshots between servers and buckets: the `replistore bucket` commands, which the operator runs in pods.
//!
//! ```text
//!  upload:  server ──PSYNC──▶ checksums ──parts──▶ bucket ──read back──▶ SHA-256 compared
//!  seed:    bucket ──▶ partial file ──SHA-256, every record read──▶ the data folder of a server yet to start
//! ```
//!
//! A file in a bucket is a plain RDB. Each upload has a name of its own, so none ever replaces another, and one that
//! fails is removed.

mod bucket;
mod credentials;
mod seed;
mod source;
mod upload;
mod url;

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use tokio::signal::unix::{SignalKind, signal};

pub use self::upload::Receipt;
pub use self::url::Url;
use crate::resp::number::hex;
use crate::server::tls;

/// Kubernetes keeps no more of a container's last words.
const LONGEST_REPORT: usize = 4096;

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    command: Command,
    /// Also write the result, or the error, to this file
    #[arg(long, global = true, value_name = "FILE")]
    report: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Stream a server's snapshot into a new file in the folder URL, verify it, and describe it in JSON
    Upload {
        #[command(flatten)]
        source: source::Options,
        /// The start of the file's name; the time and a random part follow
        #[arg(long, default_value = "backup")]
        name: String,
        #[command(flatten)]
        bucket: bucket::Options,
    },
    /// Verify the RDB file at URL and put it into an empty data folder, once
    Seed {
        #[command(flatten)]
        seed: seed::Options,
        #[command(flatten)]
        bucket: bucket::Options,
    },
    /// Delete the file at URL, if it exists
    Delete {
        #[command(flatten)]
        bucket: bucket::Options,
    },
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    // The HTTP client looks for it there. This fails only if one is installed already.
    let _ = Arc::unwrap_or_clone(tls::provider()).install_default();
    let outcome = perform(options.command).await;
    if let Some(path) = &options.report {
        let text = outcome.as_ref().map_or_else(|error| format!("{error:#}"), String::clone);
        let written = std::fs::write(path, &text[..text.floor_char_boundary(LONGEST_REPORT)]);
        if outcome.is_ok() {
            written.with_context(|| format!("cannot write {}", path.display()))?;
        }
    }
    Ok(writeln!(std::io::stdout(), "{}", outcome?)?)
}

async fn perform(command: Command) -> anyhow::Result<String> {
    // The first process of a container ignores the signals that it has no handler for.
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stopped = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        anyhow!("it was told to stop before it had finished")
    };
    match command {
        Command::Upload { source, name, bucket } => {
            Ok(serde_json::to_string(&upload::upload(&source, &name, &bucket, stopped).await?)?)
        }
        Command::Seed { seed, bucket } => unless(stopped, seed::plant(&seed, &bucket)).await,
        Command::Delete { bucket } => {
            unless(stopped, bucket.open()?.delete(&bucket.url)).await.map(|()| format!("{} is gone", bucket.url))
        }
    }
}

async fn unless<T>(
    stopped: impl Future<Output = anyhow::Error>,
    work: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    tokio::select! {
        outcome = work => outcome,
        error = stopped => Err(error),
    }
}

/// The size and SHA-256 of the bytes that have passed.
struct Tally {
    bytes: u64,
    digest: ring::digest::Context,
}

impl Tally {
    fn new() -> Self {
        Self { bytes: 0, digest: ring::digest::Context::new(&ring::digest::SHA256) }
    }

    fn add(&mut self, bytes: &[u8]) {
        const STEP: u64 = 1 << 30;
        let before = self.bytes;
        self.bytes += bytes.len() as u64;
        self.digest.update(bytes);
        if self.bytes / STEP > before / STEP {
            tracing::info!("{} GiB so far", self.bytes / STEP);
        }
    }

    fn sha256(&self) -> String {
        hex(self.digest.clone().finish().as_ref())
    }
}
