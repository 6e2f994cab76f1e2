//! The format's primitives, gathered into blocks that are checksummed and written one at a time.

use std::io::{self, Write};

use crc_fast::Digest;

use crate::rdb::format::checksum;

const BLOCK_BYTES: usize = 64 * 1024;

pub struct Output<W> {
    sink: W,
    block: Vec<u8>,
    checksum: Digest,
}

impl<W: Write> Output<W> {
    pub fn new(sink: W) -> Self {
        Self { sink, block: Vec::new(), checksum: checksum() }
    }

    /// For a few bytes: nothing is written before the next [`Self::string`] or [`Self::write_if_full`].
    #[inline]
    pub fn fixed<const N: usize>(&mut self, bytes: [u8; N]) {
        self.block.extend_from_slice(&bytes);
    }

    #[inline]
    pub fn length(&mut self, length: u64) {
        if length < 1 << 6 {
            self.block.push(length as u8);
        } else if length < 1 << 14 {
            self.fixed((length as u16 | 0x4000).to_be_bytes());
        } else if let Ok(length) = u32::try_from(length) {
            self.block.push(0x80);
            self.fixed(length.to_be_bytes());
        } else {
            self.block.push(0x81);
            self.fixed(length.to_be_bytes());
        }
    }

    #[inline]
    pub fn string(&mut self, string: &[u8]) -> io::Result<()> {
        self.length(string.len() as u64);
        for piece in string.chunks(BLOCK_BYTES) {
            self.block.extend_from_slice(piece);
            self.write_if_full()?;
        }
        self.write_if_full()
    }

    #[inline]
    pub fn write_if_full(&mut self) -> io::Result<()> {
        if self.block.len() < BLOCK_BYTES { Ok(()) } else { self.write_block() }
    }

    fn write_block(&mut self) -> io::Result<()> {
        self.checksum.update(&self.block);
        self.sink.write_all(&self.block)?;
        self.block.clear();
        Ok(())
    }

    /// Appends the checksum of everything before it.
    pub fn finish(mut self) -> io::Result<W> {
        self.checksum.update(&self.block);
        self.fixed(self.checksum.finalize().to_le_bytes());
        self.sink.write_all(&self.block)?;
        self.sink.flush()?;
        Ok(self.sink)
    }
}
