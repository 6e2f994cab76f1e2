//! Taking the lowest or highest members off sorted sets, at once or when there are some.

use super::Listing;
use crate::commands::elements::{MultiPop, optional_count};
use crate::commands::prelude::*;
use crate::store::SortedSet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extreme {
    Min,
    Max,
}

impl Extreme {
    fn parse(word: &[u8]) -> Outcome<Extreme> {
        match word {
            _ if is(word, "min") => Ok(Extreme::Min),
            _ if is(word, "max") => Ok(Extreme::Max),
            _ => Err(Error::SYNTAX),
        }
    }

    fn command(self) -> &'static [u8] {
        if self == Extreme::Min { b"ZPOPMIN" } else { b"ZPOPMAX" }
    }
}

/// Pops up to `count` members into the reply, after what `header` writes. Returns how many, if the set exists.
fn take(
    call: &mut Call<'_>,
    key: &[u8],
    (end, count): (Extreme, usize),
    listing: Listing,
    header: impl FnOnce(&mut Reply, usize),
) -> Outcome<Option<usize>> {
    let taken = call.edit(key, |set: &mut SortedSet, out| {
        let (len, count) = (set.len(), count.min(set.len()));
        header(out, count);
        let write = |pair| listing.write(out, pair);
        match end {
            Extreme::Min => set.range(0..count).for_each(write),
            Extreme::Max => set.range(len - count..len).rev().for_each(write),
        }
        set.remove_range(if end == Extreme::Min { 0..count } else { len - count..len });
        count
    })?;
    let event = if end == Extreme::Min { "zpopmin" } else { "zpopmax" };
    call.changed_many(key, EventClass::SortedSet, event, taken.unwrap_or(0));
    Ok(taken)
}

pub(super) fn pop(call: &mut Call<'_>, end: Extreme) -> Outcome {
    let count = optional_count(call.args)?;
    let listing = if count.is_some() { Listing::of(true, call.out) } else { Listing::Flat };
    if take(call, call.args[1], (end, count.unwrap_or(1)), listing, |out, count| listing.begin(out, count))?.is_none() {
        call.out.array(0);
    }
    Ok(())
}

pub(super) fn blocking_pop(call: &mut Call<'_>, end: Extreme) -> Outcome {
    let last = call.args.len() - 1;
    let (keys, timeout) = (&call.args[1..last], timeout_in_seconds(call.args[last])?);
    for key in keys {
        let header = |out: &mut Reply, _| {
            out.array(3);
            out.bulk(key);
        };
        if take(call, key, (end, 1), Listing::Flat, header)?.is_some() {
            call.replicate(&[end.command(), key]);
            return Ok(());
        }
    }
    call.block(keys, Kind::SortedSet, timeout);
    Ok(())
}

/// Pops from the first of the sets that exists. Returns whether one did.
fn take_from_first(call: &mut Call<'_>, request: &MultiPop<'_, Extreme>) -> Outcome<bool> {
    for key in request.keys {
        let header = |out: &mut Reply, count| {
            out.array(2);
            out.bulk(key);
            out.array(count);
        };
        if let Some(count) = take(call, key, (request.end, request.count), Listing::Nested, header)? {
            call.replicate(&[request.end.command(), key, itoa::Buffer::new().format(count).as_bytes()]);
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) fn zmpop(call: &mut Call<'_>) -> Outcome {
    if !take_from_first(call, &MultiPop::parse(&call.args[1..], Extreme::parse)?)? {
        call.out.null_array();
    }
    Ok(())
}

pub(super) fn bzmpop(call: &mut Call<'_>) -> Outcome {
    let (request, timeout) = (MultiPop::parse(&call.args[2..], Extreme::parse)?, timeout_in_seconds(call.args[1])?);
    if !take_from_first(call, &request)? {
        call.block(request.keys, Kind::SortedSet, timeout);
    }
    Ok(())
}
