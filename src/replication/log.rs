//! The recent part of a byte stream, in memory.
//!
//! A write is appended once. The backlog, each replica and the disk log are just offsets into it, so memory does not
//! grow with their number. The bytes lie in equal chunks, all full but the last, which makes finding an offset a
//! division and dropping old bytes free.

use std::collections::VecDeque;

const CHUNK: usize = 64 * 1024;

#[derive(Default)]
pub struct Log {
    full: VecDeque<Vec<u8>>,
    last: Vec<u8>,
    /// The offset at which the first chunk begins.
    start: u64,
}

impl Log {
    /// An empty log that goes on from `offset`.
    pub fn at(offset: u64) -> Log {
        Log { start: offset, ..Log::default() }
    }

    /// The lowest offset that can be read.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// How many bytes the stream has had.
    #[inline]
    pub fn offset(&self) -> u64 {
        self.start + self.len() as u64
    }

    /// How many bytes are held.
    #[inline]
    pub fn len(&self) -> usize {
        self.full.len() * CHUNK + self.last.len()
    }

    #[inline]
    pub fn append(&mut self, mut bytes: &[u8]) {
        while bytes.len() >= CHUNK - self.last.len() {
            let (fitting, rest) = bytes.split_at(CHUNK - self.last.len());
            self.last.reserve_exact(fitting.len());
            self.last.extend_from_slice(fitting);
            self.full.push_back(std::mem::replace(&mut self.last, Vec::with_capacity(CHUNK)));
            bytes = rest;
        }
        self.last.extend_from_slice(bytes);
    }

    /// All bytes from `offset` on; none if it is not held.
    pub fn slices(&self, offset: u64) -> impl Iterator<Item = &[u8]> {
        let held = (self.start..self.offset()).contains(&offset).then(|| (offset - self.start) as usize);
        held.into_iter().flat_map(|skipped| {
            let chunks = self.full.range(skipped / CHUNK..).chain([&self.last]);
            chunks.enumerate().map(move |(number, chunk)| &chunk[if number == 0 { skipped % CHUNK } else { 0 }..])
        })
    }

    /// Takes out the oldest chunk, if it lies wholly before `offset`.
    pub fn pop_before(&mut self, offset: u64) -> Option<Vec<u8>> {
        let chunk = self.full.pop_front_if(|_| self.start + CHUNK as u64 <= offset)?;
        self.start += CHUNK as u64;
        Some(chunk)
    }

    /// Forgets as much as it can of what lies before `offset`.
    pub fn trim(&mut self, offset: u64) {
        while self.pop_before(offset).is_some() {}
        if offset >= self.offset() {
            self.start = self.offset();
            self.last.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_back_what_was_appended_and_not_trimmed() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut log, mut model) = (Log::at(7), vec![0; 7]);
        for _ in 0..200 {
            let length = [random.usize(..100), CHUNK, random.usize(..3 * CHUNK)][random.usize(..3)];
            let bytes = vec![random.u8(..); length];
            log.append(&bytes);
            model.extend(bytes);
            assert_eq!(log.offset(), model.len() as u64);
            let keep = random.u64(log.start()..=log.offset() + 9).min(log.offset());
            log.trim(keep);
            assert!(log.start() <= keep && keep - log.start() < CHUNK as u64);
            assert!(log.slices(keep).collect::<Vec<_>>().concat() == model[keep as usize..]);
            assert!(log.slices(log.start() - 1).next().is_none());
        }
    }
}
