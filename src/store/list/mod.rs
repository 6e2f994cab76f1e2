//! Lists: one block while short, then a queue of shared blocks.
//!
//! No chunk is empty. The queue repeats each chunk's length, so finding an index touches no chunk but the last.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::Collection;
use super::packed::{Block, Either, Record, estimate_memory};

/// A block that reaches either limit takes no more elements.
const CHUNK_MAX: usize = 256;
/// The longest inline element on top of this still fits in 4 KB.
const CHUNK_MAX_BYTES: usize = 4096 - 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Flat(Block),
    Chunked(Box<Chunks>),
}

#[derive(Clone)]
struct Chunks {
    queue: VecDeque<Chunk>,
    len: usize,
}

#[derive(Clone, Default)]
struct Chunk {
    len: usize,
    block: Arc<Block>,
}

impl Default for List {
    fn default() -> Self {
        List(Form::Flat(Block::default()))
    }
}

impl List {
    pub fn push(&mut self, end: End, element: &[u8]) {
        self.insert(if end == End::Left { 0 } else { self.len() }, element);
    }

    /// Puts `element` at `index`, which must be at most the length.
    pub fn insert(&mut self, index: usize, element: &[u8]) {
        let record = Record::whole(element, u8::MAX);
        match &mut self.0 {
            Form::Flat(block) if !is_full(block) => block.insert(index, record),
            Form::Flat(block) => {
                let mut chunks = Chunks { len: block.len(), queue: [Chunk::new(std::mem::take(block))].into() };
                chunks.insert(index, record);
                self.0 = Form::Chunked(Box::new(chunks));
            }
            Form::Chunked(chunks) => chunks.insert(index, record),
        }
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        (index < self.len()).then(|| match &self.0 {
            Form::Flat(block) => block.get(index),
            Form::Chunked(chunks) => {
                let (chunk, offset) = chunks.locate(index);
                chunks.queue[chunk].block.get(offset)
            }
        })
    }

