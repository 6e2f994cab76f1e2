//! A run of consecutive stream entries in one buffer: the unit of sharing and of approximate trimming.
//!
//! ```text
//! data    = string{name_count} entry*
//! entry   = varint(ms - base.ms) varint(seq) ( varint(0) value{name_count} | varint(n) (name value){n} )
//! string  = varint(length) bytes
//! ```
//!
//! Most entries of a stream have the same field names, so a block stores one set of names for all that do.
//! `starts` lists the live entries in ID order. Removing an entry only drops it from there; its bytes go with the block.

use super::StreamId;

/// When a block counts as full. Zero means no limit, as in `stream-node-max-entries` and `stream-node-max-bytes`.
#[derive(Clone, Copy, Debug, Default)]
pub struct BlockLimits {
    pub entries: usize,
    pub bytes: usize,
}

/// The most that one entry's names and values, or one block, may hold. Redis loads no larger block.
pub const MAX_BLOCK_BYTES: usize = 1 << 30;

#[derive(Clone, Debug)]
pub struct Block {
    /// No entry is below this.
    base: StreamId,
    /// The ID last pushed, live or not.
    top: StreamId,
    name_count: usize,
    /// Entries ever pushed, live or not.
    pushed: usize,
    data: Vec<u8>,
    starts: Vec<u32>,
}

impl Block {
    pub fn new<N: AsRef<[u8]>>(base: StreamId, names: impl IntoIterator<Item = N>) -> Self {
        let mut block = Self { base, top: base, name_count: 0, pushed: 0, data: Vec::new(), starts: Vec::new() };
        for name in names {
            put_string(&mut block.data, name.as_ref());
            block.name_count += 1;
        }
        block
    }

    /// Adds an entry given as name, value, name, value. `id` must be above every live entry.
    pub fn push<S: AsRef<[u8]>>(&mut self, id: StreamId, fields: &[S]) {
        let names = fields.iter().step_by(2).map(AsRef::as_ref);
        if fields.len() == self.name_count * 2 && names.eq(self.names()) {
            self.push_values(id, fields.iter().skip(1).step_by(2));
        } else {
            self.push_fields(id, fields.len() / 2, fields);
        }
    }

    /// Adds an entry with names of its own. `strings` has a name and a value for each of `count` fields.
    pub fn push_fields<S: AsRef<[u8]>>(&mut self, id: StreamId, count: usize, strings: impl IntoIterator<Item = S>) {
        self.begin_entry(id, count);
        strings.into_iter().for_each(|string| put_string(&mut self.data, string.as_ref()));
    }

    /// Adds an entry that has exactly one value for each of the block's names.
    pub fn push_values<S: AsRef<[u8]>>(&mut self, id: StreamId, values: impl IntoIterator<Item = S>) {
        self.begin_entry(id, 0);
        values.into_iter().for_each(|value| put_string(&mut self.data, value.as_ref()));
    }

    fn begin_entry(&mut self, id: StreamId, own_names: usize) {
        self.starts.push(u32::try_from(self.data.len()).expect("blocks are far smaller than 4 GiB"));
        put_varint(&mut self.data, id.ms - self.base.ms);
        put_varint(&mut self.data, id.seq);
        put_varint(&mut self.data, own_names as u64);
        self.top = id;
        self.pushed += 1;
    }

    pub fn len(&self) -> usize {
        self.starts.len()
    }

    pub fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    pub fn base(&self) -> StreamId {
        self.base
    }

    /// The field names that entries share.
    pub fn names(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let mut rest = &self.data[..];
        (0..self.name_count).map(move |_| take_string(&mut rest))
    }

    pub fn entries(&self) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        self.starts.iter().map(|&start| self.entry_at(start))
    }

    pub(super) fn top(&self) -> StreamId {
        self.top
    }

    pub(super) fn has_room(&self, payload: usize, limits: BlockLimits) -> bool {
        let max_bytes = if limits.bytes == 0 { MAX_BLOCK_BYTES } else { limits.bytes.min(MAX_BLOCK_BYTES) };
        self.data.len() + payload < max_bytes && (limits.entries == 0 || self.pushed < limits.entries)
    }

    /// The live entries from `first` to `last`, both included.
    pub(super) fn range(&self, first: StreamId, last: StreamId) -> impl DoubleEndedIterator<Item = Entry<'_>> {
        let from = if first <= self.base { 0 } else { self.count_while(|id| id < first) };
        let to = if last >= self.top { self.len() } else { self.count_while(|id| id <= last) };
        self.starts[from..to.max(from)].iter().map(|&start| self.entry_at(start))
    }

    /// The length of the prefix of live entries whose IDs satisfy `is_before`.
    pub(super) fn count_while(&self, is_before: impl Fn(StreamId) -> bool) -> usize {
        self.starts.partition_point(|&start| is_before(self.entry_at(start).id))
    }

    pub(super) fn position(&self, id: StreamId) -> Option<usize> {
        self.starts.binary_search_by_key(&id, |&start| self.entry_at(start).id).ok()
    }

    pub(super) fn remove(&mut self, positions: std::ops::Range<usize>) {
        self.starts.drain(positions);
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.data.shrink_to_fit();
        self.starts.shrink_to_fit();
    }

    pub(super) fn memory(&self) -> usize {
        size_of::<Self>() + self.data.capacity() + self.starts.capacity() * size_of::<u32>()
    }

    fn entry_at(&self, start: u32) -> Entry<'_> {
        let mut body = &self.data[start as usize..];
        let id = StreamId { ms: self.base.ms + take_varint(&mut body), seq: take_varint(&mut body) };
        Entry { id, block: self, body }
    }
}

/// One entry, read in place.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: StreamId,
    block: &'a Block,
    body: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Whether the entry's field names are those of its block.
    pub fn shares_names(&self) -> bool {
        self.body[0] == 0
    }

    /// Names and values, in the order they were added.
    pub fn fields(&self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + use<'a> {
        let (mut body, mut shared_names) = (self.body, &self.block.data[..]);
        let own_names = take_varint(&mut body) as usize;
        let count = if own_names == 0 { self.block.name_count } else { own_names };
        (0..count).map(move |_| {
            let name = take_string(if own_names == 0 { &mut shared_names } else { &mut body });
            (name, take_string(&mut body))
        })
    }
}

fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_varint(input: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = input[0];
        *input = &input[1..];
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number;
        }
        shift += 7;
    }
}

fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    put_varint(out, string.len() as u64);
    out.extend_from_slice(string);
}

fn take_string<'a>(input: &mut &'a [u8]) -> &'a [u8] {
    let len = take_varint(input) as usize;
    let (string, rest) = input.split_at(len);
    *input = rest;
    string
}
