//! `XCLAIM` and `XAUTOCLAIM`: taking over entries that another consumer has left pending.

use std::collections::BTreeMap;

use super::delivery::{Recipient, move_group};
use super::{edit_group, ids, replicate_with_ids, reply_each, reply_entry, reply_id};
use crate::commands::prelude::*;
use crate::resp::number::parse_integer;
use crate::store::stream::{Delivery, StreamId};

/// `XAUTOCLAIM` looks at this many pending entries for each that it may return.
const ATTEMPTS_PER_ENTRY: usize = 10;

/// The decisions of one command, made before anything changes.
#[derive(Default)]
struct Claims {
    granted: Vec<(StreamId, Delivery)>,
    /// Pending entries that are no longer in the stream, and so stop being pending.
    vanished: Vec<StreamId>,
}

impl Claims {
    fn carry_out(&self, call: &mut Call<'_>, recipient: Recipient<'_>, just_ids: bool) -> Outcome {
        let Recipient { key, group, .. } = recipient;
        if !self.vanished.is_empty() {
            edit_group(call, key, group, |group| self.vanished.iter().for_each(|&id| _ = group.acknowledge(id)))?;
            replicate_with_ids(call, &[b"XACK", key, group], &self.vanished, &[]);
        }
        if !self.granted.is_empty() {
            recipient.deliver(call, &self.granted)?;
        }
        let ids = self.granted.iter().map(|&(id, _)| id);
        if just_ids {
            reply_each(call.out, ids, reply_id);
        } else {
            let stream = recipient.stream(call)?;
            reply_each(call.out, ids.filter_map(|id| stream.get(id)), reply_entry);
        }
        Ok(())
    }
}

fn recipient<'a>(call: &Call<'a>) -> Recipient<'a> {
    Recipient { key: call.args[1], group: call.args[2], consumer: call.args[3] }
}

fn is_idle(delivery: Delivery, min_idle: i64, now: i64) -> bool {
    min_idle <= 0 || now.saturating_sub(delivery.at_ms) >= min_idle
}

#[derive(Default)]
struct Options {
    force: bool,
    just_ids: bool,
    delivered_at: Option<i64>,
    delivery_count: Option<u64>,
    last_id: StreamId,
}

impl Options {
    fn parse(mut args: &[&[u8]], now: i64) -> Outcome<Options> {
        let mut options = Options::default();
        while let Some(word) = args.split_off_first() {
            let unrecognized = || format!("ERR Unrecognized XCLAIM option '{}'", lossy(word));
            let mut value = || args.split_off_first().ok_or_else(unrecognized);
            let mut number =
                |name| parse_integer(value()?).ok_or_else(|| format!("ERR Invalid {name} option argument for XCLAIM"));
            if is(word, "force") {
                options.force = true;
            } else if is(word, "justid") {
                options.just_ids = true;
            } else if is(word, "idle") {
                options.delivered_at = Some(now.saturating_sub(number("IDLE")?));
            } else if is(word, "time") {
                options.delivered_at = Some(number("TIME")?);
            } else if is(word, "retrycount") {
                options.delivery_count = number("RETRYCOUNT")?.try_into().ok();
            } else if is(word, "lastid") {
                options.last_id = ids::exact(value()?)?;
            } else {
                return Err(unrecognized().into());
            }
        }
        Ok(options)
    }
}

pub(super) fn xclaim(call: &mut Call<'_>) -> Outcome {
    let (recipient, now) = (recipient(call), call.now());
    let stream = recipient.stream(call)?;
    let group = recipient.group_in(&stream)?;
    let min_idle = parse_integer(call.args[4]).ok_or("ERR Invalid min-idle-time argument for XCLAIM")?;
    let ids: Vec<_> = call.args[5..].iter().map_while(|arg| ids::exact(arg).ok()).collect();
    let options = Options::parse(&call.args[5 + ids.len()..], now)?;
    // A client's clock may be wrong, and a time that cannot be right is taken as now.
    let at_ms = options.delivered_at.filter(|&time| (0..=now).contains(&time)).unwrap_or(now);

    // An ID may be named twice; the second time sees what the first did.
    let (mut claims, mut decided) = (Claims::default(), BTreeMap::new());
    for id in ids {
        let previous = decided.get(&id).copied().or_else(|| group.pending(id).map(|pending| pending.delivery));
        let count = match previous {
            _ if stream.get(id).is_none() => {
                claims.vanished.extend(previous.map(|_| id));
                continue;
            }
            Some(previous) if is_idle(previous, min_idle, now) => previous.count,
            None if options.force => 1,
            _ => continue,
        };
        let mut delivery = Delivery { at_ms, count };
        if let Some(count) = options.delivery_count {
            delivery.count = count;
        } else if !options.just_ids {
            delivery = delivery.repeated(at_ms);
        }
        decided.insert(id, delivery);
        claims.granted.push((id, delivery));
    }
    let (has_moved, entries_read) = (options.last_id > group.last_delivered, group.entries_read);
    drop(stream);
    recipient.check_redeliveries(call, claims.granted.len())?;
    if has_moved {
        move_group(call, recipient.key, recipient.group, options.last_id, entries_read)?;
    }
    claims.carry_out(call, recipient, options.just_ids)
}

pub(super) fn xautoclaim(call: &mut Call<'_>) -> Outcome {
    let (recipient, now) = (recipient(call), call.now());
    let min_idle = parse_integer(call.args[4]).ok_or("ERR Invalid min-idle-time argument for XAUTOCLAIM")?;
    let (first, mut options, mut count, mut just_ids) = (ids::first(call.args[5])?, call.args[6..].iter(), 100, false);
    while let Some(word) = options.next() {
        if is(word, "justid") {
            just_ids = true;
        } else {
            let number = options.next().filter(|_| is(word, "count")).ok_or(Error::SYNTAX)?;
            count = integer_in(number, 1..=i64::MAX / 16).or(Err("ERR COUNT must be > 0"))? as usize;
        }
    }
    let (stream, mut claims, mut cursor) = (recipient.stream(call)?, Claims::default(), StreamId::MIN);
    for (attempts, (id, pending)) in recipient.group_in(&stream)?.pending_from(first).enumerate() {
        if attempts == count * ATTEMPTS_PER_ENTRY || claims.granted.len() + claims.vanished.len() == count {
            cursor = id;
            break;
        }
        if stream.get(id).is_none() {
            claims.vanished.push(id);
        } else if is_idle(pending.delivery, min_idle, now) {
            let delivery =
                if just_ids { Delivery { at_ms: now, ..pending.delivery } } else { pending.delivery.repeated(now) };
            claims.granted.push((id, delivery));
        }
    }
    drop(stream);
    recipient.check_redeliveries(call, claims.granted.len())?;
    call.out.array(3);
    reply_id(call.out, cursor);
    claims.carry_out(call, recipient, just_ids)?;
    reply_each(call.out, claims.vanished.into_iter(), reply_id);
    Ok(())
}
