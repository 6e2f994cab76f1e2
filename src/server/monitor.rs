//! What `MONITOR` shows.

use std::time::SystemTime;

use super::redact::redacted;
use crate::commands::Command;

/// The reply that tells monitors of a command. `origin` is the client's address, or `lua`.
pub fn line(command: &Command, args: &[&[u8]], db: usize, origin: &str) -> Vec<u8> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut line = format!("+{}.{:06} [{db} {origin}]", now.as_secs(), now.subsec_micros()).into_bytes();
    for arg in redacted(command, args) {
        line.extend(b" \"");
        for &byte in arg {
            match byte {
                b'\'' => line.push(byte),
                0x07 => line.extend(b"\\a"),
                0x08 => line.extend(b"\\b"),
                _ => line.extend(byte.escape_ascii()),
            }
        }
        line.push(b'"');
    }
    line.extend(b"\r\n");
    line
}
