//! `XADD` and `XSETID`.

use super::ids::{self, Requested};
use super::trim::TrimOptions;
use super::{edit_stream, reply_id};
use crate::commands::prelude::*;
use crate::store::Stream;
use crate::store::stream::{MAX_BLOCK_BYTES, StreamId};

pub(super) fn xadd(call: &mut Call<'_>) -> Outcome {
    let (key, mut args) = (call.args[1], &call.args[2..]);
    let (mut options, mut may_create) = (TrimOptions::default(), true);
    let requested = loop {
        if !options.take(&mut args)? {
            match args.split_off_first() {
                Some(word) if is(word, "nomkstream") => may_create = false,
                id => break id.map(|id| Requested::parse(id)).transpose()?,
            }
        }
    };
    let (trimming, fields) = (options.finish(call)?, args);
    let Some(requested) = requested.filter(|_| !fields.is_empty() && fields.len().is_multiple_of(2)) else {
        return Err(Error::arity("xadd"));
    };
    if requested == Requested::Exactly(StreamId::MIN) {
        return Err("ERR The ID specified in XADD must be greater than 0-0".into());
    }
    if fields.iter().map(|string| string.len()).sum::<usize>() > MAX_BLOCK_BYTES {
        return Err("ERR Elements are too large to be stored".into());
    }

    let (now, limits) = (call.now(), call.context.stream_block_limits);
    // This cannot fail on a new stream, so a failure leaves no empty one behind.
    let add = |stream: &mut Stream, _: &mut Reply| -> Outcome<_> {
        let id = requested.resolve(stream.last_id, now)?;
        stream.append(id, fields, limits);
        Ok((id, trimming.and_then(|trimming| trimming.apply(stream))))
    };
    let added = if may_create { Some(call.edit_or_create(key, add)?) } else { call.edit(key, add)? };
    let Some((id, trimmed)) = added.transpose()? else {
        call.out.null();
        return Ok(());
    };
    reply_id(call.out, id);
    call.changed(key, EventClass::Stream, "xadd");

    if !call.is_replayed() {
        let (id, mut digits) = (id.text(), itoa::Buffer::new());
        let mut command: Vec<&[u8]> = Vec::with_capacity(6 + fields.len());
        command.extend([b"XADD", key]);
        if let Some(len) = trimmed.as_ref().and_then(|trimmed| trimmed.as_max_len()) {
            command.extend([b"MAXLEN", &b"="[..], digits.format(len).as_bytes()]);
        }
        command.push(&id);
        command.extend(fields);
        call.replicate(&command);
    }
    if let Some(trimmed) = trimmed {
        if trimmed.as_max_len().is_none() {
            trimmed.replicate(call, key);
        }
        call.notify(key, EventClass::Stream, "xtrim");
    }
    Ok(())
}

pub(super) fn xsetid(call: &mut Call<'_>) -> Outcome {
    let (key, id) = (call.args[1], ids::exact(call.args[2])?);
    let (mut entries_added, mut max_deleted) = (None, StreamId::MIN);
    for option in call.args[3..].chunks(2) {
        match *option {
            [word, number] if is(word, "entriesadded") => {
                entries_added = Some(u64::try_from(integer(number)?).or(Err("ERR entries_added must be positive"))?);
            }
            [word, deleted] if is(word, "maxdeletedid") => max_deleted = ids::exact(deleted)?,
            _ => return Err(Error::SYNTAX),
        }
        if id < max_deleted {
            return Err("ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id".into());
        }
    }
    let is_replayed = call.is_replayed();
    edit_stream(call, key, |stream, _| {
        if stream.last().is_some_and(|entry| id < entry.id) {
            return Err("ERR The ID specified in XSETID is smaller than the target stream top item");
        }
        if entries_added.is_some_and(|added| added < stream.len() as u64) {
            return Err("ERR The entries_added specified in XSETID is smaller than the target stream length");
        }
        // Redis 7.0 allows this, but a later replica would refuse it and fall out of step.
        if id < stream.max_deleted_id && !is_replayed {
            return Err("ERR The ID specified in XSETID is smaller than current max_deleted_entry_id");
        }
        stream.last_id = id;
        stream.entries_added = entries_added.unwrap_or(stream.entries_added);
        if max_deleted != StreamId::MIN {
            stream.max_deleted_id = max_deleted;
        }
        Ok(())
    })??;
    call.changed_quietly();
    call.notify(key, EventClass::Stream, "xsetid");
    call.out.ok();
    Ok(())
}
