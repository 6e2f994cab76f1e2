//! Writing replies in RESP2 or RESP3.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::number::write_float;

/// No reply buffer grows much past this, whatever a command asks for.
const MAX_BYTES: usize = 2 << 30;
/// A shorter string is cheaper to copy than to share.
const MIN_SHARED_BYTES: usize = 4096;

/// The replies owed to one client. Types that RESP2 lacks are written as Redis writes them there.
///
/// A buffer made by [`Reply::for_socket`] refers to large strings instead of copying them. Positions in it count those
/// strings too, and only [`Reply::slices`] gives all of it.
#[derive(Default)]
pub struct Reply {
    bytes: Vec<u8>,
    resp3: bool,
    may_share: bool,
    /// Each string with the place in `bytes` where it belongs, which is between its header and its line end.
    shared: VecDeque<(usize, Arc<Vec<u8>>)>,
    shared_bytes: usize,
    /// How far below [`MAX_BYTES`] the buffer overflows.
    lowered_by: usize,
}

/// The place of an aggregate whose length is not known yet. Finish inner ones first.
#[must_use]
pub struct Deferred(usize);

#[inline]
fn header(out: &mut Vec<u8>, kind: u8, count: usize) {
    let digit = |value: usize| b'0' + (value % 10) as u8;
    match count {
        0..10 => out.extend_from_slice(&[kind, digit(count), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(count / 10), digit(count), b'\r', b'\n']),
        100..1000 => out.extend_from_slice(&[kind, digit(count / 100), digit(count / 10), digit(count), b'\r', b'\n']),
        _ => line(out, kind, itoa::Buffer::new().format(count).as_bytes()),
    }
}

#[inline]
fn line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

#[inline]
fn bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 16);
    header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Appends a command as clients and primaries send it.
pub fn encode_command(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    header(out, b'*', args.len());
    args.iter().for_each(|arg| bulk(out, arg.as_ref()));
}

impl Reply {
    pub fn new(resp3: bool) -> Reply {
        Reply { resp3, ..Reply::default() }
    }

    pub fn for_socket() -> Reply {
        Reply { may_share: true, ..Reply::default() }
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.resp3
    }

    pub fn set_resp3(&mut self, resp3: bool) {
        self.resp3 = resp3;
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.shared_bytes
    }

    /// Whether [`Reply::bytes`] is all of it.
    #[inline]
    pub fn is_contiguous(&self) -> bool {
        self.shared.is_empty()
    }

    /// The bytes at these positions, in pieces that are not empty.
    pub fn slices(&self, positions: Range<usize>) -> impl Iterator<Item = &[u8]> {
        let (mut from, mut position) = (0, 0);
        let pieces = self.shared.iter().map(|(at, string)| (*at, &string[..])).chain([(self.bytes.len(), &[][..])]);
        let pieces = pieces.flat_map(move |(at, string)| [&self.bytes[std::mem::replace(&mut from, at)..at], string]);
        let clipped = pieces.map_while(move |piece| {
            let wanted = positions.start.saturating_sub(position)..positions.end.checked_sub(position)?;
            position += piece.len();
            Some(piece.get(wanted.start..wanted.end.min(piece.len())).unwrap_or_default())
        });
        clipped.filter(|piece| !piece.is_empty())
    }

    /// Takes back the replies that were written since [`Reply::len`] was `len`.
    pub fn truncate(&mut self, len: usize) {
        while let Some((_, string)) =
            self.shared.pop_back_if(|(at, string)| *at + self.shared_bytes - string.len() >= len)
        {
            self.shared_bytes -= string.len();
        }
        self.bytes.truncate(len - self.shared_bytes);
    }

    /// Drops up to `count` bytes from the front, but no part of a shared string. Returns how many.
    pub fn discard(&mut self, count: usize) -> usize {
        let mut strings = 0;
        while let Some((_, string)) = self.shared.pop_front_if(|(at, string)| *at + strings + string.len() <= count) {
            strings += string.len();
        }
        let own = self.shared.front().map_or(count - strings, |(at, _)| (count - strings).min(*at));
        self.bytes.drain(..own);
        self.shared.iter_mut().for_each(|(at, _)| *at -= own);
        self.shared_bytes -= strings;
        own + strings
    }

    /// Gives back the room that is unused, beyond `kept` bytes.
    pub fn shrink_to(&mut self, kept: usize) {
        self.bytes.shrink_to(kept);
        self.shared.shrink_to(kept / MIN_SHARED_BYTES);
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        debug_assert!(self.is_contiguous());
        &self.bytes
    }

    #[inline]
    pub fn bytes_mut(&mut self) -> &mut Vec<u8> {
        debug_assert!(self.is_contiguous());
        &mut self.bytes
    }

    /// Whether the buffer is past its limit. A command whose reply can outgrow the data must check this as it goes.
    #[inline]
    pub fn is_overflowing(&self) -> bool {
        self.len() + self.lowered_by > MAX_BYTES
    }

