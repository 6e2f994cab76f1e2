//! `WAIT` and `WAITAOF`.

use crate::commands::{Outcome, integer, timeout_in_millis};
use crate::server::clients::ReplyMode;
use crate::server::run::{Wait, WaitingFor};
use crate::server::{ClientKey, Server};

impl Server {
    /// `local` is `WAITAOF`'s first argument.
    pub(super) fn wait(&mut self, key: ClientKey, local: Option<&[u8]>, replicas: &[u8], timeout: &[u8]) -> Outcome {
        if !self.replication.is_primary() {
            let name = if local.is_some() { "WAITAOF" } else { "WAIT" };
            let why = "Writes to a replica are local and are not propagated.";
            return Err(format!("ERR {name} cannot be used with replica instances. {why}").into());
        }
        let fsyncs = match local.map(integer).transpose()? {
            Some(1) if !self.config.appendonly => {
                return Err("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.".into());
            }
            Some(..=-1 | 2..) => return Err("ERR value is out of range, value must between 0 and 1".into()),
            fsyncs => fsyncs.map(|count| count as usize),
        };
        let (replicas, timeout) = (integer(replicas)?.max(0) as usize, timeout_in_millis(timeout)?);
        let offset = self.clients[key].write_offset;
        if !self.context.may_block || self.is_wait_over(offset, replicas, fsyncs) {
            self.answer_wait(key, offset, fsyncs.is_some());
            return Ok(());
        }
        let deadline = self.deadline_after(timeout);
        let is_silent = self.clients[key].reply_mode != ReplyMode::On;
        self.start_waiting(
            key,
            Wait { reason: WaitingFor::Replicas { offset, replicas, fsyncs, is_silent }, deadline },
        );
        if replicas > 0 {
            self.replication.want_acknowledgements();
        }
        if fsyncs.is_some() {
            self.disk.sync_soon();
        }
        Ok(())
    }

    /// Whether the own disk holds `offset`, and how many replicas do, in memory or on disk.
    fn copies_of(&self, offset: u64, on_disk: bool) -> (bool, usize) {
        let online = self.replication.replicas.iter().filter(|replica| replica.is_online() && self.counts(replica));
        let reached = online.map(|replica| if on_disk { replica.fsynced } else { replica.acknowledged.unwrap_or(0) });
        (self.disk.synced_offset() >= Some(offset), reached.filter(|&reached| reached >= offset).count())
    }

    fn is_wait_over(&self, offset: u64, replicas: usize, fsyncs: Option<usize>) -> bool {
        let (is_local, copies) = self.copies_of(offset, fsyncs.is_some());
        copies >= replicas && usize::from(is_local) >= fsyncs.unwrap_or(0)
    }

    pub fn answer_wait(&mut self, key: ClientKey, offset: u64, on_disk: bool) {
        let (is_local, copies) = self.copies_of(offset, on_disk);
        let out = &mut self.clients[key].out;
        if on_disk {
            out.array(2);
            out.flag(is_local);
        }
        out.integer(copies);
    }

    pub fn finish_waits(&mut self) {
        let is_over = |key: &ClientKey| match self.clients[*key].wait.as_ref().map(|wait| &wait.reason) {
            Some(&WaitingFor::Replicas { offset, replicas, fsyncs, .. }) => self.is_wait_over(offset, replicas, fsyncs),
            _ => false,
        };
        for key in self.blocking.for_replicas.iter().copied().filter(is_over).collect::<Vec<_>>() {
            self.unblock(key, None);
        }
    }
}