    /// Replaces the element at `index`, which must exist.
    pub fn set(&mut self, index: usize, element: &[u8]) {
        let record = Record::whole(element, u8::MAX);
        match &mut self.0 {
            Form::Flat(block) => block.replace(index, record),
            Form::Chunked(chunks) => {
                let (chunk, offset) = chunks.locate(index);
                chunks.queue[chunk].edit(|block| block.replace(offset, record));
            }
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.range(0..self.len())
    }

    /// The elements at these indexes, which must exist.
    pub fn range(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = &[u8]> {
        let chunks = match &self.0 {
            Form::Flat(block) => return Either::Small(block.range(range)),
            Form::Chunked(_) if range.is_empty() => return Either::Small(Default::default()),
            Form::Chunked(chunks) => chunks,
        };
        let ((first, start), (last, end)) = (chunks.locate(range.start), chunks.locate(range.end - 1));
        Either::Large((first..last + 1).flat_map(move |index| {
            let Chunk { len, block } = &chunks.queue[index];
            block.range(if index == first { start } else { 0 }..if index == last { end + 1 } else { *len })
        }))
    }

    /// Removes `count` elements, at most the length, from one end.
    pub fn discard(&mut self, end: End, mut count: usize) {
        let edge = |len: usize, count: usize| if end == End::Left { 0..count } else { len - count..len };
        match &mut self.0 {
            _ if count == 0 => {}
            Form::Flat(block) => block.remove_range(edge(block.len(), count)),
            Form::Chunked(chunks) => {
                chunks.len -= count;
                while count > 0 {
                    let outermost = if end == End::Left { 0 } else { chunks.queue.len() - 1 };
                    let chunk = &mut chunks.queue[outermost];
                    if chunk.len > count {
                        chunk.edit(|block| block.remove_range(edge(block.len(), count)));
                        break;
                    }
                    count -= chunk.len;
                    chunks.pop(end);
                }
                self.shrink();
            }
        }
    }

    /// Removes the first `limit` elements equal to `element`, counting from `from`. Returns how many there were.
    pub fn remove_equal(&mut self, element: &[u8], from: End, limit: usize) -> usize {
        let chunks = match &mut self.0 {
            Form::Flat(block) => {
                let doomed = positions(block, element, from, limit);
                remove_all(block, &doomed);
                return doomed.len();
            }
            Form::Chunked(chunks) => chunks,
        };
        let (mut removed, mut visited) = (0, Vec::new());
        while removed < limit
            && let Some(mut chunk) = chunks.pop(from)
        {
            let doomed = positions(&chunk.block, element, from, limit - removed);
            if !doomed.is_empty() {
                chunk.edit(|block| remove_all(block, &doomed));
                removed += doomed.len();
            }
            visited.push(chunk);
        }
        visited.into_iter().rev().for_each(|chunk| chunks.put_back(from, chunk));
        chunks.len -= removed;
        self.shrink();
        removed
    }

    /// Gives back the memory that only a longer list needs.
    fn shrink(&mut self) {
        let Form::Chunked(chunks) = &mut self.0 else { return };
        if chunks.queue.len() <= 1 && chunks.queue.iter().all(|chunk| is_sparse(&chunk.block)) {
            self.0 =
                Form::Flat(chunks.queue.pop_front().map(|chunk| Arc::unwrap_or_clone(chunk.block)).unwrap_or_default());
        } else if chunks.queue.capacity() > 4 * chunks.queue.len() + 4 {
            chunks.queue.shrink_to(2 * chunks.queue.len());
        }
    }
}

impl Chunks {
    /// The chunk that holds the element at `index`, and the element's position in it.
    fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len / 2 {
            let (mut chunk, mut offset) = (0, index);
            while offset >= self.queue[chunk].len {
                offset -= self.queue[chunk].len;
                chunk += 1;
            }
            return (chunk, offset);
        }
        let (mut chunk, mut start) = (self.queue.len(), self.len);
        while start > index {
            chunk -= 1;
            start -= self.queue[chunk].len;
        }
        (chunk, index - start)
    }

    fn insert(&mut self, index: usize, record: Record) {
        let last = self.queue.len() - 1;
        let (mut chunk, mut offset) = if index == self.len { (last, self.queue[last].len) } else { self.locate(index) };
        if is_full(&self.queue[chunk].block) {
            // At the ends a fresh chunk is started, which leaves the full one full.
            if index == 0 {
                self.queue.push_front(Chunk::default());
            } else if index == self.len {
                self.queue.push_back(Chunk::default());
                (chunk, offset) = (last + 1, 0);
            } else {
                let half = self.queue[chunk].len / 2;
                let right = self.queue[chunk].edit(|block| block.split_off(half));
                self.queue.insert(chunk + 1, Chunk::new(right));
                if offset > half {
                    (chunk, offset) = (chunk + 1, offset - half);
                }
            }
        }
        self.queue[chunk].edit(|block| block.insert(offset, record));
        self.len += 1;
    }

    fn pop(&mut self, end: End) -> Option<Chunk> {
        if end == End::Left { self.queue.pop_front() } else { self.queue.pop_back() }
    }

    /// Undoes [`Chunks::pop`], joining the chunk to its neighbour if both are sparse.
    fn put_back(&mut self, end: End, chunk: Chunk) {
        let neighbour = if end == End::Left { self.queue.front_mut() } else { self.queue.back_mut() };
        match (neighbour.filter(|other| is_sparse(&other.block) && is_sparse(&chunk.block)), end) {
            _ if chunk.len == 0 => {}
            (Some(other), End::Left) => *other = Chunk::new(chunk.block.joined(&other.block)),
            (Some(other), End::Right) => *other = Chunk::new(other.block.joined(&chunk.block)),
            (None, End::Left) => self.queue.push_front(chunk),
            (None, End::Right) => self.queue.push_back(chunk),
        }
    }
}

impl Chunk {
    fn new(block: Block) -> Self {
        Self { len: block.len(), block: Arc::new(block) }
    }

