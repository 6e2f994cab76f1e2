//! Files that appear under their name whole or not at all.

use std::fs;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use super::folder::{Cursor, Directory, File, Folder, at};

const PREFIX: &str = "replistore-draft-";

/// A file being written under a temporary name. Dropping it unpublished removes it.
pub struct Draft {
    folder: Arc<dyn Folder>,
    file: Arc<dyn File>,
    name: String,
    published: bool,
}

/// A number that clients cannot predict, unlike those of the generator that they can sample through commands.
pub(super) fn unpredictable() -> u64 {
    RandomState::new().hash_one(())
}

impl Draft {
    pub fn new(folder: Arc<dyn Folder>) -> io::Result<Draft> {
        let name = format!("{PREFIX}{:016x}", unpredictable());
        Ok(Draft { file: folder.create(&name)?, folder, name, published: false })
    }

    /// A draft that holds `content`, synced.
    pub(super) fn holding(folder: Arc<dyn Folder>, content: &[u8]) -> io::Result<Draft> {
        let draft = Draft::new(folder)?;
        draft.writer().write_all(content).map_err(at(&draft.folder.path(&draft.name)))?;
        draft.sync()?;
        Ok(draft)
    }

    /// Writes from the start of the file, unbuffered.
    pub fn writer(&self) -> Cursor {
        Cursor::new(self.file.clone(), 0)
    }

    pub fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync().map_err(at(&self.folder.path(&self.name)))
    }

    /// Durably replaces the file called `name`.
    pub fn publish(mut self, name: &str) -> io::Result<()> {
        self.sync()?;
        self.folder.rename(&self.name, name)?;
        self.published = true;
        self.folder.sync()
    }

    pub(super) fn is_draft(name: &str) -> bool {
        name.starts_with(PREFIX)
    }

    /// Removes what killed servers left unfinished, in a folder that live ones may share.
    pub fn remove_abandoned(folder: &Directory) -> io::Result<()> {
        let names = folder.list()?;
        let mut abandoned = names.iter().filter(|name| Draft::is_draft(name) && !folder.is_being_written(name));
        abandoned.try_for_each(|name| folder.remove(name))
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.published {
            // If this fails, the next start removes it.
            let _ = self.folder.remove(&self.name);
        }
    }
}

/// Replaces the content of a file that people also edit, so that a crash leaves either the old or the new.
/// Unlike a [`Draft`], it keeps the file's mode and any link to it.
pub fn replace_file(path: &Path, content: &[u8]) -> io::Result<()> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let temporary = path.with_added_extension(format!("{:016x}.tmp", unpredictable()));
    let mut file = fs::File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
    let mut replace = || {
        if let Ok(old) = path.metadata() {
            file.set_permissions(old.permissions())?;
        }
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&temporary, &path)
    };
    replace().inspect_err(|_| drop(fs::remove_file(&temporary)))?;
    path.parent().map_or(Ok(()), |folder| Directory::open(folder)?.sync())
}
