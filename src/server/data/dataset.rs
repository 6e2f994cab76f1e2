//! Reading a snapshot into a keyspace of its own, and putting that in place.

use std::io::BufRead;

use anyhow::ensure;

use crate::commands::Change;
use crate::rdb::{Reader, Record};
use crate::replication::{History, ReplicationId};
use crate::resp::number::parse_integer;
use crate::server::Server;
use crate::store::{Entry, KeyHash, Keyspace, ValueRef};

/// Small strings are inserted this many at a time, so that their cache misses overlap.
const GROUP: usize = 32;

/// The point of a stream at which a snapshot was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: ReplicationId,
    pub offset: u64,
    /// The database that the stream has selected there.
    pub db: usize,
}

/// Everything in a snapshot. Keys whose time has passed are kept: only a primary may delete them.
pub struct Dataset {
    pub keyspace: Keyspace,
    pub libraries: Vec<Vec<u8>>,
    pub scripts: Vec<Vec<u8>>,
    id: Option<ReplicationId>,
    offset: Option<u64>,
    pub stream_db: Option<usize>,
}

/// Small strings waiting to be inserted into one database.
#[derive(Default)]
struct Group {
    db: usize,
    bytes: Vec<u8>,
    /// The lengths of key and value, and the expiry time.
    entries: Vec<(usize, usize, Option<i64>)>,
}

impl Group {
    fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        let mut rest = &self.bytes[..];
        self.entries.iter().map(move |&(key_length, value_length, expires_at)| {
            let (key, value) = rest[..key_length + value_length].split_at(key_length);
            rest = &rest[key_length + value_length..];
            Entry { key, value: ValueRef::String(value), expires_at }
        })
    }

    fn insert_into(&mut self, keyspace: &mut Keyspace, access: u32) {
        let db = &mut keyspace[self.db];
        db.prefetch(self.entries().map(|entry| KeyHash::of(entry.key)));
        self.entries().for_each(|entry| db.put(db.find(entry.key), entry, access));
        self.bytes.clear();
        self.entries.clear();
    }
}

impl Dataset {
    pub fn empty(databases: usize) -> Dataset {
        let keyspace = Keyspace::new(databases);
        Dataset { keyspace, libraries: Vec::new(), scripts: Vec::new(), id: None, offset: None, stream_db: None }
    }

    /// Reads one snapshot and not a byte more. Keys get `access` as their stamp; `progress` is called now and then.
    pub fn read(
        input: impl BufRead,
        databases: usize,
        access: u32,
        mut progress: impl FnMut(),
    ) -> anyhow::Result<Dataset> {
        let (mut dataset, mut group) = (Dataset::empty(databases), Group::default());
        let mut reader = Reader::new(input)?;
        let mut count = 0u64;
        while let Some(record) = reader.next_record()? {
            match record {
                Record::Aux { key, value } => dataset.note(key, value),
                Record::Function(code) => dataset.libraries.push(code.to_vec()),
                Record::Entry { db, key, value, expires_at } => {
                    ensure!(db < databases, "it has keys in database {db}, but `databases` is {databases}");
                    if db != group.db || group.entries.len() == GROUP {
                        group.insert_into(&mut dataset.keyspace, access);
                        group.db = db;
                    }
                    match value {
                        ValueRef::String(bytes) if key.len() + bytes.len() <= 1024 => {
                            group.bytes.extend_from_slice(key);
                            group.bytes.extend_from_slice(bytes);
                            group.entries.push((key.len(), bytes.len(), expires_at));
                        }
                        _ => {
                            let db = &mut dataset.keyspace[db];
                            db.put(db.find(key), Entry { key, value, expires_at }, access);
                        }
                    }
                }
            }
            count += 1;
            if count.is_multiple_of(8192) {
                progress();
            }
        }
        group.insert_into(&mut dataset.keyspace, access);
        let stream_db = dataset.stream_db.unwrap_or(0);
        ensure!(stream_db < databases, "its stream is in database {stream_db}, but `databases` is {databases}");
        Ok(dataset)
    }

    fn note(&mut self, key: &[u8], value: &[u8]) {
        match key {
            b"repl-id" => self.id = ReplicationId::parse(value),
            b"repl-offset" => self.offset = parse_integer(value).and_then(|offset| offset.try_into().ok()),
            b"repl-stream-db" => self.stream_db = parse_integer(value).and_then(|db| db.try_into().ok()),
            b"lua" => self.scripts.push(value.to_vec()),
            _ => {}
        }
    }

    /// Where in a stream it was taken, if it says so.
    pub fn position(&self) -> Option<Position> {
        Some(Position { id: self.id?, offset: self.offset?, db: self.stream_db? })
    }
}

impl Server {
    /// Reads a snapshot on the data thread; at start-up, clients are told meanwhile that it is loading.
    pub fn read_dataset(&mut self, input: impl BufRead) -> anyhow::Result<Dataset> {
        Dataset::read(input, self.config.databases, self.context.clock.fresh(), || self.serve_while_busy())
    }

    /// Replaces all data with `dataset`, which is at `offset` of `history`. Nothing changes if it fails.
    pub fn install(&mut self, dataset: Dataset, history: History, offset: u64) -> anyhow::Result<()> {
        let db = dataset.stream_db.unwrap_or(0);
        self.replace_data(dataset)?;
        self.restart_stream(history, offset, db);
        Ok(())
    }

    /// Replaces all data and leaves the stream alone, which is right only if the data is the same.
    pub fn replace_data(&mut self, dataset: Dataset) -> anyhow::Result<()> {
        if let Err(error) = self.install_scripts(&dataset.libraries, &dataset.scripts) {
            self.janitor.run(|| drop(dataset));
            anyhow::bail!("its functions do not load: {error}");
        }
        self.keyspace.replace_with(dataset.keyspace);
        self.context.changes.extend((0..self.config.databases).map(|db| Change::Database { db, swapped_with: None }));
        self.deliver_changes();
        Ok(())
    }
}
