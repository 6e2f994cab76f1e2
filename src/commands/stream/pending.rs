//! `XACK` and `XPENDING`.

use super::{edit_group, ids, no_key_or_group, reply_each, reply_id};
use crate::commands::prelude::*;
use crate::store::Stream;
use crate::store::stream::{Group, Pending, StreamId};

pub(super) fn xack(call: &mut Call<'_>) -> Outcome {
    let (key, name, mut acknowledged) = (call.args[1], call.args[2], 0);
    if call.read::<Stream>(key)?.is_some_and(|stream| stream.group(name).is_some()) {
        let ids = ids::all_exact(&call.args[3..])?;
        acknowledged =
            edit_group(call, key, name, |group| ids.into_iter().filter(|&id| group.acknowledge(id)).count())?;
    }
    if acknowledged > 0 {
        call.changed_quietly();
    }
    call.out.integer(acknowledged);
    Ok(())
}

/// Which pending entries to list.
struct Query<'a> {
    min_idle: i64,
    count: usize,
    first: StreamId,
    last: StreamId,
    consumer: Option<&'a [u8]>,
}

impl<'a> Query<'a> {
    fn parse(args: &[&'a [u8]]) -> Outcome<Query<'a>> {
        let (min_idle, args) = match args {
            _ if !(3..=6).contains(&args.len()) => return Err(Error::SYNTAX),
            [word, min_idle, rest @ ..] if is(word, "idle") => (integer(min_idle)?, rest),
            _ => (0, args),
        };
        let [first, last, count, rest @ ..] = args else { return Err(Error::SYNTAX) };
        let count = integer(count)?.max(0) as usize;
        Ok(Query {
            min_idle,
            count,
            first: ids::first(first)?,
            last: ids::last(last)?,
            consumer: rest.first().copied(),
        })
    }

    fn reply<'p>(&self, out: &mut Reply, now: i64, entries: impl Iterator<Item = (StreamId, &'p Pending)>) {
        let idle = |pending: &Pending| now.saturating_sub(pending.delivery.at_ms).max(0);
        let wanted =
            entries.take_while(|&(id, _)| id <= self.last).filter(|(_, pending)| idle(pending) >= self.min_idle);
        reply_each(out, wanted.take(self.count), |out, (id, pending)| {
            out.array(4);
            reply_id(out, id);
            out.bulk(&pending.consumer);
            out.integer(idle(pending));
            out.integer(pending.delivery.count);
        });
    }
}

pub(super) fn xpending(call: &mut Call<'_>) -> Outcome {
    let (key, name, now) = (call.args[1], call.args[2], call.now());
    let query = (call.args.len() > 3).then(|| Query::parse(&call.args[3..])).transpose()?;
    let stream = call.read::<Stream>(key)?;
    let group = stream.as_ref().and_then(|stream| stream.group(name)).ok_or_else(|| no_key_or_group(key, name))?;
    let Some(query) = query else {
        summarize(call.out, group);
        return Ok(());
    };
    match query.consumer.map(|name| group.consumer(name)) {
        None => query.reply(call.out, now, group.pending_from(query.first)),
        Some(Some(consumer)) => query.reply(call.out, now, group.held_by(consumer, query.first)),
        Some(None) => call.out.array(0),
    }
    Ok(())
}

fn summarize(out: &mut Reply, group: &Group) {
    out.array(4);
    out.integer(group.pending_len());
    let (Some((first, _)), Some(last)) = (group.pending_from(StreamId::MIN).next(), group.last_pending_id()) else {
        out.null();
        out.null();
        return out.null_array();
    };
    reply_id(out, first);
    reply_id(out, last);
    reply_each(out, group.consumers().filter(|consumer| consumer.pending_len() > 0), |out, consumer| {
        out.array(2);
        out.bulk(consumer.name());
        out.bulk_integer(consumer.pending_len());
    });
}
