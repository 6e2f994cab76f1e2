//! `XGROUP`. As in Redis, a change to a group does not count as one to the key for `WATCH`.

use super::{edit_group, ids, no_group};
use crate::commands::prelude::*;
use crate::store::Stream;
use crate::store::stream::{Group, StreamId};

const NO_STREAM: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option \
     to create an empty stream automatically.",
);

#[derive(Default)]
struct Options {
    make_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(call: &Call<'_>, may_make_stream: bool) -> Outcome<Options> {
        let (mut options, mut args) = (Options::default(), call.args[5..].iter());
        while let Some(word) = args.next() {
            if may_make_stream && is(word, "mkstream") {
                options.make_stream = true;
                continue;
            }
            options.entries_read = match integer(
                args.next().filter(|_| is(word, "entriesread")).ok_or_else(|| subcommand_usage(call.args))?,
            )? {
                ..-1 => return Err("ERR value for ENTRIESREAD must be positive or -1".into()),
                count => count.try_into().ok(),
            };
        }
        Ok(options)
    }
}

/// Checks that the command's stream and group exist, and returns the stream's last ID.
fn require_group(call: &mut Call<'_>) -> Outcome<StreamId> {
    let (key, name) = (call.args[2], call.args[3]);
    let stream = call.read_for_write::<Stream>(key)?.ok_or(NO_STREAM)?;
    stream.group(name).map(|_| stream.last_id).ok_or_else(|| no_group(key, name))
}

fn report(call: &mut Call<'_>, event: &'static str) {
    call.changed_quietly();
    call.notify(call.args[2], EventClass::Stream, event);
}

pub(super) fn create(call: &mut Call<'_>) -> Outcome {
    let (key, name, options) = (call.args[2], call.args[3], Options::parse(call, true)?);
    let last_id = call.read_for_write::<Stream>(key)?.map(|stream| stream.last_id);
    if last_id.is_none() && !options.make_stream {
        return Err(NO_STREAM);
    }
    let position = match call.args[4] {
        _ if call.args.len() > 8 => return Err(subcommand_usage(call.args)),
        b"$" => last_id.unwrap_or_default(),
        id => ids::exact(id)?,
    };
    let group = Group::new(position, options.entries_read);
    if !call.edit_or_create(key, |stream: &mut Stream, _| stream.add_group(name, group))? {
        return Err("BUSYGROUP Consumer Group name already exists".into());
    }
    match last_id {
        Some(_) => report(call, "xgroup-create"),
        None => call.changed(key, EventClass::Stream, "xgroup-create"),
    }
    call.out.ok();
    Ok(())
}

pub(super) fn set_id(call: &mut Call<'_>) -> Outcome {
    let (options, last_id) = (Options::parse(call, false)?, require_group(call)?);
    let position = match call.args[4] {
        _ if call.args.len() > 7 => return Err(subcommand_usage(call.args)),
        b"$" => last_id,
        id => ids::position(id, 0)?,
    };
    edit_group(call, call.args[2], call.args[3], |group| {
        (group.last_delivered, group.entries_read) = (position, options.entries_read);
    })?;
    report(call, "xgroup-setid");
    call.out.ok();
    Ok(())
}

pub(super) fn destroy(call: &mut Call<'_>) -> Outcome {
    let (key, name) = (call.args[2], call.args[3]);
    let existed = call.edit(key, |stream: &mut Stream, _| stream.remove_group(name))?.ok_or(NO_STREAM)?;
    if existed {
        // The exception: clients that wait in this group must wake.
        call.changed(key, EventClass::Stream, "xgroup-destroy");
    }
    call.out.flag(existed);
    Ok(())
}

pub(super) fn create_consumer(call: &mut Call<'_>) -> Outcome {
    require_group(call)?;
    let (consumer, now) = (call.args[4], call.now());
    let is_new = edit_group(call, call.args[2], call.args[3], |group| {
        group.consumer(consumer).is_none() && group.touch_consumer(consumer, now)
    })?;
    if is_new {
        report(call, "xgroup-createconsumer");
    }
    call.out.flag(is_new);
    Ok(())
}

pub(super) fn delete_consumer(call: &mut Call<'_>) -> Outcome {
    require_group(call)?;
    let consumer = call.args[4];
    let held = edit_group(call, call.args[2], call.args[3], |group| group.remove_consumer(consumer))?;
    if held.is_some() {
        report(call, "xgroup-delconsumer");
    }
    call.out.integer(held.unwrap_or(0));
    Ok(())
}
