//! A disk in memory that can fill up, fail, and lose what was not synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use crate::persistence::folder::{File, Folder};

/// Unsynced data survives a power cut in blocks of this size, each by its own luck.
const BLOCK_BYTES: usize = 64;

#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    files: Vec<Content>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    /// Each is atomic, and survives a power cut or not regardless of the others.
    unsynced_changes: Vec<Change>,
    /// The process dies after this many more changes: all later ones fail.
    pub steps_left: Option<u32>,
    pub is_full: bool,
    pub fails_next_sync: bool,
}

struct Change {
    removed: Option<String>,
    added: Option<(String, usize)>,
}

#[derive(Default)]
struct Content {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// As on Linux, what a failed sync left out stays in the cache, and reaches the disk only if it is written again.
    dropped: BTreeSet<usize>,
    reserved_until: usize,
}

impl Content {
    /// What a sync would leave on the disk.
    fn flushed(&self) -> Vec<u8> {
        let mut bytes = self.cached.clone();
        self.dropped.range(..self.cached.len()).for_each(|&at| bytes[at] = self.durable.get(at).copied().unwrap_or(0));
        bytes
    }
}

struct Handle(Disk, usize);

impl Change {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        if let Some(name) = &self.removed {
            names.remove(name);
        }
        names.extend(self.added.clone());
    }
}

impl State {
    pub fn is_dead(&self) -> bool {
        self.steps_left == Some(0)
    }

    fn step(&mut self) -> io::Result<()> {
        self.steps_left = self.steps_left.map(|steps| steps.saturating_sub(1));
        if self.is_dead() { Err(io::Error::other("killed")) } else { Ok(()) }
    }

    fn change(&mut self, removed: Option<&str>, added: Option<(&str, usize)>) -> io::Result<()> {
        self.step()?;
        let change = Change { removed: removed.map(Into::into), added: added.map(|(name, file)| (name.into(), file)) };
        change.apply(&mut self.names);
        self.unsynced_changes.push(change);
        Ok(())
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }

    pub fn content(&mut self, name: &str) -> &mut Vec<u8> {
        &mut self.files[self.names[name]].cached
    }

    pub fn cut_power(&mut self, luck: &mut Rng) {
        for change in self.unsynced_changes.drain(..).filter(|_| luck.bool()) {
            change.apply(&mut self.durable_names);
        }
        self.names = self.durable_names.clone();
        for file in &mut self.files {
            file.cached = file.flushed();
            file.dropped.clear();
            let Content { cached, durable, .. } = file;
            let (short, long) = (cached.len().min(durable.len()), cached.len().max(durable.len()));
            durable.resize([short, long, luck.usize(short..=long)][luck.usize(..3)], 0);
            for (stored, block) in durable.chunks_mut(BLOCK_BYTES).zip(cached.chunks(BLOCK_BYTES)) {
                let length = if luck.u8(..4) == 0 { 0 } else { stored.len().min(block.len()) };
                stored[..length].copy_from_slice(&block[..length]);
            }
            cached.clone_from(durable);
        }
    }
}

impl Disk {
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }
}

impl Folder for Disk {
    fn path(&self, name: &str) -> PathBuf {
        name.into()
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state().names.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let mut state = self.state();
        assert!(state.find(name).is_err(), "{name} is taken");
        let file = state.files.len();
        state.files.push(Content::default());
        state.change(None, Some((name, file)))?;
        Ok(Arc::new(Handle(self.clone(), file)))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(Handle(self.clone(), self.state().find(name)?)))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.state();
        let file = state.find(from)?;
        state.change(Some(from), Some((to, file)))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.state();
        state.find(name)?;
        state.change(Some(name), None)
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.state();
        state.step()?;
        state.durable_names = state.names.clone();
        state.unsynced_changes.clear();
        Ok(())
    }
}

impl File for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.state().files[self.1].cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], position: u64) -> io::Result<usize> {
        io::Read::read(&mut self.0.state().files[self.1].cached.get(position as usize..).unwrap_or_default(), buffer)
    }

    /// Takes only a part of a long write, so that a kill can land inside it.
    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<usize> {
        let mut state = self.0.state();
        state.step()?;
        let is_full = state.is_full;
        let file = &mut state.files[self.1];
        let (position, size) = (position as usize, file.cached.len());
        let room = if is_full { file.reserved_until.max(size) - position } else { usize::MAX };
        let count = bytes.len().min(room).min(100.max(bytes.len() / 2));
        let (again, new) = bytes[..count].split_at(count.min(size - position));
        assert!(file.cached[position..].starts_with(again), "no byte of a file ever changes");
        file.cached.extend(new);
        file.dropped.retain(|at| !(position..position + count).contains(at));
        if count == 0 { Err(io::ErrorKind::StorageFull.into()) } else { Ok(count) }
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let mut state = self.0.state();
        state.step()?;
        state.files[self.1].cached.truncate(size as usize);
        state.files[self.1].reserved_until = 0;
        Ok(())
    }

    fn reserve(&self, position: u64, length: u64) -> io::Result<()> {
        let mut state = self.0.state();
        if state.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        state.files[self.1].reserved_until = (position + length) as usize;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.state();
        state.step()?;
        let fails = std::mem::take(&mut state.fails_next_sync);
        let file = &mut state.files[self.1];
        if fails {
            file.dropped.extend((0..file.cached.len()).filter(|&at| file.durable.get(at) != file.cached.get(at)));
            return Err(io::Error::other("input/output error"));
        }
        file.durable = file.flushed();
        Ok(())
    }
}
