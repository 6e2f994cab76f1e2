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
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::resp::number::hex;

pub const CHALLENGE: &str = "CHALLENGE";
pub const PROVE: &str = "PROVE";
pub const ASK: &str = "ASK";
pub const HEARTBEAT: &str = "HEARTBEAT";

pub fn proof(secret: &str, nonce: &str) -> String {
    hex(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()), nonce.as_bytes()).as_ref())
}

/// Reads a number that is counted on from, which must leave room for that.
pub(super) fn count<'de, D: Deserializer<'de>, T: TryFrom<u64>>(input: D) -> Result<T, D::Error> {
    let number = Some(u64::deserialize(input)?).filter(|number| *number < 1 << 62);
    number.and_then(|number| number.try_into().ok()).ok_or_else(|| D::Error::custom("a count is out of range"))
}

#[cfg(test)]
mod tests {
    use crate::failover::Record;

    #[test]
    fn a_revision_that_cannot_rise_is_refused() {
        let phase = r#"{"state":"Serving","primary":0,"start":0}"#;
        let read = |revision: u64| {
            serde_json::from_str::<Record>(&format!(
                r#"{{"format":1,"revision":{revision},"epoch":1,"phase":{phase}}}"#
            ))
        };
        assert_eq!(read(1 << 61).unwrap().revision, 1 << 61);
        assert!(read(u64::MAX).unwrap_err().to_string().contains("out of range"));
    }
}
