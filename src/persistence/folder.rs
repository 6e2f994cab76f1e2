//! The few file operations that persistence needs, behind traits so that tests can cut the power.

use std::fs::{self, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const LOCK_FILE: &str = "replistore-lock";

/// A folder of files. A name that was created, renamed or removed is durable only after [`Folder::sync`].
pub trait Folder: Send + Sync {
    /// For messages.
    fn path(&self, name: &str) -> PathBuf;
    fn list(&self) -> io::Result<Vec<String>>;
    /// Fails if the name is taken.
    fn create(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// A file. Its content and size are durable only after [`File::sync`].
pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<usize>;
    /// Also gives back reserved space.
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Sets disk space aside without changing the size, where the file system can.
    fn reserve(&self, position: u64, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// Reads or writes a shared file in order.
pub struct Cursor {
    file: Arc<dyn File>,
    position: u64,
}

impl Cursor {
    pub fn new(file: Arc<dyn File>, position: u64) -> Cursor {
        Cursor { file, position }
    }
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.position).inspect(|&count| self.position += count as u64)
    }
}

impl Write for Cursor {
    /// Syncs now and then: a large file flushed all at once would stall the log's own syncs.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        const SYNC_EVERY_BYTES: u64 = 16 << 20;
        let before = self.position;
        let count = self.file.write_at(bytes, before)?;
        self.position += count as u64;
        if before / SYNC_EVERY_BYTES != self.position / SYNC_EVERY_BYTES {
            self.file.sync()?;
        }
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Adds the path to an error, which the operating system leaves out.
pub fn at(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// A real folder.
pub struct Directory {
    path: PathBuf,
    handle: fs::File,
    _lock: Option<fs::File>,
}

impl Directory {
    pub fn open(path: &Path) -> io::Result<Directory> {
        Ok(Directory { path: path.to_owned(), handle: fs::File::open(path).map_err(at(path))?, _lock: None })
    }

    /// Opens a folder inside this one, first making it if it is missing.
    pub fn subfolder(&self, name: &str) -> io::Result<Directory> {
        fs::create_dir_all(self.path(name)).map_err(at(&self.path(name)))?;
        // Even if it was there: whoever made it may have been killed before this step.
        self.sync()?;
        Directory::open(&self.path(name))
    }

    /// Keeps other processes from locking the folder for as long as this value lives.
    pub fn lock(self) -> io::Result<Directory> {
        // Over NFS, only the lock on a regular file that is open for writing reaches other machines.
        let path = self.path(LOCK_FILE);
        let file = fs::File::options().append(true).create(true).open(&path).map_err(at(&path))?;
        let error = match file.try_lock() {
            Ok(()) => return Ok(Directory { _lock: Some(file), ..self }),
            Err(TryLockError::WouldBlock) => io::Error::new(io::ErrorKind::ResourceBusy, "in use by another server"),
            Err(TryLockError::Error(error)) => error,
        };
        Err(at(&self.path)(error))
    }

    /// Whether a live process is still writing a file that it created here.
    pub fn is_being_written(&self, name: &str) -> bool {
        fs::File::open(self.path(name)).is_ok_and(|file| file.try_lock_shared().is_err())
    }

    fn open_file(&self, name: &str, create: bool) -> io::Result<fs::File> {
        let path = self.path(name);
        fs::File::options().read(true).write(true).create_new(create).open(&path).map_err(at(&path))
    }
}

impl Folder for Directory {
    fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let entries = fs::read_dir(&self.path).map_err(at(&self.path))?;
        entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let file = self.open_file(name, true)?;
        // Only a hint for `is_being_written`, so a file system without locks is no reason to fail.
        let _ = file.try_lock();
        Ok(Arc::new(file))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(self.open_file(name, false)?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path(from), self.path(to)).map_err(at(&self.path(to)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path(name)).map_err(at(&self.path(name)))
    }

    fn sync(&self) -> io::Result<()> {
        match self.handle.sync_all() {
            // The file system has no such operation, as with SMB, where the server makes each change itself.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            other => other.map_err(at(&self.path)),
        }
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, position)
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<usize> {
        FileExt::write_at(self, bytes, position)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn reserve(&self, position: u64, length: u64) -> io::Result<()> {
        use rustix::io::Errno;
        match rustix::fs::fallocate(self, rustix::fs::FallocateFlags::KEEP_SIZE, position, length) {
            Err(errno @ (Errno::NOSPC | Errno::DQUOT)) => Err(errno.into()),
            // Any other trouble is either lack of support or will show in the next write.
            _ => Ok(()),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_system_that_cannot_sync_folders_is_no_failure() {
        let path = Path::new("/proc/self");
        assert!(fs::File::open(path).unwrap().sync_all().is_err());
        Directory::open(path).unwrap().sync().unwrap();
    }

    #[test]
    fn the_lock_is_on_a_regular_file() {
        let folder = tempfile::tempdir().unwrap();
        let _held = Directory::open(folder.path()).unwrap().lock().unwrap();
        assert!(fs::File::open(folder.path().join(LOCK_FILE)).unwrap().try_lock_shared().is_err());
    }
}
