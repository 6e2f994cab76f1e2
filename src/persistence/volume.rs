//! Who holds a data folder, and whether the machine has been up since it was last written.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::draft::{Draft, unpredictable};
use super::folder::{Directory, Folder, at};

const ID_FILE: &str = "replistore-volume";

/// Sole use of a data folder. Holding it proves that every earlier holder has ended.
pub struct Volume {
    id: String,
    _lock: Arc<Directory>,
}

impl Volume {
    /// Locks the folder, and gives it an identity if it has none.
    pub fn claim(path: &Path) -> io::Result<Volume> {
        let folder = Arc::new(Directory::open(path)?.lock()?);
        let stored = match std::fs::read(folder.path(ID_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            other => other.map_err(at(&folder.path(ID_FILE)))?,
        };
        let mut id = String::from_utf8_lossy(&stored).trim().to_owned();
        // A damaged identity becomes a new one, which is safe: a stranger vouches for nobody.
        if id.len() != 32 || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            id = format!("{:016x}{:016x}", unpredictable(), unpredictable());
            Draft::holding(folder.clone(), format!("{id}\n").as_bytes())?.publish(ID_FILE)?;
        }
        Ok(Volume { id, _lock: folder })
    }

    pub fn id(&self) -> &str {
        &self.id
    }
}

/// Names this run of the kernel, and so its page cache. `None` where the system does not tell.
pub fn boot_id() -> Option<String> {
    let id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(id.trim().to_owned()).filter(|id| !id.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_volume_has_one_holder_and_keeps_its_identity() {
        let (first, second) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let held = Volume::claim(first.path()).unwrap();
        let id = held.id().to_owned();
        let refusal = Volume::claim(first.path()).err().unwrap();
        assert!(refusal.to_string().contains("in use by another server"), "{refusal}");
        drop(held);
        assert_eq!(Volume::claim(first.path()).unwrap().id(), id);
        assert_ne!(Volume::claim(second.path()).unwrap().id(), id);
    }
}
