//! Why a snapshot could not be read.

use std::io;

/// A failure to read, with the number of bytes that had been read by then.
#[derive(Debug, thiserror::Error)]
#[error("{cause} (at byte {position})")]
pub struct Error {
    pub position: u64,
    pub cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("cannot read the RDB data: {0}")]
    Io(#[from] io::Error),
    #[error("the RDB data is truncated")]
    Truncated,
    #[error("not RDB data: it starts with \"{0}\"")]
    NotRdb(String),
    #[error("unsupported RDB version {0}: the known ones are REDIS0001 to REDIS0012 and VALKEY080")]
    Version(String),
    #[error("wrong RDB checksum: {stored:016x} is stored, but the data gives {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    #[error("the RDB data needs the module type \"{0}\", and modules are not supported")]
    Module(String),
    #[error("unknown RDB record type {0}")]
    UnknownType(u8),
    #[error("the RDB data is damaged: {0}")]
    Damaged(&'static str),
}

pub type Decoded<T> = Result<T, Cause>;

/// Fails with [`Cause::Damaged`] unless `condition` holds.
pub fn require(condition: bool, damage: &'static str) -> Decoded<()> {
    if condition { Ok(()) } else { Err(Cause::Damaged(damage)) }
}
