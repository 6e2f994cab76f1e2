//! RDB, the snapshot format of Redis and Valkey, and the DUMP payloads that hold one value of it.
//!
//! ```text
//! file   = magic record* END checksum
//! record = AUX key value | FUNCTION code | SELECT_DB number | hints | [EXPIRY time] tag key value
//! ```
//!
//! Every encoding up to Redis's version 12 and Valkey's version 80 is read. Only the plainest are written, because every
//! server loads those. Input is never trusted: memory grows with the bytes that arrive, not with the lengths they claim.

mod checksum;
mod error;
mod format;
pub mod payload;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub use checksum::Checksum;
pub use error::{Cause, Error};
pub use format::Dialect;
pub use read::{Reader, Record};
pub use write::Writer;
