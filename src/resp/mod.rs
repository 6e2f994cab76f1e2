//! The Redis wire protocol: reading requests, writing replies, and the text form of numbers. No I/O.

mod inline;
pub mod number;
mod reply;
mod request;

pub use inline::split_words;
pub use reply::{Reply, encode_command};
pub use request::{Limits, Parsed, Parser, ProtocolError};
