//! LZF decompression into a reused buffer that grows only as far as the data really expands.

use crate::rdb::error::{Cause, Decoded, require};

const DAMAGE: &str = "a compressed string does not expand to its stated length";

/// Replaces the contents of `out` with the `len` bytes that `input` expands to.
pub fn decompress(mut input: &[u8], len: usize, out: &mut Vec<u8>) -> Decoded<()> {
    out.clear();
    while let Some(&control) = input.split_off_first() {
        let control = usize::from(control);
        if control < 32 {
            out.extend_from_slice(input.split_off(..=control).ok_or(Cause::Damaged(DAMAGE))?);
        } else {
            let mut next = || input.split_off_first().map(|&byte| usize::from(byte)).ok_or(Cause::Damaged(DAMAGE));
            let count = 2 + if control >> 5 == 7 { 7 + next()? } else { control >> 5 };
            let distance = ((control & 31) << 8 | next()?) + 1;
            let from = out.len().checked_sub(distance).ok_or(Cause::Damaged(DAMAGE))?;
            // A copy may overlap its own output, and then repeats it.
            let end = out.len() + count;
            while out.len() < end {
                out.extend_from_within(from..out.len().min(from + end - out.len()));
            }
        }
        require(out.len() <= len, DAMAGE)?;
    }
    require(out.len() == len, DAMAGE)
}
