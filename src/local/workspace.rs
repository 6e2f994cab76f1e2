//! The folder that a local store runs in, and the store's identity and secrets.

use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::manifest::Wish;
use crate::failover::launch::{OPERATOR_SECRET, REPLICATION_SECRET};
use crate::server::managed::random_token;

pub struct Workspace {
    pub root: PathBuf,
    /// New for each run, like a store made again over its old volumes.
    pub store_uid: String,
    pub operator_secret: String,
    pub password: Option<String>,
    temporary: bool,
    _lock: File,
}

impl Workspace {
    pub fn create(dir: Option<PathBuf>, wish: &Wish, password: Option<String>) -> anyhow::Result<Workspace> {
        let store_uid = random_token()?;
        let temporary = dir.is_none() && !wish.template.storage;
        let root = match dir {
            Some(dir) => dir,
            None if temporary => std::env::temp_dir().join(format!("replistore-{}-{}", wish.name, &store_uid[..8])),
            None => Path::new(".replistore").join(&wish.name),
        };
        let root = std::path::absolute(root)?;
        make_private(&root)?;
        let lock = File::open(&root).with_context(|| format!("cannot open {}", root.display()))?;
        lock.try_lock().with_context(|| format!("{} is in use by another store", root.display()))?;

        let workspace =
            Workspace { root, store_uid, operator_secret: random_token()?, password, temporary, _lock: lock };
        make_private(&workspace.secrets())?;
        write(&workspace.secrets().join(OPERATOR_SECRET), &workspace.operator_secret)?;
        write(&workspace.secrets().join(REPLICATION_SECRET), &random_token()?)?;
        Ok(workspace)
    }

    /// It is removed at the end, so it has a name that none of the user's folders would.
    pub fn secrets(&self) -> PathBuf {
        self.root.join(".replistore-secrets")
    }

    pub fn data(&self, pod: &str) -> PathBuf {
        self.root.join(pod)
    }

    pub fn log(&self, pod: &str) -> PathBuf {
        self.root.join(format!("{pod}.log"))
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(if self.temporary { self.root.clone() } else { self.secrets() });
    }
}

pub fn make_private(dir: &Path) -> anyhow::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir).with_context(|| format!("cannot make {}", dir.display()))
}

pub fn write(path: &Path, text: &str) -> anyhow::Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
