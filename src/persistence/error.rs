//! Why stored data cannot be loaded.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    /// The files are not what was written. Only this is a reason to set them aside.
    #[error("{} is damaged at byte {position}: {reason}", path.display())]
    Damaged { path: PathBuf, position: u64, reason: String },
    #[error("{} has format version {version}, which needs a newer Replistore", path.display())]
    TooNew { path: PathBuf, version: u32 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl LoadError {
    pub fn damaged(path: impl Into<PathBuf>, position: u64, reason: impl ToString) -> LoadError {
        LoadError::Damaged { path: path.into(), position, reason: reason.to_string() }
    }
}
