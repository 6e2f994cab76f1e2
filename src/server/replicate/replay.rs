//! Applying a stream, from a primary or from the disk log.
//!
//! The commands run as they are, with no gate and no expiry. A transaction is applied only once all of it is here, and
//! the offset moves over exactly the bytes that were applied.

use crate::commands::row::{Run, WRITE};
use crate::commands::{Area, Error, ExpiryMode, TABLE, is, lossy};
use crate::resp::{Limits, Parsed, Parser};
use crate::server::net::Batch;
use crate::server::{ClientKey, Server};
use crate::store::Database;

#[derive(Default)]
pub struct Replay {
    /// For the unfinished request at the start of the input, or at `searched`.
    parser: Parser,
    /// The input starts with `MULTI`, and has no `EXEC` in this many bytes.
    searched: Option<usize>,
}

impl Replay {
    /// The length of the transaction that `input` starts with, if all of it is there.
    fn transaction_length(&mut self, input: &[u8]) -> Result<Option<usize>, String> {
        let (searched, mut args) = (self.searched.get_or_insert(0), Vec::new());
        loop {
            args.clear();
            match self
                .parser
                .parse(&input[*searched..], Limits::TRUSTED, &mut args)
                .map_err(|error| error.to_string())?
            {
                Parsed::Incomplete => return Ok(None),
                Parsed::Array(length) | Parsed::Inline(length, _) => *searched += length,
            }
            if matches!(args[..], [name] if is(name, "exec")) {
                return Ok(self.searched.take());
            }
        }
    }
}

impl Server {
    /// Applies the whole units at the start of `input` and returns their length. The rest must be offered again.
    /// After an error the data matches no offset.
    pub fn replay(&mut self, input: &[u8]) -> Result<usize, String> {
        self.read_clock();
        let (outer, dirty) = (self.current.replace(ClientKey::REPLAY), self.context.dirty);
        self.begin_unit();
        (self.context.expiry, self.context.may_block, self.context.no_touch) = (ExpiryMode::Ignore, false, false);
        self.clients[ClientKey::REPLAY].db = self.replication.stream_db;
        let mut used = 0;
        let result = self.replay_units(input, &mut used);
        self.replication.log.append(&input[..used]);
        self.replication.stream_db = self.clients[ClientKey::REPLAY].db;
        if self.context.dirty != dirty {
            self.replication.last_write = self.replication.offset();
        }
        self.context.effects.clear();
        self.context.expiry = ExpiryMode::Hide;
        self.current = outer;
        result.map(|()| used).map_err(|error| format!("{error}, at offset {}", self.replication.offset()))
    }

    pub fn forget_partial_replay(&mut self) {
        self.replication.replay = Replay::default();
    }

    fn replay_units(&mut self, input: &[u8], used: &mut usize) -> Result<(), String> {
        let mut batch = Batch::default();
        // Bytes before this belong to a transaction that is known to be whole.
        let mut whole_until = 0;
        let mut is_at_multi = self.replication.replay.searched.is_some();
        while *used < input.len() {
            let replay = &mut self.replication.replay;
            if std::mem::take(&mut is_at_multi) {
                let Some(length) = replay.transaction_length(&input[*used..])? else { break };
                whole_until = *used + length;
            }
            match batch
                .fill(&mut replay.parser, &input[*used..], Limits::TRUSTED, Database::PREFETCH_KEYS)
                .map_err(|error| error.to_string())?
            {
                None => batch.prefetch(&self.keyspace[self.clients[ClientKey::REPLAY].db]),
                // A stray newline counts in the offset like any other byte.
                Some(Parsed::Inline(length, words)) if words.is_empty() => *used += length,
                Some(Parsed::Inline(..)) => return Err("the stream holds something that is not a RESP array".into()),
                Some(_) => break,
            }
            for (number, (args, bytes)) in batch.iter().enumerate() {
                match args {
                    [name] if is(name, "multi") && *used >= whole_until => {
                        let mut ahead = batch.iter().skip(number);
                        is_at_multi = !ahead.any(|(args, _)| matches!(args, [name] if is(name, "exec")));
                        if is_at_multi {
                            break;
                        }
                    }
                    [] => {}
                    _ => self.apply(args)?,
                }
                *used += bytes.len();
            }
        }
        Ok(())
    }

    #[inline]
    fn apply(&mut self, args: &[&[u8]]) -> Result<(), String> {
        // The arguments are left out, since they are the user's data.
        let failed = |error: Error| {
            format!(
                "{} failed: {}",
                lossy(args[0]).escape_debug(),
                error.0.split(", with args").next().unwrap_or_default()
            )
        };
        let command = TABLE.resolve(args).map_err(failed)?;
        if !command.accepts(args.len()) {
            return Err(failed(Error::arity(&command.full_name)));
        }
        match (command.run, command.name) {
            (Run::Data(_) | Run::Server(Area::Function | Area::Script | Area::RunScript), _) => {}
            (_, "select" | "publish" | "spublish") => {}
            (_, "ping" | "multi" | "exec") => return Ok(()),
            (_, "replconf") => {
                if let Some(link) = self.replication.link_mut() {
                    link.must_acknowledge = true;
                    self.disk.sync_soon();
                }
                return Ok(());
            }
            _ => return Err(failed("it has no place in a replication stream".into())),
        }
        let outcome = self.call(ClientKey::REPLAY, command, args, None);
        self.clients[ClientKey::REPLAY].out.bytes_mut().clear();
        // Clients' own writes to a replica may well get in the way of its primary's.
        let is_expected = !self.config.replica_read_only && command.has(WRITE);
        outcome.or_else(|error| if is_expected { Ok(()) } else { Err(failed(error)) })
    }
}
