//! The bytes of one key: its name, its expiry time and, when small, its value.
//!
//! ```text
//! | form: 1 | access: 3 | lengths: 4 | expires at: 0 or 8 | key | payload |
//! ```
//! `form` holds the [`Kind`] and two flags. An inline cell has 16-bit lengths of key and payload. A shared cell has a
//! 32-bit key length, and its payload is the 32-bit index of a [`Value`] kept elsewhere.

use super::{Kind, Value, ValueRef};

const HEADER: usize = 8;
const KIND_MASK: u8 = 0b111;
const SHARED: u8 = 0b1000;
const EXPIRES: u8 = 0b1_0000;

/// A key with all that is stored under it.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: ValueRef<'a>,
    /// Unix milliseconds.
    pub expires_at: Option<i64>,
}

#[derive(Clone, Copy)]
pub enum Payload<'a> {
    Inline(&'a [u8]),
    Shared(u32),
}

/// A cell taken apart.
#[derive(Clone, Copy)]
pub struct Cell<'a> {
    pub kind: Kind,
    pub expires_at: Option<i64>,
    pub key: &'a [u8],
    pub payload: Payload<'a>,
}

#[inline]
fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let mut array = [0; N];
    array.copy_from_slice(&bytes[at..at + N]);
    array
}

impl<'a> Cell<'a> {
    #[inline(always)]
    pub fn read(bytes: &'a [u8]) -> Self {
        let form = bytes[0];
        let lengths = u32::from_le_bytes(array(bytes, 4)) as usize;
        let expires_at = (form & EXPIRES != 0).then(|| i64::from_le_bytes(array(bytes, HEADER)));
        let body = &bytes[HEADER + expires_at.map_or(0, |_| 8)..];
        let (key, payload) = if form & SHARED == 0 {
            let (key, rest) = body.split_at(lengths & 0xffff);
            (key, Payload::Inline(&rest[..lengths >> 16]))
        } else {
            (&body[..lengths], Payload::Shared(u32::from_le_bytes(array(body, lengths))))
        };
        Cell { kind: Kind::ALL[usize::from(form & KIND_MASK)], expires_at, key, payload }
    }

    #[inline]
    pub fn size(&self) -> usize {
        let payload = match self.payload {
            Payload::Inline(bytes) => bytes.len(),
            Payload::Shared(_) => 4,
        };
        HEADER + self.expires_at.map_or(0, |_| 8) + self.key.len() + payload
    }

    #[inline]
    pub fn write(&self, access: u32, bytes: &mut [u8]) {
        let index;
        let (mut form, lengths, payload) = match self.payload {
            Payload::Inline(payload) => (0, self.key.len() | payload.len() << 16, payload),
            Payload::Shared(number) => {
                index = number.to_le_bytes();
                (SHARED, self.key.len(), &index[..])
            }
        };
        let mut at = HEADER;
        if let Some(time) = self.expires_at {
            form |= EXPIRES;
            bytes[at..at + 8].copy_from_slice(&time.to_le_bytes());
            at += 8;
        }
        let header = u64::from(form | self.kind as u8) | u64::from(access << 8) | (lengths as u64) << 32;
        bytes[..HEADER].copy_from_slice(&header.to_le_bytes());
        bytes[at..][..self.key.len()].copy_from_slice(self.key);
        bytes[at + self.key.len()..][..payload.len()].copy_from_slice(payload);
    }

    #[inline]
    pub fn entry(self, shared: impl FnOnce(u32) -> &'a Value) -> Entry<'a> {
        let value = match (self.payload, self.kind) {
            (Payload::Inline(bytes), Kind::String) => ValueRef::String(bytes),
            (Payload::Inline(bytes), kind) => ValueRef::Packed(kind, bytes),
            (Payload::Shared(index), _) => ValueRef::Shared(shared(index)),
        };
        Entry { key: self.key, value, expires_at: self.expires_at }
    }
}

/// Whether a key and a payload of these lengths fit one cell, even if an expiry time is added later.
pub fn fits_inline(key: usize, payload: usize) -> bool {
    HEADER + 8 + key + payload <= super::arena::MAX_CELL
}

/// The 24 bits that eviction keeps about a key's use.
#[inline]
pub fn access(bytes: &[u8]) -> u32 {
    u32::from_le_bytes(array(bytes, 0)) >> 8
}

#[inline]
pub fn set_access(bytes: &mut [u8], access: u32) {
    bytes[1..4].copy_from_slice(&access.to_le_bytes()[..3]);
}
