//! A HyperLogLog in Redis's byte format.
//!
//! ```text
//! header = "HYLL" encoding(0 dense, 1 sparse) 0 0 0 cached-count(8 bytes, little-endian; top bit: stale)
//! dense  = 16,384 registers of 6 bits, least significant bit first
//! sparse = runs of equal registers: 00llllll (zeros) | 01llllll llllllll (zeros) | 1vvvvvll (value); v and l less one
//! ```
//!
//! Replicas repeat `PFADD`, and clients can `GET` the bytes. So a sparse sketch is edited exactly as Redis edits it:
//! which neighbouring runs are joined, and when the sketch turns dense, are part of the format.

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
const HEADER_LEN: usize = 16;
const DENSE_LEN: usize = HEADER_LEN + REGISTERS * 6 / 8;
const ENCODING_AT: usize = 4;
const CACHE_AT: usize = 8;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const MAX_SPARSE_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
const MAX_SHORT_ZERO_RUN: usize = 64;

pub type Registers = [u8; REGISTERS];

/// The runs of a sparse sketch do not add up to the number of registers.
#[derive(Debug)]
pub struct Corrupted;

#[derive(Clone, Copy)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    /// The bytes that it is stored in.
    pub width: usize,
}

impl Run {
    fn at(bytes: &[u8], position: usize) -> Option<Run> {
        let first = *bytes.get(position)?;
        let low = usize::from(first & 0x3f);
        Some(match first >> 6 {
            0 => Run { value: 0, len: low + 1, width: 1 },
            1 => Run { value: 0, len: (low << 8 | usize::from(*bytes.get(position + 1)?)) + 1, width: 2 },
            _ => Run { value: (first >> 2 & 0x1f) + 1, len: (low & 3) + 1, width: 1 },
        })
    }
}

fn value_run(value: u8, len: usize) -> u8 {
    0x80 | (value - 1) << 2 | (len - 1) as u8
}

fn put_run(out: &mut Vec<u8>, value: u8, len: usize) {
    match (value, len) {
        (_, 0) => {}
        (0, ..=MAX_SHORT_ZERO_RUN) => out.push((len - 1) as u8),
        (0, _) => out.extend_from_slice(&(0x4000 | (len - 1) as u16).to_be_bytes()),
        _ => out.push(value_run(value, len)),
    }
}

pub fn empty() -> Vec<u8> {
    let mut sketch = b"HYLL".to_vec();
    sketch.resize(HEADER_LEN, 0);
    sketch[ENCODING_AT] = SPARSE;
    put_run(&mut sketch, 0, REGISTERS);
    sketch
}

/// Every other function here takes only bytes that pass this.
pub fn is_sketch(bytes: &[u8]) -> bool {
    bytes.len() >= HEADER_LEN
        && bytes.starts_with(b"HYLL")
        && (bytes[ENCODING_AT] == SPARSE || bytes[ENCODING_AT] == DENSE && bytes.len() == DENSE_LEN)
}

pub fn is_dense(sketch: &[u8]) -> bool {
    sketch[ENCODING_AT] == DENSE
}

pub fn cached_count(sketch: &[u8]) -> Option<u64> {
    let count = u64::from_le_bytes(*sketch[CACHE_AT..].first_chunk()?);
    (count >> 63 == 0).then_some(count)
}

pub fn cache_count(sketch: &mut [u8], count: u64) {
    sketch[CACHE_AT..HEADER_LEN].copy_from_slice(&count.to_le_bytes());
}

pub fn invalidate_cache(sketch: &mut [u8]) {
    sketch[HEADER_LEN - 1] |= 0x80;
}

/// The runs of a sparse sketch.
pub fn runs(sketch: &[u8]) -> impl Iterator<Item = Run> {
    let mut position = HEADER_LEN;
    std::iter::from_fn(move || Run::at(sketch, position).inspect(|run| position += run.width))
}

pub fn verify(sketch: &[u8]) -> Result<(), Corrupted> {
    if is_dense(sketch) || runs(sketch).map(|run| run.len).sum::<usize>() == REGISTERS {
        Ok(())
    } else {
        Err(Corrupted)
    }
}

/// Raises each of `registers` to the sketch's value for it.
pub fn merge_into(registers: &mut Registers, sketch: &[u8]) -> Result<(), Corrupted> {
    if is_dense(sketch) {
        for (four, bytes) in registers.chunks_exact_mut(4).zip(sketch[HEADER_LEN..].chunks_exact(3)) {
            let bits = u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0]);
            for (index, register) in four.iter_mut().enumerate() {
                *register = (*register).max((bits >> (6 * index)) as u8 & 0x3f);
            }
        }
        return Ok(());
    }
    let mut rest = &mut registers[..];
    for run in runs(sketch) {
        let covered = rest.split_off_mut(..run.len).ok_or(Corrupted)?;
        covered.iter_mut().for_each(|register| *register = run.value.max(*register));
    }
    if rest.is_empty() { Ok(()) } else { Err(Corrupted) }
}

pub fn registers(sketch: &[u8]) -> Result<Registers, Corrupted> {
    let mut registers = [0; REGISTERS];
    merge_into(&mut registers, sketch).map(|()| registers)
}

pub fn make_dense(sketch: &mut Vec<u8>) -> Result<(), Corrupted> {
    if !is_dense(sketch) {
        let registers = registers(sketch)?;
        sketch.truncate(HEADER_LEN);
        sketch.reserve_exact(DENSE_LEN - HEADER_LEN);
        sketch[ENCODING_AT] = DENSE;
        for four in registers.chunks_exact(4) {
            let bits = four.iter().rev().fold(0, |bits, &register| bits << 6 | u32::from(register));
            sketch.extend_from_slice(&bits.to_le_bytes()[..3]);
        }
    }
    Ok(())
}

