//! `XREAD` and `XREADGROUP`.

use super::delivery::{Recipient, move_group};
use super::{ids, limit_or_all, no_key_or_group, reply_each, reply_entry, reply_id};
use crate::commands::prelude::*;
use crate::store::Stream;
use crate::store::stream::{Consumer, Delivery, Group, StreamId};

/// What a client that had to wait gets at most, unless it gave a count.
const COUNT_AFTER_WAITING: usize = 1000;

struct Request<'a> {
    count: usize,
    timeout_ms: Option<u64>,
    /// The group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    keys: &'a [&'a [u8]],
    positions: &'a [&'a [u8]],
}

impl<'a> Request<'a> {
    fn parse(call: &Call<'a>, for_group: bool) -> Outcome<Request<'a>> {
        let mut request =
            Request { count: usize::MAX, timeout_ms: None, reader: None, no_ack: false, keys: &[], positions: &[] };
        let only_for_groups = |option: &str| match for_group {
            true => Ok(()),
            false => Err(format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead.")),
        };
        let mut args = &call.args[1..];
        while request.keys.is_empty() {
            args = match args {
                [word, timeout, rest @ ..] if is(word, "block") => {
                    if call.context.in_script {
                        let name = lossy(call.args[0]);
                        return Err(format!("ERR {name} command is not allowed with BLOCK option from scripts").into());
                    }
                    request.timeout_ms = Some(timeout_in_millis(timeout)?);
                    rest
                }
                [word, count, rest @ ..] if is(word, "count") => {
                    request.count = limit_or_all(integer(count)?);
                    rest
                }
                [word, group, consumer, rest @ ..] if is(word, "group") => {
                    only_for_groups("GROUP")?;
                    request.reader = Some((group, consumer));
                    rest
                }
                [word, rest @ ..] if is(word, "noack") => {
                    only_for_groups("NOACK")?;
                    request.no_ack = true;
                    rest
                }
                [word, streams @ ..] if is(word, "streams") && !streams.is_empty() => {
                    if !streams.len().is_multiple_of(2) {
                        return Err(Error::fixed(
                            "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
                        ));
                    }
                    (request.keys, request.positions) = streams.split_at(streams.len() / 2);
                    &[]
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        if call.context.is_retry && request.count == usize::MAX {
            request.count = COUNT_AFTER_WAITING;
        }
        Ok(request)
    }
}

pub(super) fn keys_of_xread(args: &[&[u8]], found: &mut Vec<(usize, KeyUse)>) {
    // A group or a consumer may be called "streams", so options are passed over whole.
    let mut at = 1;
    while let Some(word) = args.get(at).filter(|word| !is(word, "streams")) {
        at += if is(word, "group") {
            3
        } else if is(word, "noack") {
            1
        } else {
            2
        };
    }
    let count = args.len().saturating_sub(at + 1) / 2;
    found.extend((at + 1..=at + count).map(|at| (at, RO | ACCESS)));
}

/// The stream at `key`. For a client that was waiting, a key that has come to hold another type is just missing.
fn stream_at(call: &mut Call<'_>, key: &[u8]) -> Outcome<Option<View<Stream>>> {
    call.read(key).or_else(|error| if call.context.is_retry { Ok(None) } else { Err(error) })
}

fn reply_key(out: &mut Reply, key: &[u8]) {
    if !out.is_resp3() {
        out.array(2);
    }
    out.bulk(key);
}

fn reply_header(out: &mut Reply, streams: usize) {
    match streams {
        0 => out.null_array(),
        _ if out.is_resp3() => out.map(streams),
        _ => out.array(streams),
    }
}

pub(super) fn xread(call: &mut Call<'_>) -> Outcome {
    let request = Request::parse(call, false)?;
    let (start, mut served, mut resolved) = (call.out.defer(), 0, Vec::with_capacity(request.keys.len()));
    for (key, position) in request.keys.iter().zip(request.positions) {
        let stream = stream_at(call, key)?;
        let last_id = stream.as_ref().map_or(StreamId::MIN, |stream| stream.last_id);
        let after = match *position {
            b"$" => last_id,
            b"+" => stream.as_ref().and_then(|stream| stream.last()?.id.predecessor()).unwrap_or(last_id),
            b">" => {
                return Err(Error::fixed(
                    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
                ));
            }
            _ => ids::exact(position)?,
        };
        resolved.push(after);
        if let (Some(stream), Some(first)) = (stream, after.successor())
            && stream.last().is_some_and(|entry| entry.id >= first)
            && !call.out.is_overflowing()
        {
            served += 1;
            reply_key(call.out, key);
            reply_each(call.out, stream.range(first, StreamId::MAX).take(request.count), reply_entry);
        }
    }
    let Some(timeout_ms) = request.timeout_ms.filter(|_| served == 0) else {
        call.out.finish(start, |out| reply_header(out, served));
        return Ok(());
    };
    // `$` and `+` stand for what is in the stream now, not for what is there on waking.
    let unchanged = call.args[..call.args.len() - resolved.len()].iter().map(|arg| arg.to_vec());
    if let Some(blocked) = call.block(request.keys, Kind::Stream, timeout_ms) {
        blocked.retry_as = Some(unchanged.chain(resolved.iter().map(|id| id.text().to_vec())).collect());
    }
    Ok(())
}

pub(super) fn xreadgroup(call: &mut Call<'_>) -> Outcome {
    let request = Request::parse(call, true)?;
    let (group, consumer) = request.reader.ok_or("ERR Missing GROUP option for XREADGROUP")?;
    let (mut histories, mut redeliveries) = (Vec::with_capacity(request.keys.len()), 0);
    let held = |group: &Group| group.consumer(consumer).map_or(0, Consumer::pending_len);
    for (key, position) in request.keys.iter().zip(request.positions) {
        match (stream_at(call, key)?.map(|stream| stream.group(group).map(held)), call.context.is_retry) {
            (Some(Some(held)), _) => {
                let history = history_position(position)?;
                redeliveries += history.map_or(0, |_| held.min(request.count));
                Recipient { key, group, consumer }.check_redeliveries(call, redeliveries)?;
                histories.push(history);
            }
            (Some(None), true) => {
                return Err("NOGROUP the consumer group this client was blocked on no longer exists".into());
            }
            (None, true) => return Err("UNBLOCKED the stream key no longer exists".into()),
            (_, false) => {
                return Err(format!("{} in XREADGROUP with GROUP option", no_key_or_group(key, group).0).into());
            }
        }
    }
    let (start, mut served) = (call.out.defer(), 0);
    for (key, history) in request.keys.iter().zip(histories) {
        let recipient = Recipient { key, group, consumer };
        served += usize::from(match history {
            _ if call.out.is_overflowing() => false,
            Some(after) => read_history(call, recipient, after, request.count).map(|()| true)?,
            None => read_new(call, recipient, &request)?,
        });
    }
    match request.timeout_ms.filter(|_| served == 0) {
        None => call.out.finish(start, |out| reply_header(out, served)),
        Some(timeout_ms) => {
            if let Some(blocked) = call.block(request.keys, Kind::Stream, timeout_ms) {
                blocked.wake_on_any_change = true;
            }
        }
    }
    Ok(())
}

/// The ID after which a consumer wants its own pending entries, or `None` when it wants new ones.
fn history_position(position: &[u8]) -> Outcome<Option<StreamId>> {
    match position {
        b">" => Ok(None),
        [sign @ (b'$' | b'+')] => Err(format!(
            "ERR The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer \
             by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty \
             result set.",
            char::from(*sign)
        )
        .into()),
        _ => ids::exact(position).map(Some),
    }
}

/// Returns whether there was anything that the group had not read.
fn read_new(call: &mut Call<'_>, recipient: Recipient<'_>, request: &Request<'_>) -> Outcome<bool> {
    let delivery = Delivery { at_ms: call.now(), count: 1 };
    let stream = recipient.stream(call)?;
    let group = recipient.group_in(&stream)?;
    let (mut last, mut entries_read, mut deliveries) = (group.last_delivered, group.entries_read, Vec::new());
    let Some(first) = last.successor().filter(|&first| stream.last().is_some_and(|entry| entry.id >= first)) else {
        return Ok(false);
    };
    reply_key(call.out, recipient.key);
    reply_each(call.out, stream.range(first, StreamId::MAX).take(request.count), |out, entry| {
        reply_entry(out, entry);
        last = entry.id;
        entries_read = match entries_read {
            Some(count) if !stream.has_gaps_from(entry.id) => Some(count.saturating_add(1).min(i64::MAX as u64)),
            _ => stream.added_up_to(entry.id),
        };
        if !request.no_ack {
            deliveries.push((entry.id, delivery));
        }
    });
    drop(stream);
    recipient.deliver(call, &deliveries)?;
    move_group(call, recipient.key, recipient.group, last, entries_read)?;
    Ok(true)
}

/// Unlike Redis, this replicates the delivery counts that it raises, so that retry limits survive a failover.
fn read_history(call: &mut Call<'_>, recipient: Recipient<'_>, after: StreamId, count: usize) -> Outcome {
    let (now, stream, mut deliveries) = (call.now(), recipient.stream(call)?, Vec::new());
    let group = recipient.group_in(&stream)?;
    let held = group.consumer(recipient.consumer).zip(after.successor());
    reply_key(call.out, recipient.key);
    let held = held.into_iter().flat_map(|(consumer, first)| group.held_by(consumer, first));
    reply_each(call.out, held.take(count), |out, (id, pending)| match stream.get(id) {
        Some(entry) => {
            reply_entry(out, entry);
            deliveries.push((id, pending.delivery.repeated(now)));
        }
        None => {
            out.array(2);
            reply_id(out, id);
            out.null_array();
        }
    });
    drop(stream);
    recipient.deliver(call, &deliveries)
}
