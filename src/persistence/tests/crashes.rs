//! Random work on a log, ended at a random file operation by a kill or a power cut, over and over on the same disk.
//!
//! The model's "data" is the stream itself, so a snapshot is a copy of it and recovery must give back a prefix.

use std::io::{self, Read, Write};
use std::sync::Arc;

use fastrand::Rng;

use super::disk::Disk;
use super::{SMALL, load};
use crate::persistence::job::Sweep;
use crate::persistence::{Context, DiskLog, Draft, Job, LogFolder, Outcome};

/// The data and its label after a batch.
#[derive(Clone, Debug, Default, PartialEq)]
struct Version {
    data: Vec<u8>,
    label: Vec<u8>,
}

/// What outlives the server: the disk, and what its clients were told.
struct World {
    disk: Disk,
    luck: Rng,
    boot: u32,
    versions: Vec<Version>,
    /// The first version of the running chain.
    chain_start: usize,
    /// Indexes into `versions`.
    acknowledged: usize,
    synced: usize,
    tally: Tally,
}

#[derive(Debug, Default)]
struct Tally {
    tears: u32,
    losses: u32,
    whole_after_power_cut: u32,
    bases: u32,
    breakages: u32,
}

struct Process {
    home: Arc<LogFolder>,
    log: DiskLog,
    context: Context,
    snapshot: Option<(Draft, u64)>,
    jobs: Vec<Job>,
    outcomes: Vec<Outcome>,
    sweeps: Vec<Sweep>,
}

impl World {
    fn now(&self) -> &Version {
        self.versions.last().unwrap()
    }

    fn start(&mut self, was_power_cut: bool) -> io::Result<Process> {
        let boot_id = Some(self.boot.to_string());
        let mut context = Context { boot_id, intact: true, syncs_always: self.luck.bool(), ..Context::default() };
        let home = LogFolder::new(Arc::new(self.disk.clone()), SMALL)?;
        let stored = home.manifest().unwrap().base.map(|base| home.inspect(base, context.boot_id.as_deref()).unwrap());
        let found = stored.as_ref().map(|stored| Version { data: load(stored), label: stored.context().label.clone() });
        let found = found.unwrap_or_default();
        let index = self.versions.iter().rposition(|version| *version == found).expect("a version that once was");
        assert!(index >= self.synced, "synced data is lost");
        let is_whole = stored.as_ref().is_some_and(|stored| stored.is_whole());
        assert!(index >= self.acknowledged || !is_whole, "acknowledged data is lost, yet the log claims to be whole");
        assert!(index >= self.acknowledged || was_power_cut, "a kill lost acknowledged data");
        self.tally.tears += u32::from(stored.as_ref().is_some_and(|stored| stored.tear().is_some()));
        self.tally.losses += u32::from(index < self.acknowledged);
        self.tally.whole_after_power_cut += u32::from(is_whole && was_power_cut);

        context.label = found.label;
        let (log, snapshot) = match stored {
            Some(stored) => (stored.resume(context.clone())?, None),
            None => (home.start(0, context.clone())?, Some((home.draft()?, 0))),
        };
        self.versions.truncate(index + 1);
        (self.chain_start, self.acknowledged) = (index, self.acknowledged.min(index));
        Ok(Process { home, log, context, snapshot, jobs: Vec::new(), outcomes: Vec::new(), sweeps: Vec::new() })
    }

    fn bytes(&mut self, most: usize) -> Vec<u8> {
        (0..self.luck.usize(1..most)).map(|_| self.luck.u8(..)).collect()
    }

    fn snapshot(&self, process: &Process) -> io::Result<(Draft, u64)> {
        let draft = process.home.draft()?;
        draft.writer().write_all(&self.now().data)?;
        Ok((draft, self.now().data.len() as u64))
    }

    /// Starts a new chain, as after a full sync or a breakage.
    fn replace(&mut self, process: &mut Process, data: Vec<u8>) -> io::Result<()> {
        let log = process.home.start(data.len() as u64, process.context.clone())?;
        std::mem::replace(&mut process.log, log).abandon();
        self.chain_start = self.versions.len();
        self.versions.push(Version { data, label: process.context.label.clone() });
        process.snapshot = None;
        Ok(())
    }

