//! The commands: one table, and one module per family. No I/O.
//!
//! A handler gets a [`Call`], checks its arguments before it changes anything, writes one reply, and reports each key
//! it changed with [`Call::changed`]. That alone makes the command reach replicas as it was sent; a command whose
//! effect depends on time, chance or blocking says what to send instead with [`Call::replicate`].

mod arguments;
mod batches;
mod bitmap;
mod call;
mod context;
mod dump;
mod elements;
mod error;
mod expiry;
mod geo;
mod hash;
mod hyperloglog;
mod key;
mod lcs;
mod list;
mod object;
pub mod row;
mod sample;
mod scan;
mod server_rows;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod table;

pub use arguments::{glob, globs, integer, is, lossy, subcommand_usage, timeout_in_millis};
pub use call::Call;
pub use context::{Blocked, Change, Context, Effects, EventClass, ExpiryMode};
pub use error::{Error, Outcome};
pub use hash::expire_fields;
pub use server_rows::{Area, REDIS_VERSION};
pub use table::{Command, TABLE};

/// What every family needs.
mod prelude {
    pub use super::arguments::*;
    pub use super::call::*;
    pub use super::context::{EventClass, ExpiryMode};
    pub use super::error::{Error, Outcome};
    pub use super::row::*;
    pub use crate::resp::Reply;
    pub use crate::store::{Collection, Kind};
}
