//! `XLEN`, `XRANGE` and `XREVRANGE`.

use super::{ids, reply_each, reply_entry};
use crate::commands::prelude::*;
use crate::store::Stream;

pub(super) fn xlen(call: &mut Call<'_>) -> Outcome {
    let len = call.read::<Stream>(call.args[1])?.map_or(0, |stream| stream.len());
    call.out.integer(len);
    Ok(())
}

pub(super) fn xrange(call: &mut Call<'_>, backwards: bool) -> Outcome {
    let (first, last) = if backwards { (call.args[3], call.args[2]) } else { (call.args[2], call.args[3]) };
    let (first, last, mut count) = (ids::first(first)?, ids::last(last)?, usize::MAX);
    for option in call.args[4..].chunks(2) {
        match *option {
            [word, number] if is(word, "count") => count = integer(number)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    match call.read::<Stream>(call.args[1])? {
        None => call.out.array(0),
        Some(_) if count == 0 => call.out.null_array(),
        Some(stream) if backwards => reply_each(call.out, stream.range(first, last).rev().take(count), reply_entry),
        Some(stream) => reply_each(call.out, stream.range(first, last).take(count), reply_entry),
    }
    Ok(())
}
