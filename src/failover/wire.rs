//! The control port's wire format: RESP commands whose payloads are JSON.
//!
//! ```text
//! CHALLENGE 1                      -> a nonce, or an error if the server does not speak that version
//! PROVE operator|replication MAC   -> OK; MAC is HMAC-SHA256 of the nonce under that secret, in hex
//! ASK question                     -> report   (operator only)
//! HEARTBEAT heartbeat              -> vouch
//! ```
//!
//! The secret itself is never sent, because an address in the record may since have passed to someone else's pod.

use ring::hmac;

use crate::resp::number::hex;

pub const CHALLENGE: &str = "CHALLENGE";
pub const PROVE: &str = "PROVE";
pub const ASK: &str = "ASK";
pub const HEARTBEAT: &str = "HEARTBEAT";

pub fn proof(secret: &str, nonce: &str) -> String {
    hex(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), nonce.as_bytes()).as_ref())
}