    fn edit<T>(&mut self, change: impl FnOnce(&mut Block) -> T) -> T {
        let block = Arc::make_mut(&mut self.block);
        let result = change(block);
        self.len = block.len();
        result
    }
}

fn is_full(block: &Block) -> bool {
    block.len() >= CHUNK_MAX || block.inline_bytes() >= CHUNK_MAX_BYTES
}

fn is_sparse(block: &Block) -> bool {
    block.len() < CHUNK_MAX / 2 && block.inline_bytes() < CHUNK_MAX_BYTES / 2
}

/// The indexes, ascending, of the first `limit` elements equal to `element`, counting from `from`.
fn positions(block: &Block, element: &[u8], from: End, limit: usize) -> Vec<usize> {
    let matches = block.iter().enumerate().filter(|(_, other)| *other == element).map(|(index, _)| index);
    if from == End::Left {
        return matches.take(limit).collect();
    }
    let mut positions: Vec<usize> = matches.rev().take(limit).collect();
    positions.reverse();
    positions
}

fn remove_all(block: &mut Block, ascending: &[usize]) {
    match ascending {
        [] => {}
        [only] => block.remove(*only),
        _ => block.retain(|index| ascending.binary_search(&index).is_err()),
    }
}

impl Collection for List {
    fn len(&self) -> usize {
        match &self.0 {
            Form::Flat(block) => block.len(),
            Form::Chunked(chunks) => chunks.len,
        }
    }

    fn packed(&self) -> Option<&[u8]> {
        match &self.0 {
            Form::Flat(block) => block.packed(),
            Form::Chunked(_) => None,
        }
    }

    fn from_packed(packed: &[u8]) -> Self {
        List(Form::Flat(Block::from_packed(packed)))
    }

    fn memory(&self) -> usize {
        match &self.0 {
            Form::Flat(block) => block.memory(),
            Form::Chunked(chunks) => {
                let blocks = estimate_memory(chunks.len, chunks.queue.len(), |index| &chunks.queue[index].block);
                chunks.queue.capacity() * size_of::<Chunk>() + blocks
            }
        }
    }

    fn encoding(&self) -> &'static str {
        match self.0 {
            Form::Flat(_) => "listpack",
            Form::Chunked(_) => "quicklist",
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::packed::testing::{config, repack, text};
    use proptest::prelude::*;

    fn step(rng: &mut fastrand::Rng, list: &mut List, model: &mut Vec<Vec<u8>>, growing: bool) {
        let (element, index) = (text(rng, 50), rng.usize(..=model.len()));
        let end = if rng.bool() { End::Left } else { End::Right };
        match rng.usize(..if growing { 100 } else { 8 }) {
            0 => {
                let count = rng.usize(..=model.len().min(if growing { 5 } else { 300 }));
                list.discard(end, count);
                model.drain(if end == End::Left { 0..count } else { model.len() - count..model.len() });
            }
            1 | 2 => {
                let limit = [1, 3, usize::MAX][rng.usize(..3)];
                let mut doomed: Vec<usize> = (0..model.len()).filter(|&index| model[index] == element).collect();
                if end == End::Right {
                    doomed.reverse();
                }
                doomed.truncate(limit);
                doomed.sort_unstable();
                doomed.iter().rev().for_each(|&index| _ = model.remove(index));
                assert_eq!(list.remove_equal(&element, end, limit), doomed.len());
            }
            3 if index < model.len() => {
                list.set(index, &element);
                model[index] = element;
            }
            4 => {
                let range = index..rng.usize(index..=model.len());
                assert!(list.range(range.clone()).rev().eq(model[range].iter().rev().map(Vec::as_slice)));
            }
            5..40 => {
                list.insert(index, &element);
                model.insert(index, element);
            }
            _ => {
                list.push(end, &element);
                model.insert(if end == End::Left { 0 } else { model.len() }, element);
            }
        }
        assert_eq!(list.len(), model.len());
        assert_eq!(list.get(index), model.get(index).map(Vec::as_slice));
    }

    proptest! {
        #![proptest_config(config(8))]

        #[test]
        fn behaves_like_a_vector_and_leaves_clones_alone(seed: u64) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut list, mut model) = (List::default(), Vec::new());
            for (growing, steps) in [(true, 2000), (false, 300), (true, 400)] {
                let (clone, then) = (list.clone(), model.clone());
                for _ in 0..steps {
                    step(&mut rng, &mut list, &mut model, growing);
                    repack(&mut list);
                }
                assert!(list.iter().eq(model.iter().map(Vec::as_slice)));
                assert!(clone.iter().eq(then.iter().map(Vec::as_slice)));
            }
        }
    }
}
