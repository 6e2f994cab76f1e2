//! A running disk log: what may be acknowledged, what to sync next, and changing the base.

use std::io;
use std::sync::Arc;

use super::chain::Chain;
use super::draft::Draft;
use super::job::{Commit, Job, Outcome, Sweep};
use super::log_folder::LogFolder;
use super::manifest::Base;
use super::record::Context;
use super::segment::{Segment, StreamReader};

/// Segments behind the base that are kept for slow replicas: this much, or twice the base if that is more.
const MIN_RETAINED_BYTES: u64 = 256 << 20;

/// One chain of segments and its base. It reads no clock and starts no thread: the caller runs its [`Job`]s.
pub struct DiskLog {
    home: Arc<LogFolder>,
    chain: Chain,
    /// What the manifest says, once it names this chain. Until then a restart finds the data from before.
    base: Option<Base>,
    /// Whether the manifest may name this chain, even if writing it seemed to fail.
    may_be_named: bool,
    next_base: Option<Commit>,
    is_job_running: bool,
    /// The newest segment whose name is durable. Older ones are complete and synced.
    synced_segment: Option<u64>,
    /// A sync is due until this batch is durable.
    due_batch: u64,
    /// Until this batch is durable, the context on disk promises more than the current one, and still binds us.
    binding_batch: u64,
    is_sweep_due: bool,
}

impl DiskLog {
    pub(super) fn new(home: Arc<LogFolder>, mut chain: Chain, base: Option<Base>, context: Context) -> DiskLog {
        chain.append(Some(context), []);
        DiskLog {
            home,
            base,
            may_be_named: base.is_some(),
            next_base: None,
            is_job_running: false,
            synced_segment: base.map(|_| chain.last().id.index),
            due_batch: 1,
            binding_batch: 1,
            is_sweep_due: false,
            chain,
        }
    }

