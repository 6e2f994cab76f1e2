//! Snapshot files and the disk log. `docs/formats.md` gives the bytes.
//!
//! The disk log is a *base* (an RDB file) and a *chain* of *segments* that hold the replication stream from the
//! base's offset on, byte for byte. So a restarted server knows its replication IDs and offset, and a replica that is
//! too far behind for the memory backlog can be fed from disk. A log of commands of its own, as Redis keeps, could do
//! neither.
//!
//! ```text
//! manifest             names the base, its offset and the segment that holds it
//! 000007.rdb           the base
//! 000003-000012.log    segment 12 of chain 3
//! 000003-000013.log
//! ```
//!
//! Compaction gives the same chain a newer base. When the data is replaced, as by a full sync, a new chain starts.
//!
//! Invariants:
//! - Replacing the manifest is the only step that changes which files count. Before it, the base and the chain up to
//!   the base's offset are durable; only after it is anything removed.
//! - Each append is a batch that ends on a whole command or transaction. It may carry a [`Context`]: the replication
//!   IDs, failover's label, and the promise under which bytes are acknowledged. Recovery keeps a prefix of the
//!   batches, so the context never runs ahead of the data or behind it.
//! - A failed write is continued later. A failed sync is never retried: it ends the chain.

mod chain;
mod draft;
mod error;
mod folder;
mod job;
mod log;
mod log_folder;
mod manifest;
mod record;
pub mod redis_aof;
mod scan;
mod segment;
#[cfg(test)]
mod tests;
mod volume;

pub use chain::Limits;
pub use draft::{Draft, replace_file};
pub use error::LoadError;
pub use folder::{Cursor, Directory, Folder};
pub use job::{Job, Outcome};
pub use log::DiskLog;
pub use log_folder::{LogFolder, StoredLog};
pub use record::Context;
pub use segment::StreamReader;
pub use volume::{Volume, boot_id};
