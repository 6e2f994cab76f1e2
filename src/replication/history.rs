//! Which stream an offset counts in.

use std::fmt;

/// Forty hexadecimal digits that name one stream. Two servers with the same ID and offset hold the same data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ReplicationId([u8; 40]);

impl ReplicationId {
    /// What `INFO` shows for an ID that is not there.
    pub const NONE: ReplicationId = ReplicationId([b'0'; 40]);

    pub fn from_entropy(bytes: [u8; 20]) -> ReplicationId {
        ReplicationId(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(bytes[at / 2] >> (at % 2 * 4) & 15)]))
    }

    pub fn parse(text: &[u8]) -> Option<ReplicationId> {
        let digits: [u8; 40] = text.try_into().ok()?;
        digits.iter().all(u8::is_ascii_hexdigit).then(|| ReplicationId(digits.map(|digit| digit.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8; 40] {
        &self.0
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(formatter)
    }
}

impl fmt::Debug for ReplicationId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// The stream a server is on, and the one that it branched from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    pub id: ReplicationId,
    /// The earlier stream, and how many of its bytes this one shares.
    pub previous: Option<(ReplicationId, u64)>,
}

impl History {
    pub fn new(id: ReplicationId) -> History {
        History { id, previous: None }
    }

    /// Goes on under a new ID from `offset`.
    pub fn rotate(&mut self, id: ReplicationId, offset: u64) {
        *self = History { id, previous: Some((self.id, offset)) };
    }

    /// Whether the first `offset` bytes of stream `id` are also the first of this one, given that it has as many.
    pub fn contains(&self, id: ReplicationId, offset: u64) -> bool {
        id == self.id || self.previous.is_some_and(|(previous, shared)| id == previous && offset <= shared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn remembers_one_branch_up_to_its_fork() {
        let [first, second, third] = [1, 2, 3].map(|byte| ReplicationId::from_entropy([byte; 20]));
        let mut history = History::new(first);
        history.rotate(second, 100);
        assert!(history.contains(first, 100) && history.contains(second, 500));
        assert!(!history.contains(first, 101));
        history.rotate(third, 200);
        assert!(!history.contains(first, 50));
        assert_eq!(ReplicationId::parse(third.to_string().to_uppercase().as_bytes()), Some(third));
    }
}
