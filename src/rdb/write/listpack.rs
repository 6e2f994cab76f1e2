//! Builds a listpack, the only form that a stream's entries have in a snapshot.

use crate::rdb::format::{Lineage, listpack_link_len};

const HEADER_LEN: usize = 6;

pub struct Listpack {
    bytes: Vec<u8>,
    count: usize,
    lineage: Lineage,
}

impl Listpack {
    pub fn new(lineage: Lineage) -> Self {
        Self { bytes: vec![0; HEADER_LEN], count: 0, lineage }
    }

    pub fn integer(&mut self, value: i64) {
        let bytes = value.to_le_bytes();
        match value {
            0..=127 => self.element(&bytes[..1], &[]),
            -4096..=4095 => self.element(&[0xc0 | bytes[1] & 0x1f, bytes[0]], &[]),
            _ if i32::try_from(value).is_ok() => self.element(&[0xf3], &bytes[..4]),
            _ => self.element(&[0xf4], &bytes),
        }
    }

    pub fn string(&mut self, string: &[u8]) {
        let [a, b, c, d] = (string.len() as u32).to_le_bytes();
        match string.len() {
            0..64 => self.element(&[0x80 | a], string),
            64..4096 => self.element(&[0xe0 | b, a], string),
            _ => self.element(&[0xf0, a, b, c, d], string),
        }
    }

    fn element(&mut self, head: &[u8], body: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(body);
        // The backward link is read from its end: every byte but the first says that another precedes it.
        let len = head.len() + body.len();
        let groups = listpack_link_len(len, self.lineage);
        let link = (0..groups).rev().map(|group| (len >> (7 * group)) as u8 & 0x7f | u8::from(group + 1 < groups) << 7);
        self.bytes.extend(link);
        self.count += 1;
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(0xff);
        let size = self.bytes.len() as u32;
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_LEN].copy_from_slice(&u16::try_from(self.count).unwrap_or(u16::MAX).to_le_bytes());
        self.bytes
    }
}
