//! Reads a stream. `write/stream.rs` describes the layout.

use std::collections::BTreeMap;
use std::io::BufRead;

use super::input::Input;
use super::packed::{Elements, Encoding};
use crate::rdb::error::{Cause, Decoded, require};
use crate::rdb::format::{entry_flag, tag};
use crate::store::Collection;
use crate::store::stream::{Block, Delivery, Group, MAX_BLOCK_BYTES, Stream, StreamId};

pub fn read(input: &mut Input<impl BufRead>, version: u8) -> Decoded<Stream> {
    let (mut stream, mut buffer) = (Stream::default(), Vec::new());
    for _ in 0..input.length()? {
        input.string(&mut buffer)?;
        let base = buffer[..].try_into().map_err(|_| Cause::Damaged("a stream block's key is not an ID"))?;
        let base = StreamId::from_be_bytes(base);
        require(stream.is_empty() || base > stream.last_id, "a stream's blocks are out of order")?;
        input.string(&mut buffer)?;
        stream.append_block(block(base, &buffer)?);
    }
    // Some old files overstate the length, so the entries themselves decide.
    let stated_len = input.length()?;
    let last_id = id(input)?;
    require(last_id >= stream.last_id, "a stream has entries above its last ID")?;
    stream.last_id = last_id;
    stream.entries_added = stated_len;
    if version >= tag::STREAM_V2 {
        let _first_id = id(input)?;
        stream.max_deleted_id = id(input)?;
        stream.entries_added = input.length()?;
    }
    stream.entries_added = stream.entries_added.max(stream.len() as u64);
    for _ in 0..input.length()? {
        input.string(&mut buffer)?;
        let group = group(input, version, &stream)?;
        require(stream.add_group(&buffer, group), "a stream has two groups of one name")?;
    }
    Ok(stream)
}

fn id(input: &mut Input<impl BufRead>) -> Decoded<StreamId> {
    Ok(StreamId { ms: input.length()?, seq: input.length()? })
}

fn block(base: StreamId, listpack: &[u8]) -> Decoded<Block> {
    require(listpack.len() <= MAX_BLOCK_BYTES + MAX_BLOCK_BYTES / 4, "a stream block is too large")?;
    let mut elements = Elements::new(Encoding::Listpack, listpack)?;
    let (live, _deleted, name_count) = (elements.integer()?, elements.integer()?, elements.integer()?);
    let names = elements.run(name_count)?;
    require(elements.integer()? == 0, "a stream block's header does not end")?;
    let mut block = Block::new(base, names);
    let mut lowest_allowed = Some(base);
    while !elements.at_end()? {
        let flags = elements.integer()?;
        let ms = base.ms.wrapping_add_signed(elements.integer()?);
        let id = StreamId { ms, seq: base.seq.wrapping_add_signed(elements.integer()?) };
        let shares_names = flags & entry_flag::SHARED_NAMES != 0;
        let string_count = if shares_names { name_count } else { elements.integer()?.saturating_mul(2) };
        require(string_count > 0, "a stream entry has no fields")?;
        let strings = elements.run(string_count)?;
        let _backward_count = elements.integer()?;
        if flags & entry_flag::DELETED != 0 {
            continue;
        }
        require(lowest_allowed.is_some_and(|lowest| id >= lowest), "a stream's entries are out of order")?;
        lowest_allowed = id.successor();
        if shares_names {
            block.push_values(id, strings);
        } else {
            block.push_fields(id, string_count as usize / 2, strings);
        }
    }
    require(live == block.len() as i64, "a stream block misstates its number of entries")?;
    Ok(block)
}

fn group(input: &mut Input<impl BufRead>, version: u8, stream: &Stream) -> Decoded<Group> {
    let last_delivered = id(input)?;
    let entries_read = match version {
        tag::STREAM_V1 => stream.added_up_to(last_delivered),
        _ => Some(input.length()?).filter(|&count| count != u64::MAX),
    };
    let mut group = Group::new(last_delivered, entries_read);
    let mut unowned = BTreeMap::new();
    for _ in 0..input.length()? {
        let id = StreamId::from_be_bytes(input.array()?);
        let delivery = Delivery { at_ms: input.time_ms()?, count: input.length()? };
        require(unowned.insert(id, delivery).is_none(), "a group lists a pending entry twice")?;
    }
    let mut name = Vec::new();
    for _ in 0..input.length()? {
        input.string(&mut name)?;
        require(group.touch_consumer(&name, input.time_ms()?), "a group has two consumers of one name")?;
        if version >= tag::STREAM_V3 {
            let _active_at_ms = input.time_ms()?;
        }
        for _ in 0..input.length()? {
            let id = StreamId::from_be_bytes(input.array()?);
            let delivery =
                unowned.remove(&id).ok_or(Cause::Damaged("a consumer holds an entry that is not pending"))?;
            group.assign(id, &name, delivery);
        }
    }
    require(unowned.is_empty(), "a pending entry has no consumer")?;
    Ok(group)
}
