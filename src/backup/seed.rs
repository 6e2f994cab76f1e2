//! Gives a server that has never run the data to start from.
//!
//! The file is downloaded under another name and checked, then becomes [`SEED_FILE`], with `dump.rdb` a link to it: a
//! server loads the link, replaces it when it saves, and can drop the seed without asking which of the two happened.
//! The mark is written last. With it, a later run changes nothing; without it, only an earlier attempt's files are
//! replaced.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::{Tally, bucket};
use crate::failover::launch::SEED_FILE;
use crate::persistence::{Directory, Folder};
use crate::rdb::{Reader, Record};

const DUMP: &str = "dump.rdb";
const PARTIAL: &str = "replistore-seed.partial";
/// Holds the ID of the store that the folder was seeded for.
const MARK: &str = "replistore-seeded";

#[derive(clap::Args)]
#[group(id = "seed")]
pub struct Options {
    /// The server's data folder
    #[arg(long, value_name = "FOLDER")]
    dir: PathBuf,
    /// Names the store. A folder that was seeded for it is left as it is; one with any other data is an error
    #[arg(long, value_name = "ID")]
    store: String,
    /// The SHA-256 that the file must have
    #[arg(long, value_name = "HEX")]
    sha256: Option<String>,
}

pub async fn plant(options: &Options, from: &bucket::Options) -> anyhow::Result<String> {
    let (dir, url) = (&options.dir, &from.url);
    if fs::read(dir.join(MARK)).is_ok_and(|store| store == options.store.as_bytes()) {
        return Ok(format!("{} was seeded before, and is left as it is", dir.display()));
    }
    if let Some(name) = stranger(dir).with_context(|| format!("cannot read {}", dir.display()))? {
        bail!(
            "the volume already holds data ({name}), which a restore never overwrites: give the store another name, \
             or delete it and its volumes first; to keep that data instead, remove spec.restore"
        );
    }
    let partial = dir.join(PARTIAL);
    // A second copy may not fit.
    [DUMP, SEED_FILE].iter().try_for_each(|name| remove(&dir.join(name)))?;
    let keys = fetch(from, &partial, options.sha256.as_deref()).await.inspect_err(|_| _ = remove(&partial))?;
    install(dir, &options.store).with_context(|| format!("cannot write to {}", dir.display()))?;
    Ok(format!("{keys} keys from {url}"))
}

/// The name of something in the folder that neither a new volume nor an unfinished attempt would have.
fn stranger(dir: &Path) -> std::io::Result<Option<String>> {
    for entry in fs::read_dir(dir)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let is_link = name == DUMP && fs::read_link(dir.join(DUMP)).is_ok_and(|target| target == Path::new(SEED_FILE));
        if !(is_link || name.starts_with('.') || ["lost+found", PARTIAL, SEED_FILE].contains(&name.as_str())) {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

/// Returns the number of keys.
async fn fetch(from: &bucket::Options, path: &Path, sha256: Option<&str>) -> anyhow::Result<u64> {
    let (url, bucket) = (&from.url, from.open()?);
    ensure!(!url.path.as_ref().is_empty(), "{url} is a bucket, not a file");
    let unwritable = || format!("cannot write {}, which needs room for the whole file", path.display());
    let (mut file, mut tally) = (File::create(path).with_context(unwritable)?, Tally::new());
    tracing::info!("downloading {url}");
    let keep = |piece: &[u8]| {
        tally.add(piece);
        file.write_all(piece).with_context(unwritable)
    };
    bucket.read(url, keep).await?;
    file.sync_all().with_context(unwritable)?;
    if let Some(expected) = sha256 {
        let found = tally.sha256();
        ensure!(found.eq_ignore_ascii_case(expected), "{url} has the SHA-256 {found}, not {expected}");
    }
    count_keys(path).with_context(|| format!("{url} cannot be loaded"))
}

fn count_keys(path: &Path) -> anyhow::Result<u64> {
    let mut file = BufReader::with_capacity(256 << 10, File::open(path)?);
    let mut reader = Reader::new(&mut file)?;
    let mut keys = 0;
    while let Some(record) = reader.next_record()? {
        keys += u64::from(matches!(record, Record::Entry { .. }));
    }
    ensure!(file.fill_buf()?.is_empty(), "more follows its snapshot, as in an append-only file, and would be lost");
    Ok(keys)
}

fn install(dir: &Path, store: &str) -> std::io::Result<()> {
    let (folder, partial) = (Directory::open(dir)?, dir.join(PARTIAL));
    fs::rename(&partial, dir.join(SEED_FILE))?;
    std::os::unix::fs::symlink(SEED_FILE, dir.join(DUMP))?;
    folder.sync()?;
    let mut mark = File::create(&partial)?;
    mark.write_all(store.as_bytes())?;
    mark.sync_all()?;
    fs::rename(&partial, dir.join(MARK))?;
    folder.sync()
}

fn remove(path: &Path) -> anyhow::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other.with_context(|| format!("cannot remove {}", path.display())),
    }
}
