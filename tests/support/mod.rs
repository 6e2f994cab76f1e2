//! What the integration tests share: servers on loopback, a client, a digest of all data and a faulty link.
//!
//! ```ignore
//! #[path = "../support/mod.rs"]
//! mod support;
//!
//! let primary = Server::start(&[]);
//! let replica = Server::of(Kind::Redis8).replica_of(primary.port()).start();
//! assert_eq!(primary.client().run("SET greeting hello"), "OK");
//! wait_for_sync(&primary, &replica);
//! assert_same_data(&primary, &replica);
//! ```

// Each test binary compiles this module anew and uses only a part of it.
#![allow(dead_code, unused_imports)]

mod client;
mod digest;
mod port;
mod proxy;
mod reply;
mod server;
mod wait;

pub use client::{Client, Info, encode};
pub use digest::{Digest, assert_same_data};
pub use port::Port;
pub use proxy::Proxy;
pub use reply::Reply;
pub use rustix::process::Signal;
pub use server::{Kind, Launch, Server, peer_file};
pub use wait::{PATIENCE, eventually, eventually_eq, eventually_some, wait_for_sync};