/// The register that an element falls in, and the value that it asks for there.
pub fn locate(element: &[u8]) -> (usize, u8) {
    let hash = murmur_hash_64a(element, 0xadc8_3b19);
    let pattern = hash >> INDEX_BITS | 1 << (64 - INDEX_BITS);
    (hash as usize % REGISTERS, pattern.trailing_zeros() as u8 + 1)
}

/// Whether [`raise`] would change the sketch.
pub fn is_below(sketch: &[u8], index: usize, value: u8) -> Result<bool, Corrupted> {
    let current = if is_dense(sketch) {
        dense_group(sketch, index) >> (index % 4 * 6) & 0x3f
    } else {
        find_run(sketch, index)?.run.value.into()
    };
    Ok(current < value.into())
}

/// Sets a register to `value` unless it is that high already. The cached count is left to the caller.
pub fn raise(sketch: &mut Vec<u8>, index: usize, value: u8, max_sparse_len: usize) -> Result<(), Corrupted> {
    if !is_dense(sketch) {
        if value <= MAX_SPARSE_VALUE && raise_sparse(sketch, index, value, max_sparse_len)? {
            return Ok(());
        }
        make_dense(sketch)?;
    }
    let (bits, shift) = (dense_group(sketch, index), index % 4 * 6);
    let bits = bits & !(0x3f << shift) | (bits >> shift & 0x3f).max(value.into()) << shift;
    sketch[HEADER_LEN + index / 4 * 3..][..3].copy_from_slice(&bits.to_le_bytes()[..3]);
    Ok(())
}

/// The three bytes that hold a register and its three neighbours.
fn dense_group(sketch: &[u8], index: usize) -> u32 {
    let bytes = &sketch[HEADER_LEN + index / 4 * 3..];
    u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0])
}

struct Place {
    run: Run,
    position: usize,
    previous_position: usize,
    /// How many of the run's registers come before the one sought.
    offset: usize,
}

fn find_run(sketch: &[u8], index: usize) -> Result<Place, Corrupted> {
    let (mut position, mut previous_position, mut offset) = (HEADER_LEN, HEADER_LEN, index);
    loop {
        let run = Run::at(sketch, position).ok_or(Corrupted)?;
        if offset < run.len {
            return Ok(Place { run, position, previous_position, offset });
        }
        (previous_position, position, offset) = (position, position + run.width, offset - run.len);
    }
}

/// Returns false, having changed nothing, if the sketch would outgrow `max_len`.
fn raise_sparse(sketch: &mut Vec<u8>, index: usize, value: u8, max_len: usize) -> Result<bool, Corrupted> {
    let Place { run, position, previous_position, offset } = find_run(sketch, index)?;
    if run.value >= value {
        return Ok(true);
    }
    let mut split = Vec::with_capacity(5);
    put_run(&mut split, run.value, offset);
    put_run(&mut split, value, 1);
    put_run(&mut split, run.value, run.len - offset - 1);
    if split.len() > run.width && sketch.len() + split.len() - run.width > max_len {
        return Ok(false);
    }
    sketch.splice(position..position + run.width, split);
    join_runs(sketch, previous_position);
    Ok(true)
}

/// Takes five steps from `position`; each joins two runs of one value or moves past a run.
fn join_runs(sketch: &mut Vec<u8>, mut position: usize) {
    for _ in 0..5 {
        let Some(run) = Run::at(sketch, position) else { return };
        match Run::at(sketch, position + run.width) {
            Some(next) if run.value != 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN => {
                sketch[position] = value_run(run.value, run.len + next.len);
                sketch.remove(position + 1);
            }
            _ => position += run.width,
        }
    }
}

/// Otmar Ertl's estimator ("New cardinality estimation algorithms for HyperLogLog sketches", 2017).
pub fn estimate(registers: &Registers) -> u64 {
    const HIGHEST: usize = 64 - INDEX_BITS as usize + 1;
    let mut histogram = [0u32; 64];
    registers.iter().for_each(|&register| histogram[usize::from(register)] += 1);
    let (m, histogram) = (REGISTERS as f64, histogram.map(f64::from));
    let saturated = m * tau((m - histogram[HIGHEST]) / m);
    let sum = histogram[1..HIGHEST].iter().rev().fold(saturated, |sum, count| (sum + count) * 0.5);
    let alpha = 0.5 / std::f64::consts::LN_2;
    (alpha * m * m / (sum + m * sigma(histogram[0] / m))).round() as i64 as u64
}

/// x + the sum over k from 1 of x^(2^k) * 2^(k-1).
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    converge(x, || {
        (power, weight) = (power * power, weight * 2.0);
        power * weight
    })
}

/// A third of: 1 - x - the sum over k from 1 of (1 - x^(2^-k))^2 * 2^-k.
fn tau(x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    let sum = converge(1.0 - x, || {
        (root, weight) = (root.sqrt(), weight * 0.5);
        -(1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

/// Adds terms until they no longer change the sum.
fn converge(mut sum: f64, mut term: impl FnMut() -> f64) -> f64 {
    loop {
        let next = sum + term();
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

/// Austin Appleby's MurmurHash64A.
fn murmur_hash_64a(bytes: &[u8], seed: u64) -> u64 {
    let multiply = |number: u64| number.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |number: u64| number ^ number >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = seed ^ multiply(bytes.len() as u64);
    for word in words {
        hash = multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))));
    }
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    }
    fold(multiply(fold(hash)))
}
