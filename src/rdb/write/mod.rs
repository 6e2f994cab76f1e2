//! Writes a snapshot one record at a time.

mod listpack;
mod output;
mod stream;
mod value;

use std::io::{self, Write};

pub(super) use output::Output;
pub(super) use value::Encodable;

use super::format::{Dialect, opcode};
use crate::store::ValueRef;

/// Holds at most a block of output, however large a value is. After an error the snapshot is unusable.
pub struct Writer<W> {
    out: Output<W>,
    dialect: Dialect,
    db: Option<usize>,
}

impl<W: Write> Writer<W> {
    pub fn new(sink: W, dialect: Dialect) -> io::Result<Self> {
        let mut out = Output::new(sink);
        out.fixed(*dialect.magic());
        Ok(Self { out, dialect, db: None })
    }

    pub fn aux(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.out.fixed([opcode::AUX]);
        self.out.string(key)?;
        self.out.string(value)
    }

    /// Writes the source of a function library.
    pub fn function(&mut self, code: &[u8]) -> io::Result<()> {
        self.out.fixed([opcode::FUNCTION]);
        self.out.string(code)
    }

    /// Writes a key. Databases may come in any order.
    ///
    /// Fails with [`io::ErrorKind::Unsupported`] when the dialect has no form for the value.
    pub fn entry(&mut self, db: usize, key: &[u8], value: ValueRef<'_>, expires_at_ms: Option<i64>) -> io::Result<()> {
        let value = Encodable::new(value);
        let tag = value.tag(self.dialect).ok_or_else(|| inexpressible(db, key))?;
        if self.db.replace(db) != Some(db) {
            self.out.fixed([opcode::SELECT_DB]);
            self.out.length(db as u64);
        }
        if let Some(time) = expires_at_ms {
            self.out.fixed([opcode::EXPIRY_MS]);
            self.out.fixed(time.to_le_bytes());
        }
        self.out.fixed([tag]);
        self.out.string(key)?;
        value.write(&mut self.out, tag, self.dialect)
    }

    /// Writes the end and the checksum, and flushes.
    pub fn finish(mut self) -> io::Result<W> {
        self.out.fixed([opcode::END]);
        self.out.finish()
    }
}

#[cold]
fn inexpressible(db: usize, key: &[u8]) -> io::Error {
    let key = key[..key.len().min(128)].escape_ascii();
    let reason = format!(
        "the hash \"{key}\" in database {db} has fields that expire, which RDB version 10 cannot hold: \
         that takes Redis 7.4, Valkey 9.0 or Replistore"
    );
    io::Error::new(io::ErrorKind::Unsupported, reason)
}
