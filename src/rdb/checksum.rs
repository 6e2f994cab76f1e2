//! Checking a snapshot against the CRC in its last eight bytes, without parsing it.

use std::io::{self, BufRead};

use crc_fast::Digest;

use super::format;

pub struct Checksum {
    crc: Digest,
    tail: Vec<u8>,
}

impl Checksum {
    pub fn new() -> Self {
        Self { crc: format::checksum(), tail: Vec::new() }
    }

    pub fn of(mut file: impl BufRead) -> io::Result<Self> {
        let mut checksum = Self::new();
        while let bytes @ [_, ..] = file.fill_buf()? {
            let count = bytes.len();
            checksum.add(bytes);
            file.consume(count);
        }
        Ok(checksum)
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.tail.extend_from_slice(bytes);
        self.crc.update(self.tail.drain(..self.tail.len().saturating_sub(8)).as_slice());
    }

    /// A server with `rdbchecksum no` stores zero.
    pub fn holds(&self) -> bool {
        self.tail == self.crc.finalize().to_le_bytes() || self.tail == [0; 8]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_found_however_the_bytes_are_cut() {
        let whole = [&b"123456789"[..], &0xe9c6_d914_c4b8_d9ca_u64.to_le_bytes()].concat();
        let holds = |bytes: &[u8], step| {
            let mut checksum = Checksum::new();
            bytes.chunks(step).for_each(|piece| checksum.add(piece));
            checksum.holds()
        };
        for step in 1..20 {
            assert!(holds(&whole, step) && !holds(&whole[1..], step) && !holds(&whole[..5], step));
        }
    }
}
