//! `XDEL`, and `XDELEX` and `XACKDEL`, which also mind what consumer groups hold.

use super::{edit_stream, ids, replicate_with_ids};
use crate::commands::prelude::*;
use crate::resp::number::parse_integer;
use crate::store::Stream;
use crate::store::stream::StreamId;

/// What removing an entry means for the groups that refer to it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum References {
    /// `KEEPREF`: it stays in their pending lists.
    #[default]
    Keep,
    /// `DELREF`: it leaves them.
    Release,
    /// `ACKED`: it is not removed until every group has read and acknowledged it.
    Await,
}

impl References {
    pub fn named(word: &[u8]) -> Option<References> {
        let names = [("keepref", References::Keep), ("delref", References::Release), ("acked", References::Await)];
        names.into_iter().find(|(name, _)| is(word, name)).map(|(_, references)| references)
    }
}

/// The pending entries that each group has lost.
#[derive(Default)]
pub(super) struct Released(Vec<(Vec<u8>, Vec<StreamId>)>);

impl Released {
    /// Takes `ids` out of every group's pending list.
    pub fn release(stream: &mut Stream, ids: &[StreamId]) -> Released {
        let held = stream.groups().filter_map(|(name, group)| {
            let held: Vec<_> = ids.iter().copied().filter(|&id| group.pending(id).is_some()).collect();
            (!held.is_empty()).then(|| (name.to_vec(), held))
        });
        let released = Released(held.collect());
        for (name, ids) in &released.0 {
            if let Some(group) = stream.group_mut(name) {
                ids.iter().for_each(|&id| _ = group.acknowledge(id));
            }
        }
        released
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn replicate(&self, call: &mut Call<'_>, key: &[u8]) {
        self.0.iter().for_each(|(group, ids)| replicate_with_ids(call, &[b"XACK", key, group], ids, &[]));
    }
}

pub(super) fn xdel(call: &mut Call<'_>) -> Outcome {
    let (key, ids) = (call.args[1], ids::all_exact(&call.args[2..]));
    let deleted =
        call.edit(key, |stream: &mut Stream, _| ids.map(|ids| ids.into_iter().filter(|&id| stream.delete(id)).count()));
    let deleted = deleted?.transpose()?.unwrap_or(0);
    if deleted > 0 {
        call.changed(key, EventClass::Stream, "xdel");
    }
    call.out.integer(deleted);
    Ok(())
}

pub(super) fn xdelex(call: &mut Call<'_>) -> Outcome {
    delete_each(call, None, &call.args[2..])
}

pub(super) fn xackdel(call: &mut Call<'_>) -> Outcome {
    delete_each(call, Some(call.args[2]), &call.args[3..])
}

/// The reply for one ID.
#[derive(Clone, Copy)]
enum Verdict {
    Missing = -1,
    Deleted = 1,
    StillAwaited = 2,
}

fn parse<'a>(mut args: &'a [&'a [u8]]) -> Outcome<(References, &'a [&'a [u8]])> {
    let (mut references, mut ids) = (None, None);
    while let Some(word) = args.split_off_first() {
        if references.is_none() && References::named(word).is_some() {
            references = References::named(word);
            continue;
        }
        let count = args.split_off_first().filter(|_| is(word, "ids")).ok_or(Error::SYNTAX)?;
        let count =
            parse_integer(count).filter(|&count| count > 0).ok_or("ERR Number of IDs must be a positive integer")?;
        ids = Some(
            args.split_off(..count as usize).ok_or("ERR The `numids` parameter must match the number of arguments")?,
        );
    }
    Ok((references.unwrap_or_default(), ids.ok_or("ERR IDS option is required")?))
}

/// With a group, deletes only the entries that are pending there, and acknowledges them first.
fn delete_each<'a>(call: &mut Call<'a>, group: Option<&[u8]>, args: &'a [&'a [u8]]) -> Outcome {
    let key = call.args[1];
    let exists =
        call.read_for_write::<Stream>(key)?.is_some_and(|stream| group.is_none_or(|name| stream.group(name).is_some()));
    let (references, ids) = parse(args)?;
    call.out.array(ids.len());
    if !exists {
        ids.iter().for_each(|_| call.out.integer(Verdict::Missing as i8));
        return Ok(());
    }
    let ids = ids::all_exact(ids)?;
    let (mut considered, mut deleted) = (Vec::new(), Vec::new());
    let released = edit_stream(call, key, |stream, out| {
        for id in ids {
            if group.and_then(|name| stream.group_mut(name)).is_some_and(|group| !group.acknowledge(id)) {
                out.integer(Verdict::Missing as i8);
                continue;
            }
            considered.push(id);
            let verdict = if references == References::Await && stream.is_awaited(id) {
                Verdict::StillAwaited
            } else if stream.delete(id) {
                deleted.push(id);
                Verdict::Deleted
            } else if group.is_some() {
                Verdict::Deleted
            } else {
                Verdict::Missing
            };
            out.integer(verdict as i8);
        }
        if references == References::Release { Released::release(stream, &considered) } else { Released::default() }
    })?;
    if let Some(group) = group {
        replicate_with_ids(call, &[b"XACK", key, group], &considered, &[]);
    }
    released.replicate(call, key);
    replicate_with_ids(call, &[b"XDEL", key], &deleted, &[]);
    if !deleted.is_empty() {
        call.changed(key, EventClass::Stream, "xdel");
    }
    Ok(())
}
