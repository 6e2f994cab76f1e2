//! Replicating a change to many elements. Each command that is made up for that repeats the key, which can be long.

use super::prelude::*;

/// Names up to this long cost no more than the elements that they are repeated for, within a small factor.
const SHORT_NAMES: usize = 1024;
const REPEATED_BYTES_MAX: usize = 256 << 20;

fn bytes_in(words: &[&[u8]]) -> usize {
    words.iter().map(|word| word.len()).sum()
}

/// How many elements go in one command with these names: few, yet enough that the names add a byte to each at most.
/// It is even, so that pairs stay together.
pub(super) fn batch_len(names: &[&[u8]]) -> usize {
    bytes_in(names).max(SHORT_NAMES).next_multiple_of(2)
}

/// Sends `command key argument...` to replicas, in as many commands as keeps each of them short.
pub(super) fn replicate_in_batches(call: &mut Call<'_>, command: &[u8], key: &[u8], arguments: &[impl AsRef<[u8]>]) {
    for batch in arguments.chunks(batch_len(&[key])) {
        call.replicate(&[command, key].into_iter().chain(batch.iter().map(AsRef::as_ref)).collect::<Vec<_>>());
    }
}

/// Must precede a change that takes up to `times` commands, each with these names.
pub(super) fn check_repeats(call: &Call<'_>, names: &[&[u8]], times: usize) -> Outcome {
    let bytes = bytes_in(names);
    if bytes > SHORT_NAMES && bytes.saturating_mul(times.saturating_sub(1)) > REPEATED_BYTES_MAX && !call.is_replayed()
    {
        return Err(
            "ERR replicating this would repeat more than 256 MB of names; use shorter ones or fewer elements".into()
        );
    }
    Ok(())
}