    /// Writes the stream bytes that follow [`DiskLog::offset`], ending on a whole command or transaction, together
    /// with a change of context. What the disk does not take is kept and shows in [`DiskLog::trouble`].
    pub fn append<'a>(&mut self, context: Option<Context>, stream: impl IntoIterator<Item = &'a [u8]>) {
        let context = context.filter(|context| *context != self.chain.context);
        if let Some(context) = &context {
            self.due_batch = self.chain.appended.batch + 1;
            if self.chain.context.syncs_always && !context.syncs_always {
                self.binding_batch = self.due_batch;
            }
        }
        self.chain.append(context, stream);
        if self.chain.is_segment_full() {
            self.rotate();
        }
    }

    /// Starts a new segment, so that a base taken now frees all the earlier ones.
    pub fn rotate(&mut self) {
        if self.chain.rotate() {
            self.sync_soon();
        }
    }

    /// Has the next job sync all that has been appended.
    pub fn sync_soon(&mut self) {
        self.due_batch = self.chain.appended.batch;
    }

    /// Tries a full or failing disk again.
    pub fn retry(&mut self) {
        self.chain.retry();
    }

    pub fn offset(&self) -> u64 {
        self.chain.appended.offset
    }

    pub fn has_base(&self) -> bool {
        self.base.is_some()
    }

    /// The offset up to which a restart after a power cut finds the stream.
    pub fn synced_offset(&self) -> u64 {
        self.base.map_or(0, |_| self.chain.synced.offset)
    }

    /// The offset up to which the context's promise is kept, and so the most that may be acknowledged.
    pub fn safe_offset(&self) -> u64 {
        let must_sync = self.chain.context.syncs_always || self.chain.synced.batch < self.binding_batch;
        if must_sync || !self.has_base() { self.synced_offset() } else { self.chain.written.offset }
    }

    /// Why no more writes should be taken.
    pub fn trouble(&self) -> Option<&str> {
        self.chain.breakage.as_deref().or(self.chain.stall.as_deref())
    }

    /// Whether the trouble is for good, so that a new log must take over.
    pub fn is_broken(&self) -> bool {
        self.chain.breakage.is_some()
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.chain.unwritten_bytes()
    }

    pub fn base_bytes(&self) -> u64 {
        self.base.map_or(0, |base| base.size)
    }

    /// How much of the stream a restart would apply to the base.
    pub fn stream_bytes(&self) -> u64 {
        self.base.map_or(0, |base| self.offset() - base.offset)
    }

    /// The size of all that a restart would read.
    pub fn total_bytes(&self) -> u64 {
        self.base_bytes() + self.chain.segments[self.retained()..].iter().map(|segment| segment.size).sum::<u64>()
    }

    /// How many of the oldest segments only replicas could still want.
    fn retained(&self) -> usize {
        let first_needed = self.base.map_or(0, |base| base.segment.index);
        self.chain.segments.partition_point(|segment| segment.id.index < first_needed)
    }

    /// Whether [`DiskLog::reader`] can start at `offset`.
    pub fn holds(&self, offset: u64) -> bool {
        !self.is_broken() && (self.chain.segments[0].start..=self.chain.written.offset).contains(&offset)
    }

    /// The stream after `offset`, as far as it has been written.
    pub fn reader(&self, offset: u64) -> Option<StreamReader> {
        StreamReader::new(&self.chain.segments, offset, self.chain.written.offset).filter(|_| self.holds(offset))
    }

    /// Has the next job make `snapshot`, taken at `offset`, the base.
    pub fn offer_base(&mut self, snapshot: Draft, offset: u64, redis_aof_bytes: u64) -> io::Result<()> {
        // Only the last segment can still be waiting for the context that opens it.
        let usable = self.chain.segments.len() - usize::from(self.chain.unwritten_bytes() > 0);
        let segments = &self.chain.segments[self.retained().min(usable)..usable];
        let segment = segments.iter().rfind(|segment| segment.start <= offset).filter(|_| self.holds(offset));
        let Some(segment) = segment else {
            return Err(io::Error::other(self.trouble().unwrap_or("the log does not hold the snapshot's offset")));
        };
        let base = Base { number: self.home.next_number(), offset, size: snapshot.size()?, segment: segment.id };
        self.next_base = Some(Commit { snapshot, base, redis_aof_bytes });
        Ok(())
    }

    pub fn is_job_running(&self) -> bool {
        self.is_job_running
    }

    /// The work that is due, unless the last job has not been finished yet. All that is written while one job runs
    /// shares the next one's sync.
    pub fn next_job(&mut self) -> Option<Job> {
        let Chain { synced, written, context, segments, .. } = &self.chain;
        let is_due = synced != written && (context.syncs_always || synced.batch < self.due_batch) && !self.is_broken();
        if self.is_job_running || !(is_due || self.next_base.is_some()) {
            return None;
        }
        let unsynced = segments.iter().filter(|segment| Some(segment.id.index) >= self.synced_segment);
        self.is_job_running = true;
        self.may_be_named |= self.next_base.is_some();
        Some(Job {
            folder: self.home.folder(),
            files: unsynced.map(|segment| (segment.file.clone(), segment.path.clone())).collect(),
            sync_folder: self.synced_segment != Some(self.chain.last().id.index),
            last: self.chain.last().id,
            point: *written,
            commit: self.next_base.take(),
        })
    }

    /// Takes note of a job's outcome, and returns that of the base it was to commit, if any.
    pub fn finish(&mut self, outcome: Outcome) -> Option<io::Result<()>> {
        if outcome.last.chain != self.chain.last().id.chain {
            return None;
        }
        self.is_job_running = false;
        match outcome.synced {
            Ok(point) => (self.chain.synced, self.synced_segment) = (point, Some(outcome.last.index)),
            // The kernel may have dropped the pages, and a second sync would report success all the same.
            Err(error) => {
                self.chain.breakage = Some(error.to_string());
                if self.next_base.take().is_some() {
                    return Some(Err(error));
                }
            }
        }
        Some(outcome.committed?.map(|base| (self.base, self.is_sweep_due) = (Some(base), true)))
    }

    /// Lets go of what the base has replaced, except for the stream after `keep_from` while there is room for it.
    pub fn sweep(&mut self, keep_from: Option<u64>) -> Option<Sweep> {
        let base = self.base?;
        let allowance = if self.trouble().is_some() { 0 } else { MIN_RETAINED_BYTES.max(2 * base.size) };
        let (segments, retained) = (&self.chain.segments, self.retained());
        let wanted = keep_from.map_or(retained, |offset| {
            segments.iter().rposition(|segment| segment.start <= offset).map_or(retained, |first| first.min(retained))
        });
        let fits = segments[wanted..retained].iter().map(|segment| segment.size).sum::<u64>() <= allowance;
        let dropped: Vec<Segment> = self.chain.segments.drain(..if fits { wanted } else { retained }).collect();
        (std::mem::take(&mut self.is_sweep_due) || !dropped.is_empty()).then(|| Sweep {
            folder: self.home.folder(),
            base: base.number,
            first_kept: self.chain.segments[0].id,
            _dropped: dropped,
        })
    }

    /// Syncs everything on this thread. No job may be running.
    pub fn sync_now(&mut self) -> io::Result<()> {
        assert!(!self.is_job_running);
        self.retry();
        self.sync_soon();
        let committed = self.next_job().and_then(|job| self.finish(job.run()));
        if self.is_broken() || self.chain.synced != self.chain.appended {
            return Err(io::Error::other(self.trouble().unwrap_or("the log is not synced")));
        }
        committed.filter(|_| !self.has_base()).unwrap_or(Ok(()))
    }

    /// Syncs everything and records that nothing is missing. No job may be running, and nothing may follow.
    pub fn close(&mut self) -> io::Result<()> {
        self.sync_now()?;
        self.chain.append(Some(Context { closed: true, ..self.chain.context.clone() }), []);
        self.chain.release_reserve();
        // The data is safe by now. Without the mark, the next start is merely less sure of that.
        let _ = self.sync_now();
        Ok(())
    }

    /// Ends the log, and removes its segments if no restart could use them.
    pub fn abandon(self) {
        if !self.may_be_named {
            for segment in &self.chain.segments {
                // If this fails, the next sweep or start removes it.
                let _ = self.home.folder().remove(&segment.id.name());
            }
        }
    }
}
