//! The format's primitives, read from a buffered source: lengths, strings and fixed-width numbers.
//!
//! Bytes stay in the source's buffer until all of it has been parsed or the file ends. So the checksum is fed whole
//! buffers, and what follows the file (a replication stream, say) is left unread.

use std::io::{self, BufRead};

use crc_fast::Digest;

use super::lzf;
use crate::rdb::error::{Cause, Decoded, require};
use crate::rdb::format::checksum;

/// The longest that a client can store, whatever `proto-max-bulk-len` says.
const MAX_STRING_BYTES: u64 = u32::MAX as u64;

pub struct Input<R> {
    source: R,
    /// How much of the source's buffer has been parsed.
    parsed: usize,
    /// How much has been consumed from the source, and its checksum.
    consumed: u64,
    checksum: Digest,
    compressed: Vec<u8>,
}

enum Prefix {
    Length(u64),
    Encoding(u8),
}

impl<R: BufRead> Input<R> {
    pub fn new(source: R) -> Self {
        Self { source, parsed: 0, consumed: 0, checksum: checksum(), compressed: Vec::new() }
    }

    pub fn position(&self) -> u64 {
        self.consumed + self.parsed as u64
    }

    /// Consumes what has been parsed, and returns the checksum of everything so far.
    pub fn settle(&mut self) -> Decoded<u64> {
        if self.parsed > 0 {
            self.checksum.update(&self.source.fill_buf()?[..self.parsed]);
            self.source.consume(self.parsed);
            self.consumed += self.parsed as u64;
            self.parsed = 0;
        }
        Ok(self.checksum.finalize())
    }

    /// Hands the next `len` bytes to `sink`, in as many pieces as it takes.
    #[inline]
    fn pieces(&mut self, mut len: usize, mut sink: impl FnMut(&[u8])) -> Decoded<()> {
        while len > 0 {
            let buffer = match self.source.fill_buf() {
                Ok([]) => return Err(Cause::Truncated),
                Ok(buffer) => &buffer[self.parsed..],
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) => return Err(error.into()),
            };
            if let Some(piece) = buffer.get(..len) {
                sink(piece);
                self.parsed += len;
                break;
            }
            sink(buffer);
            len -= buffer.len();
            self.parsed += buffer.len();
            self.settle()?;
        }
        Ok(())
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        let (mut array, mut filled) = ([0; N], 0);
        self.pieces(N, |piece| {
            array[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        })?;
        Ok(array)
    }

    #[inline]
    pub fn byte(&mut self) -> Decoded<u8> {
        self.array().map(|[byte]| byte)
    }

    pub fn time_ms(&mut self) -> Decoded<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// Replaces the contents of `out`, which grows with the bytes that arrive and never by what `len` claims.
    #[inline]
    pub fn raw(&mut self, len: u64, out: &mut Vec<u8>) -> Decoded<()> {
        out.clear();
        self.pieces(string_len(len)?, |piece| out.extend_from_slice(piece))
    }

    #[inline]
    fn prefix(&mut self) -> Decoded<Prefix> {
        let first = self.byte()?;
        Ok(Prefix::Length(match first {
            0x00..=0x3f => first.into(),
            0x40..=0x7f => u16::from_be_bytes([first & 0x3f, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            0x82..=0xbf => return Err(Cause::Damaged("unknown length encoding")),
            0xc0..=0xff => return Ok(Prefix::Encoding(first & 0x3f)),
        }))
    }

    pub fn length(&mut self) -> Decoded<u64> {
        match self.prefix()? {
            Prefix::Length(length) => Ok(length),
            Prefix::Encoding(_) => Err(Cause::Damaged("a string stands where a length should")),
        }
    }

    /// Replaces the contents of `out` with a string in any encoding.
    pub fn string(&mut self, out: &mut Vec<u8>) -> Decoded<()> {
        let number = match self.prefix()? {
            Prefix::Length(len) => return self.raw(len, out),
            Prefix::Encoding(0) => i8::from_le_bytes(self.array()?).into(),
            Prefix::Encoding(1) => i16::from_le_bytes(self.array()?).into(),
            Prefix::Encoding(2) => i32::from_le_bytes(self.array()?),
            Prefix::Encoding(3) => return self.compressed_string(out),
            Prefix::Encoding(_) => return Err(Cause::Damaged("unknown string encoding")),
        };
        out.clear();
        out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        Ok(())
    }

    fn compressed_string(&mut self, out: &mut Vec<u8>) -> Decoded<()> {
        let (compressed_len, len) = (self.length()?, string_len(self.length()?)?);
        let mut compressed = std::mem::take(&mut self.compressed);
        self.raw(compressed_len, &mut compressed)?;
        lzf::decompress(&compressed, len, out)?;
        self.compressed = compressed;
        Ok(())
    }
}

#[inline]
fn string_len(len: u64) -> Decoded<usize> {
    require(len <= MAX_STRING_BYTES, "a string claims to be longer than 4 GiB")?;
    Ok(len as usize)
}
