//! The Lua 5.1 engine behind `EVAL` and `FCALL`.
//!
//! [`Scripts`] and [`Libraries`] each own an interpreter. Both hand out a [`Program`], which borrows from neither, so
//! that it can run against a [`Host`] that in turn owns them.
//!
//! What a script cannot do:
//! - Reach a file, a process or the bytecode loader, or change what the next script sees (`sandbox.lua`).
//! - Exceed the memory limit. It binds the interpreter's heap and, separately, each buffer filled on a script's behalf:
//!   a small table that refers to itself many times can describe a huge output.
//! - Overflow the native stack: every recursion over a script's data has a depth limit.
//! - Survive being stopped: every way to catch an error raises that one again, and no native function works for
//!   long without asking.

mod bit;
mod cache;
mod cjson;
mod cmsgpack;
mod convert;
mod flags;
mod libraries;
mod loan;
mod native;
mod number;
mod patterns;
mod random;
mod redis;
mod stack;
mod struct_library;
mod vm;

pub use cache::{Scripts, Sha};
pub use flags::Flags;
pub use libraries::{Libraries, Library};
pub use vm::Program;

use crate::resp::Reply;

/// The server, as a running script sees it.
pub trait Host {
    /// Runs one command and writes its reply, which may be an error.
    fn call(&mut self, arguments: &[&[u8]], reply: &mut Reply);

    /// Whether the script's user may run the command; `None` if there is no such command.
    fn may_call(&mut self, arguments: &[&[u8]]) -> Option<bool>;

    /// Called often while a script runs. The host may serve other clients here, and returns true to end the script.
    fn should_stop(&mut self) -> bool;
}

#[cfg(test)]
mod tests;
