//! Writes a stream as Redis 7.0 does.
//!
//! ```text
//! stream   = count (base-ID listpack)* length last-ID first-ID max-deleted-ID entries-added count group*
//! listpack = live deleted count name* 0 entry*
//! entry    = flags ms-delta seq-delta ( value* | count (name value)* ) elements-in-entry
//! group    = name last-ID entries-read count (ID time deliveries)* count (name seen-time count ID*)*
//! ```

use std::io::{self, Write};

use super::listpack::Listpack;
use super::output::Output;
use crate::rdb::format::{Lineage, entry_flag};
use crate::store::Collection;
use crate::store::stream::{Block, Group, Stream, StreamId};

pub fn write(out: &mut Output<impl Write>, stream: &Stream, lineage: Lineage) -> io::Result<()> {
    out.length(stream.blocks().len() as u64);
    for block in stream.blocks() {
        out.string(&block.base().to_be_bytes())?;
        out.string(&listpack(block, lineage))?;
    }
    out.length(stream.len() as u64);
    for id in [stream.last_id, stream.first_id(), stream.max_deleted_id] {
        write_id(out, id);
    }
    out.length(stream.entries_added);
    out.length(stream.groups().len() as u64);
    for (name, group) in stream.groups() {
        out.string(name)?;
        write_group(out, group)?;
    }
    Ok(())
}

fn write_id(out: &mut Output<impl Write>, id: StreamId) {
    out.length(id.ms);
    out.length(id.seq);
}

fn listpack(block: &Block, lineage: Lineage) -> Vec<u8> {
    let mut listpack = Listpack::new(lineage);
    for number in [block.len(), 0, block.names().len()] {
        listpack.integer(number as i64);
    }
    block.names().for_each(|name| listpack.string(name));
    listpack.integer(0);
    for entry in block.entries() {
        let field_count = entry.fields().len() as i64;
        listpack.integer(if entry.shares_names() { entry_flag::SHARED_NAMES } else { 0 });
        listpack.integer(entry.id.ms.wrapping_sub(block.base().ms) as i64);
        listpack.integer(entry.id.seq.wrapping_sub(block.base().seq) as i64);
        if entry.shares_names() {
            entry.fields().for_each(|(_, value)| listpack.string(value));
            listpack.integer(3 + field_count);
        } else {
            listpack.integer(field_count);
            entry.fields().flat_map(<[_; 2]>::from).for_each(|string| listpack.string(string));
            listpack.integer(4 + 2 * field_count);
        }
    }
    listpack.finish()
}

fn write_group(out: &mut Output<impl Write>, group: &Group) -> io::Result<()> {
    write_id(out, group.last_delivered);
    out.length(group.entries_read.unwrap_or(u64::MAX));
    out.length(group.pending_len() as u64);
    for (id, pending) in group.pending_from(StreamId::MIN) {
        out.fixed(id.to_be_bytes());
        out.fixed(pending.delivery.at_ms.to_le_bytes());
        out.length(pending.delivery.count);
        out.write_if_full()?;
    }
    out.length(group.consumers().len() as u64);
    for consumer in group.consumers() {
        out.string(consumer.name())?;
        out.fixed(consumer.seen_at_ms.to_le_bytes());
        out.length(consumer.pending_len() as u64);
        for id in consumer.pending_from(StreamId::MIN) {
            out.fixed(id.to_be_bytes());
            out.write_if_full()?;
        }
    }
    Ok(())
}
