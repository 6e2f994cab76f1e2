//! Strings as arrays of bits. Bit 0 is the most significant bit of the first byte.

mod combine;
mod field;

use std::ops::Range;

use super::prelude::*;
use crate::resp::number::parse_integer;

const READ: Flags = READONLY | BITMAP;
const GROW: Flags = WRITE | DENY_OOM | BITMAP;
const FETCH: &[Keys] = &[key(1, RO | ACCESS)];

pub(super) const ROWS: &[Row] = &[
    row("getbit", 3, READ | FAST, FETCH, getbit),
    row("setbit", 4, GROW, &[key(1, RW | ACCESS | UPDATE)], setbit),
    row("bitcount", -2, READ, FETCH, bitcount),
    row("bitpos", -3, READ, FETCH, bitpos),
    row("bitop", -4, GROW, &[key(2, OW | UPDATE), keys(3, -1, RO | ACCESS)], combine::bitop),
    row("bitfield", -2, GROW, &[Keys::Search(field::key_of_bitfield)], |call| field::bitfield(call, true)),
    row("bitfield_ro", -2, READ | FAST, FETCH, |call| field::bitfield(call, false)),
];

/// An offset in units of `unit` bits, as a bit that a string may have.
fn bit_offset(call: &Call<'_>, arg: &[u8], unit: u32) -> Outcome<u64> {
    let max_len = if call.is_replayed() { u32::MAX.into() } else { call.context.max_string_len as u64 };
    let offset = parse_integer(arg).and_then(|count| u64::try_from(count).ok()?.checked_mul(unit.into()));
    offset.filter(|offset| offset / 8 < max_len).ok_or("ERR bit offset is not an integer or out of range".into())
}

/// Bits past the end are zero.
fn bit(bytes: &[u8], offset: u64) -> bool {
    bytes.get((offset / 8) as usize).is_some_and(|byte| byte & 0x80 >> (offset % 8) != 0)
}

fn set_bit(bytes: &mut [u8], offset: u64, value: bool) {
    let (byte, mask) = (&mut bytes[(offset / 8) as usize], 0x80 >> (offset % 8));
    *byte = if value { *byte | mask } else { *byte & !mask };
}

/// Pads with zeros until the string has the bit at `offset`. Returns whether it grew.
fn grow_to(bytes: &mut Vec<u8>, offset: u64) -> bool {
    let (old_len, len) = (bytes.len(), (offset / 8) as usize + 1);
    super::string::pad(bytes, len);
    len > old_len
}

fn getbit(call: &mut Call<'_>) -> Outcome {
    let offset = bit_offset(call, call.args[2], 1)?;
    call.read_string(call.args[1], |bytes, out| out.flag(bit(bytes.unwrap_or_default(), offset)))
}

fn setbit(call: &mut Call<'_>) -> Outcome {
    let offset = bit_offset(call, call.args[2], 1)?;
    let value = match call.args[3] {
        b"0" => false,
        b"1" => true,
        _ => return Err("ERR bit is not an integer or out of range".into()),
    };
    let (grew, old) = call.edit_string(call.args[1], |bytes| {
        let before = (grow_to(bytes, offset), bit(bytes, offset));
        set_bit(bytes, offset, value);
        Ok(before)
    })?;
    if grew || old != value {
        call.changed(call.args[1], EventClass::String, "setbit");
    }
    call.out.flag(old);
    Ok(())
}

/// The number of bits in the unit that an optional `BYTE` or `BIT` names.
fn unit(arg: Option<&&[u8]>) -> Outcome<i64> {
    match arg {
        Some(word) if is(word, "bit") => Ok(1),
        Some(word) if !is(word, "byte") => Err(Error::SYNTAX),
        _ => Ok(8),
    }
}

/// The bits from unit `first` to unit `last`, where negative numbers count from the end. It may be empty.
fn bit_range(bytes: &[u8], first: i64, last: i64, unit: i64) -> Range<u64> {
    let total = bytes.len() as i64 * 8 / unit;
    let position = |index: i64| if index < 0 { (index + total).max(0) } else { index.min(total) };
    let end = (position(last) + 1).min(total);
    (position(first).min(end) * unit) as u64..(end * unit) as u64
}

/// Splits a range of bits into those before the first whole byte, the whole bytes, and the bits after them.
fn split(bits: Range<u64>) -> (Range<u64>, Range<usize>, Range<u64>) {
    let middle_start = bits.start.next_multiple_of(8).min(bits.end);
    let middle_end = (bits.end / 8 * 8).max(middle_start);
    (bits.start..middle_start, (middle_start / 8) as usize..(middle_end / 8) as usize, middle_end..bits.end)
}

fn count_ones(bytes: &[u8], bits: Range<u64>) -> u64 {
    let (head, middle, tail) = split(bits);
    let (words, rest) = bytes[middle].as_chunks();
    let in_words: u64 = words.iter().map(|word| u64::from(u64::from_ne_bytes(*word).count_ones())).sum();
    let in_rest: u64 = rest.iter().map(|byte| u64::from(byte.count_ones())).sum();
    in_words + in_rest + head.chain(tail).filter(|&offset| bit(bytes, offset)).count() as u64
}

fn find_bit(bytes: &[u8], bits: Range<u64>, wanted: bool) -> Option<u64> {
    let (head, middle, _) = split(bits.clone());
    let dull = [if wanted { 0 } else { 0xff }; 32];
    let skipped = bytes[middle].as_chunks().0.iter().take_while(|&chunk| *chunk == dull).count() * dull.len();
    let rest = head.end + skipped as u64 * 8..bits.end;
    head.chain(rest).find(|&offset| bit(bytes, offset) == wanted)
}

fn bitcount(call: &mut Call<'_>) -> Outcome {
    let range = &call.args[2..];
    let count = call.read_string(call.args[1], |bytes, _| match (bytes, range) {
        (None, _) => Ok(0),
        (Some(bytes), []) => Ok(count_ones(bytes, bit_range(bytes, 0, -1, 8))),
        (Some(bytes), [first, last] | [first, last, _]) => match (integer(first)?, integer(last)?) {
            (first @ ..0, last) if first > last => Ok(0),
            (first, last) => Ok(count_ones(bytes, bit_range(bytes, first, last, unit(range.get(2))?))),
        },
        _ => Err(Error::SYNTAX),
    })??;
    call.out.integer(count);
    Ok(())
}

fn bitpos(call: &mut Call<'_>) -> Outcome {
    let wanted = match integer(call.args[2])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err("ERR The bit argument must be 1 or 0.".into()),
    };
    let range = &call.args[3..];
    let position = call.read_string(call.args[1], |bytes, _| {
        let Some(bytes) = bytes else { return Ok((!wanted).then_some(0)) };
        if range.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let (first, unit) = (range.first().map_or(Ok(0), |arg| integer(arg))?, unit(range.get(2))?);
        let last = range.get(1).map(|arg| integer(arg)).transpose()?;
        let bits = bit_range(bytes, first, last.unwrap_or(-1), unit);
        // With no end given, the string counts as followed by zeros.
        let padding = (!wanted && last.is_none() && !bits.is_empty()).then_some(bits.end);
        Ok(find_bit(bytes, bits, wanted).or(padding))
    })??;
    call.out.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}
