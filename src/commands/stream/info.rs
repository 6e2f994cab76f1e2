//! `XINFO`.

use super::{limit_or_all, no_group, reply_each, reply_entry, reply_id};
use crate::commands::prelude::*;
use crate::store::Stream;
use crate::store::stream::{Consumer, Group, StreamId};

const DEFAULT_COUNT: i64 = 10;

fn find(call: &mut Call<'_>) -> Outcome<View<Stream>> {
    call.read(call.args[2])?.ok_or(Error::NO_SUCH_KEY)
}

/// Writes a map's key, and returns the reply for its value.
fn named<'a>(out: &'a mut Reply, name: &str) -> &'a mut Reply {
    out.bulk(name);
    out
}

pub(super) fn stream(call: &mut Call<'_>) -> Outcome {
    let stream = find(call)?;
    let full_count = match call.args[3..] {
        [] => None,
        [full] if is(full, "full") => Some(DEFAULT_COUNT),
        [full, word, count] if is(full, "full") && is(word, "count") => {
            Some(Some(integer(count)?).filter(|&count| count >= 0).unwrap_or(DEFAULT_COUNT))
        }
        _ => return Err(subcommand_usage(call.args)),
    };
    let out = &mut *call.out;
    out.map(if full_count.is_some() { 9 } else { 10 });
    named(out, "length").integer(stream.len());
    // There is no radix tree: its keys would be the blocks, and its nodes those and the one index above them.
    named(out, "radix-tree-keys").integer(stream.blocks().len());
    named(out, "radix-tree-nodes").integer(stream.blocks().len() + 1);
    reply_id(named(out, "last-generated-id"), stream.last_id);
    reply_id(named(out, "max-deleted-entry-id"), stream.max_deleted_id);
    named(out, "entries-added").integer(stream.entries_added as i64);
    reply_id(named(out, "recorded-first-entry-id"), stream.first_id());
    if let Some(count) = full_count.map(limit_or_all) {
        reply_each(named(out, "entries"), stream.range(StreamId::MIN, StreamId::MAX).take(count), reply_entry);
        reply_each(named(out, "groups"), stream.groups(), |out, (name, group)| {
            full_group(out, &stream, name, group, count)
        });
        return Ok(());
    }
    named(out, "groups").integer(stream.groups().len());
    for (name, entry) in [("first-entry", stream.first()), ("last-entry", stream.last())] {
        match entry {
            Some(entry) => reply_entry(named(out, name), entry),
            None => named(out, name).null(),
        }
    }
    Ok(())
}

/// Three pairs of a group's map.
fn progress(out: &mut Reply, stream: &Stream, group: &Group) {
    reply_id(named(out, "last-delivered-id"), group.last_delivered);
    for (name, count) in [("entries-read", group.entries_read.map(|count| count as i64)), ("lag", stream.lag(group))] {
        match count {
            Some(count) => named(out, name).integer(count),
            None => named(out, name).null(),
        }
    }
}

fn full_group(out: &mut Reply, stream: &Stream, name: &[u8], group: &Group, count: usize) {
    out.map(7);
    named(out, "name").bulk(name);
    progress(out, stream, group);
    named(out, "pel-count").integer(group.pending_len());
    reply_each(named(out, "pending"), group.pending_from(StreamId::MIN).take(count), |out, (id, pending)| {
        out.array(4);
        reply_id(out, id);
        out.bulk(&pending.consumer);
        out.integer(pending.delivery.at_ms);
        out.integer(pending.delivery.count);
    });
    reply_each(named(out, "consumers"), group.consumers(), |out, consumer| full_consumer(out, group, consumer, count));
}

fn full_consumer(out: &mut Reply, group: &Group, consumer: &Consumer, count: usize) {
    out.map(4);
    named(out, "name").bulk(consumer.name());
    named(out, "seen-time").integer(consumer.seen_at_ms);
    named(out, "pel-count").integer(consumer.pending_len());
    reply_each(named(out, "pending"), group.held_by(consumer, StreamId::MIN).take(count), |out, (id, pending)| {
        out.array(3);
        reply_id(out, id);
        out.integer(pending.delivery.at_ms);
        out.integer(pending.delivery.count);
    });
}

pub(super) fn groups(call: &mut Call<'_>) -> Outcome {
    let stream = find(call)?;
    reply_each(call.out, stream.groups(), |out, (name, group)| {
        out.map(6);
        named(out, "name").bulk(name);
        named(out, "consumers").integer(group.consumers().len());
        named(out, "pending").integer(group.pending_len());
        progress(out, &stream, group);
    });
    Ok(())
}

pub(super) fn consumers(call: &mut Call<'_>) -> Outcome {
    let (stream, now) = (find(call)?, call.now());
    let group = stream.group(call.args[3]).ok_or_else(|| no_group(call.args[2], call.args[3]))?;
    reply_each(call.out, group.consumers(), |out, consumer| {
        out.map(3);
        named(out, "name").bulk(consumer.name());
        named(out, "pending").integer(consumer.pending_len());
        named(out, "idle").integer(now.saturating_sub(consumer.seen_at_ms).max(0));
    });
    Ok(())
}
