//! Streams and their consumer groups.
//!
//! Whatever depends on the clock, on how entries fall into blocks, or on options that Redis 7.0 lacks is replicated as
//! its outcome: `XADD` with the actual ID, exact trims, `XDEL`, `XACK`, `XGROUP`, and `XCLAIM` for deliveries.

mod add;
mod claim;
mod delete;
mod delivery;
mod group;
mod ids;
mod info;
mod pending;
mod range;
mod read;
mod trim;

use super::batches::batch_len;
use super::prelude::*;
use crate::store::Stream;
use crate::store::stream::{Entry, Group, StreamId};

const READ: Flags = READONLY | STREAM;
const CHANGE: Flags = WRITE | STREAM;
const GROW: Flags = CHANGE | DENY_OOM;
const FETCH: &[Keys] = &[key(1, RO | ACCESS)];
const DESCRIBE: &[Keys] = &[key(2, RO | ACCESS)];

pub(super) const ROWS: &[Row] = &[
    row("xadd", -5, GROW | FAST, &[key(1, RW | UPDATE)], add::xadd),
    row("xsetid", -3, GROW | FAST, &[key(1, RW | UPDATE)], add::xsetid),
    row("xtrim", -4, CHANGE, &[key(1, RW | DELETE)], trim::xtrim),
    row("xdel", -3, CHANGE | FAST, &[key(1, RW | DELETE)], delete::xdel),
    row("xdelex", -5, CHANGE | FAST, &[key(1, RW | DELETE)], delete::xdelex),
    row("xackdel", -6, CHANGE | FAST, &[key(1, RW | UPDATE | DELETE)], delete::xackdel),
    row("xlen", 2, READ | FAST, &[key(1, RO)], range::xlen),
    row("xrange", -4, READ, FETCH, |call| range::xrange(call, false)),
    row("xrevrange", -4, READ, FETCH, |call| range::xrange(call, true)),
    row("xread", -4, READ | BLOCKING, &[Keys::Search(read::keys_of_xread)], read::xread),
    row("xreadgroup", -7, CHANGE | BLOCKING, &[Keys::Search(read::keys_of_xread)], read::xreadgroup),
    row("xack", -4, CHANGE | FAST, &[key(1, RW | UPDATE)], pending::xack),
    row("xpending", -3, READ, FETCH, pending::xpending),
    row("xclaim", -6, CHANGE | FAST, &[key(1, RW | UPDATE)], claim::xclaim),
    row("xautoclaim", -6, CHANGE | FAST, &[key(1, RW | DELETE)], claim::xautoclaim),
    container(
        "xgroup",
        &[
            row("create", -5, GROW, &[key(2, RW | INSERT)], group::create),
            row("setid", -5, CHANGE, &[key(2, RW | UPDATE)], group::set_id),
            row("destroy", 4, CHANGE, &[key(2, RW | DELETE)], group::destroy),
            row("createconsumer", 5, GROW, &[key(2, RW | INSERT)], group::create_consumer),
            row("delconsumer", 5, CHANGE, &[key(2, RW | DELETE)], group::delete_consumer),
            help(
                STREAM,
                &[
                    "CREATE <key> <group> <id>|$ [MKSTREAM] [ENTRIESREAD <count>]",
                    "SETID <key> <group> <id>|$ [ENTRIESREAD <count>]",
                    "DESTROY <key> <group>",
                    "CREATECONSUMER|DELCONSUMER <key> <group> <consumer>",
                ],
            ),
        ],
    ),
    container(
        "xinfo",
        &[
            row("stream", -3, READ, DESCRIBE, info::stream),
            row("groups", 3, READ, DESCRIBE, info::groups),
            row("consumers", 4, READ, DESCRIBE, info::consumers),
            help(STREAM, &["STREAM <key> [FULL [COUNT <count>]]", "GROUPS <key>", "CONSUMERS <key> <group>"]),
        ],
    ),
];

/// Changes a stream that the command has already found, and holds no view of.
fn edit_stream<R>(call: &mut Call<'_>, key: &[u8], edit: impl FnOnce(&mut Stream, &mut Reply) -> R) -> Outcome<R> {
    call.edit(key, edit)?.ok_or(Error::NO_SUCH_KEY)
}

/// Like [`edit_stream`], for a group that the command has already found.
fn edit_group<R>(call: &mut Call<'_>, key: &[u8], name: &[u8], edit: impl FnOnce(&mut Group) -> R) -> Outcome<R> {
    edit_stream(call, key, |stream, _| stream.group_mut(name).map(edit))?.ok_or_else(|| no_group(key, name))
}

/// Replicates `command` followed by `ids` and `options`, unless there are no IDs.
fn replicate_with_ids(call: &mut Call<'_>, command: &[&[u8]], ids: &[StreamId], options: &[&[u8]]) {
    for ids in ids.chunks(batch_len(command)) {
        let texts: Vec<_> = ids.iter().map(|id| id.text()).collect();
        let texts: Vec<&[u8]> = texts.iter().map(|text| &**text).collect();
        call.changed_quietly();
        call.replicate(&[command, &texts, options].concat());
    }
}

fn reply_id(out: &mut Reply, id: StreamId) {
    out.bulk(&*id.text());
}

fn reply_entry(out: &mut Reply, entry: Entry<'_>) {
    let fields = entry.fields();
    out.array(2);
    reply_id(out, entry.id);
    out.array(fields.len() * 2);
    for (name, value) in fields {
        out.bulk(name);
        out.bulk(value);
    }
}

/// An array of the items, each as `reply_item` writes it.
fn reply_each<T>(out: &mut Reply, items: impl Iterator<Item = T>, mut reply_item: impl FnMut(&mut Reply, T)) {
    let start = out.defer();
    let count = items.map(|item| reply_item(out, item)).count();
    out.finish(start, |out| out.array(count));
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    format!("NOGROUP No such key '{}' or consumer group '{}'", lossy(key), lossy(group)).into()
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    format!("NOGROUP No such consumer group '{}' for key name '{}'", lossy(group), lossy(key)).into()
}

/// A count where zero or less means no limit.
fn limit_or_all(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}