    fn step(&mut self, process: &mut Process) -> io::Result<()> {
        match self.luck.u8(..100) {
            0..35 => {
                let (first, second) = (self.bytes(120), self.bytes(20));
                match self.luck.u8(..10) {
                    0 => process.context.label = self.bytes(8),
                    1 => process.context.syncs_always ^= true,
                    _ => {}
                }
                process.log.append(Some(process.context.clone()), [&first[..], &second[..]]);
                let data = [self.now().data.clone(), first, second].concat();
                self.versions.push(Version { data, label: process.context.label.clone() });
            }
            35..60 if !process.jobs.is_empty() => process.outcomes.push(process.jobs.remove(0).run()),
            35..72 if !process.outcomes.is_empty() => {
                self.tally.bases += u32::from(matches!(process.log.finish(process.outcomes.remove(0)), Some(Ok(()))));
            }
            35..80 => match process.snapshot.take() {
                Some((draft, offset)) => process.log.offer_base(draft, offset, 0)?,
                None if !process.log.has_base() || self.luck.u8(..4) == 0 => {
                    if self.luck.bool() {
                        process.log.rotate();
                    }
                    process.snapshot = Some(self.snapshot(process)?);
                }
                None => process.log.sync_soon(),
            },
            80..85 => process.sweeps.extend(process.log.sweep(self.luck.bool().then(|| self.luck.u64(..3000)))),
            85..89 if !process.sweeps.is_empty() => {
                process.sweeps.swap_remove(self.luck.usize(..process.sweeps.len())).run()?;
            }
            89 => {
                let data = self.bytes(500);
                self.replace(process, data)?;
            }
            90..93 => self.disk.state().is_full = self.luck.u8(..3) == 0,
            93 => self.disk.state().fails_next_sync = self.luck.u8(..3) == 0,
            94..97 => {
                let offset = self.luck.usize(..=self.now().data.len());
                if let Some(mut reader) = process.log.reader(offset as u64) {
                    let mut read = Vec::new();
                    reader.read_to_end(&mut read).unwrap();
                    assert!(self.now().data[offset..].starts_with(&read));
                    assert!((offset + read.len()) as u64 >= process.log.safe_offset());
                }
            }
            _ if process.log.is_broken() => {
                self.tally.breakages += 1;
                self.replace(process, self.now().data.clone())?;
            }
            _ => process.log.retry(),
        }
        Ok(())
    }

    fn run(&mut self, mut process: Process) {
        for _ in 0..200 {
            // Errors are the disk's, and the server lives on through them.
            let _ = self.step(&mut process);
            process.jobs.extend(process.log.next_job());
            if self.disk.state().is_dead() {
                return;
            }
            let reached = |offset: u64| {
                let covered = |version: &Version| offset > 0 && version.data.len() as u64 <= offset;
                self.versions[self.chain_start..].iter().rposition(covered).map_or(0, |index| index + self.chain_start)
            };
            self.acknowledged = self.acknowledged.max(reached(process.log.safe_offset()));
            self.synced = self.synced.max(reached(process.log.synced_offset()));
        }
        for outcome in process.outcomes.drain(..).chain(process.jobs.drain(..).map(Job::run)) {
            process.log.finish(outcome);
        }
        if process.log.close().is_ok() && process.log.has_base() {
            (self.acknowledged, self.synced) = (self.versions.len() - 1, self.versions.len() - 1);
        }
    }
}

#[test]
fn no_crash_loses_what_was_promised() {
    let mut tally = Tally::default();
    for seed in 0..400 {
        println!("seed {seed}");
        let (disk, luck, versions) = (Disk::default(), Rng::with_seed(seed), vec![Version::default()]);
        let mut world = World { disk, luck, boot: 0, versions, chain_start: 0, acknowledged: 0, synced: 0, tally };
        let mut was_power_cut = false;
        for _ in 0..8 {
            let most_steps = if world.luck.u8(..4) == 0 { 15 } else { 500 };
            world.disk.state().steps_left = Some(world.luck.u32(1..most_steps));
            if let Ok(process) = world.start(was_power_cut) {
                was_power_cut = false;
                world.run(process);
            }
            if world.luck.bool() {
                world.disk.state().cut_power(&mut world.luck);
                (world.boot, was_power_cut) = (world.boot + 1, true);
            }
        }
        tally = world.tally;
    }
    let Tally { tears, losses, whole_after_power_cut, bases, breakages } = tally;
    let cases = [tears, losses, whole_after_power_cut, bases, breakages];
    assert!(cases.iter().all(|count| *count >= 20), "some case was hardly reached: {tally:?}");
}