    /// Has the buffer overflow at this size, instead of the largest that any may have.
    #[inline]
    pub fn set_ceiling(&mut self, bytes: Option<usize>) {
        self.lowered_by = bytes.map_or(0, |bytes| MAX_BYTES.saturating_sub(bytes));
    }

    /// Appends bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A simple string; line breaks become spaces.
    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.single_line(b'+', text.as_ref());
    }

    /// An error that starts with its code, such as `ERR`; line breaks become spaces.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.single_line(b'-', text.as_ref());
    }

    fn single_line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn integer(&mut self, value: impl itoa::Integer) {
        line(&mut self.bytes, b':', itoa::Buffer::new().format(value).as_bytes());
    }

    /// The integer 0 or 1, in both protocols.
    #[inline]
    pub fn flag(&mut self, value: bool) {
        self.raw(if value { b":1\r\n" } else { b":0\r\n" });
    }

    pub fn boolean(&mut self, value: bool) {
        if self.resp3 { self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }) } else { self.flag(value) }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        if !self.is_overflowing() {
            bulk(&mut self.bytes, bytes.as_ref());
        }
    }

    pub fn shared_bulk(&mut self, string: &Arc<Vec<u8>>) {
        if !self.may_share || string.len() < MIN_SHARED_BYTES || self.is_overflowing() {
            return self.bulk(&string[..]);
        }
        header(&mut self.bytes, b'$', string.len());
        self.shared.push_back((self.bytes.len(), string.clone()));
        self.shared_bytes += string.len();
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn optional_bulk(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    /// An array of bulk strings.
    pub fn bulks(&mut self, items: impl IntoIterator<Item = impl AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    pub fn double(&mut self, value: f64) {
        let start = self.defer();
        if self.resp3 {
            self.bytes.push(b',');
        }
        write_float(&mut self.bytes, value);
        if !self.resp3 {
            let length = self.bytes.len() - start.0;
            self.finish(start, |reply| header(&mut reply.bytes, b'$', length));
        }
        self.raw(b"\r\n");
    }

    /// Text for people, such as `INFO`'s.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.resp3 {
            return self.bulk(text);
        }
        header(&mut self.bytes, b'=', text.len() + 4);
        [b"txt:", text, b"\r\n"].iter().for_each(|part| self.raw(part));
    }

    #[inline]
    pub fn null(&mut self) {
        self.raw(if self.resp3 { b"_\r\n" } else { b"$-1\r\n" });
    }

    pub fn null_array(&mut self) {
        self.raw(if self.resp3 { b"_\r\n" } else { b"*-1\r\n" });
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        header(&mut self.bytes, b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.resp3 { header(&mut self.bytes, b'%', pairs) } else { self.array(pairs * 2) }
    }

    pub fn set(&mut self, len: usize) {
        header(&mut self.bytes, if self.resp3 { b'~' } else { b'*' }, len);
    }

    pub fn push(&mut self, len: usize) {
        header(&mut self.bytes, if self.resp3 { b'>' } else { b'*' }, len);
    }

    /// Starts an aggregate whose header [`Reply::finish`] writes.
    pub fn defer(&self) -> Deferred {
        Deferred(self.bytes.len())
    }

    /// Puts what `header` writes, such as `|reply| reply.array(count)`, where the aggregate began.
    pub fn finish(&mut self, start: Deferred, header: impl FnOnce(&mut Reply)) {
        let end = self.bytes.len();
        header(self);
        let width = self.bytes.len() - end;
        self.bytes[start.0..].rotate_right(width);
        self.shared.iter_mut().rev().take_while(|(at, _)| *at > start.0).for_each(|(at, _)| *at += width);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sharing_strings_changes_no_byte() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut sharing, mut copying, mut has_shared) = (Reply::for_socket(), Reply::default(), false);
        for _ in 0..1000 {
            let lengths: Vec<usize> = (0..random.usize(..4)).map(|_| random.usize(..2 * MIN_SHARED_BYTES)).collect();
            let strings: Vec<_> = lengths.iter().map(|&length| Arc::new(vec![random.u8(..); length])).collect();
            let (is_array, is_taken_back) = (random.bool(), random.u8(..4) == 0);
            for reply in [&mut sharing, &mut copying] {
                let (len, start) = (reply.len(), reply.defer());
                strings.iter().for_each(|string| reply.shared_bulk(string));
                if is_array {
                    reply.finish(start, |reply| reply.array(strings.len()));
                }
                if is_taken_back {
                    reply.truncate(len);
                }
            }
            has_shared |= !sharing.is_contiguous();
            assert_eq!(sharing.len(), copying.bytes().len());
            let start = random.usize(..=sharing.len());
            for positions in [0..sharing.len(), start..random.usize(start..=sharing.len())] {
                assert!(sharing.slices(positions.clone()).collect::<Vec<_>>().concat() == copying.bytes()[positions]);
            }
            let count = if random.u8(..8) == 0 { sharing.len() } else { start };
            let discarded = sharing.discard(count);
            assert!(discarded <= count && count - discarded < 2 * MIN_SHARED_BYTES);
            assert!(count < copying.len() || sharing.len() == 0);
            copying.discard(discarded);
        }
        assert!(has_shared);
    }
}
