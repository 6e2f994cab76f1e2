//! The list commands.

mod pop;

use super::elements::{at_least, index_range};
use super::prelude::*;
use crate::store::List;
use crate::store::list::End;

const READ: Flags = READONLY | LIST;
const SHRINK: Flags = WRITE | LIST;
const GROW: Flags = WRITE | DENY_OOM | LIST;
const TAKE: KeyUse = RW | ACCESS | DELETE;
const FETCH: &[Keys] = &[key(1, RO | ACCESS)];
const ADD: &[Keys] = &[key(1, RW | INSERT)];
const MOVE: &[Keys] = &[key(1, TAKE), key(2, RW | INSERT)];

pub(super) const ROWS: &[Row] = &[
    row("llen", 2, READ | FAST, &[key(1, RO)], llen),
    row("lindex", 3, READ, FETCH, lindex),
    row("lrange", 4, READ, FETCH, lrange),
    row("lpos", -3, READ, FETCH, lpos),
    row("lpush", -3, GROW | FAST, ADD, |call| push(call, End::Left)),
    row("rpush", -3, GROW | FAST, ADD, |call| push(call, End::Right)),
    row("lpushx", -3, GROW | FAST, ADD, |call| push_if_exists(call, End::Left)),
    row("rpushx", -3, GROW | FAST, ADD, |call| push_if_exists(call, End::Right)),
    row("linsert", 5, GROW, ADD, linsert),
    row("lset", 4, GROW, &[key(1, RW | UPDATE)], lset),
    row("lrem", 4, SHRINK, &[key(1, RW | DELETE)], lrem),
    row("ltrim", 4, SHRINK, &[key(1, RW | DELETE)], ltrim),
    row("lpop", -2, SHRINK | FAST, &[key(1, TAKE)], |call| pop::pop(call, End::Left)),
    row("rpop", -2, SHRINK | FAST, &[key(1, TAKE)], |call| pop::pop(call, End::Right)),
    row("blpop", -3, SHRINK | BLOCKING | NO_SCRIPT, &[keys(1, -2, TAKE)], |call| pop::blocking_pop(call, End::Left)),
    row("brpop", -3, SHRINK | BLOCKING | NO_SCRIPT, &[keys(1, -2, TAKE)], |call| pop::blocking_pop(call, End::Right)),
    row("lmpop", -4, SHRINK, &[counted_keys(1, TAKE)], pop::lmpop),
    row("blmpop", -5, SHRINK | BLOCKING, &[counted_keys(2, TAKE)], pop::blmpop),
    row("lmove", 5, GROW, MOVE, pop::lmove),
    row("blmove", 6, GROW | BLOCKING | NO_SCRIPT, MOVE, pop::blmove),
    row("rpoplpush", 3, GROW, MOVE, |call| pop::move_now(call, End::Right, End::Left)),
    row("brpoplpush", 4, GROW | BLOCKING | NO_SCRIPT, MOVE, |call| {
        pop::move_or_wait(call, End::Right, End::Left, b"RPOPLPUSH")
    }),
];

/// The position that `index` names, counting from the end if it is negative.
fn position(index: i64, list: &List) -> Option<usize> {
    let position = if index < 0 { index + list.len() as i64 } else { index };
    usize::try_from(position).ok().filter(|&position| position < list.len())
}

fn push_event(end: End) -> &'static str {
    if end == End::Left { "lpush" } else { "rpush" }
}

fn llen(call: &mut Call<'_>) -> Outcome {
    let len = call.read::<List>(call.args[1])?.map_or(0, |list| list.len());
    call.out.integer(len);
    Ok(())
}

fn lindex(call: &mut Call<'_>) -> Outcome {
    match call.read::<List>(call.args[1])? {
        Some(list) => call.out.optional_bulk(position(integer(call.args[2])?, &list).and_then(|at| list.get(at))),
        None => call.out.null(),
    }
    Ok(())
}

fn lrange(call: &mut Call<'_>) -> Outcome {
    let (start, stop) = (integer(call.args[2])?, integer(call.args[3])?);
    let list = call.read_or_empty::<List>(call.args[1])?;
    let range = index_range(start, stop, list.len());
    call.out.array(range.len());
    list.range(range).for_each(|element| call.out.bulk(element));
    Ok(())
}

fn lpos(call: &mut Call<'_>) -> Outcome {
    let (mut rank, mut count, mut max_len) = (1, None, 0);
    for option in call.args[3..].chunks(2) {
        match option {
            [word, value] if is(word, "rank") => rank = integer_in(value, -i64::MAX..=i64::MAX)?,
            [word, value] if is(word, "count") => count = Some(at_least(0, value, "ERR COUNT can't be negative")?),
            [word, value] if is(word, "maxlen") => max_len = at_least(0, value, "ERR MAXLEN can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
        if rank == 0 {
            return Err("ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use \
                        negative to start from the end of the list"
                .into());
        }
    }
    let (list, wanted) = (call.read_or_empty::<List>(call.args[1])?, call.args[2]);
    let unless_zero = |limit: usize| if limit == 0 { usize::MAX } else { limit };
    let mut elements = list.iter();
    let walk = std::iter::from_fn(|| if rank > 0 { elements.next() } else { elements.next_back() });
    let mut positions = (walk.take(unless_zero(max_len)).enumerate())
        .filter(|(_, element)| *element == wanted)
        .map(|(steps, _)| if rank > 0 { steps } else { list.len() - 1 - steps })
        .skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        let positions: Vec<usize> = positions.take(unless_zero(count)).collect();
        call.out.array(positions.len());
        positions.into_iter().for_each(|position| call.out.integer(position));
    } else if let Some(position) = positions.next() {
        call.out.integer(position);
    } else {
        call.out.null();
    }
    Ok(())
}

fn push(call: &mut Call<'_>, end: End) -> Outcome {
    let (key, elements) = (call.args[1], &call.args[2..]);
    call.edit_or_create(key, |list: &mut List, out| {
        elements.iter().for_each(|element| list.push(end, element));
        out.integer(list.len());
    })?;
    call.changed_many(key, EventClass::List, push_event(end), elements.len());
    Ok(())
}

fn push_if_exists(call: &mut Call<'_>, end: End) -> Outcome {
    if call.find_for_write(call.args[1]).is_some() {
        return push(call, end);
    }
    call.out.integer(0);
    Ok(())
}

fn linsert(call: &mut Call<'_>) -> Outcome {
    let (key, side, pivot, element) = (call.args[1], call.args[2], call.args[3], call.args[4]);
    let offset = ["before", "after"].iter().position(|word| is(side, word)).ok_or(Error::SYNTAX)?;
    let inserted = call.edit(key, |list: &mut List, _| {
        let index = list.iter().position(|other| other == pivot)?;
        list.insert(index + offset, element);
        Some(list.len())
    })?;
    match inserted {
        Some(Some(len)) => {
            call.changed(key, EventClass::List, "linsert");
            call.out.integer(len);
        }
        Some(None) => call.out.integer(-1),
        None => call.out.integer(0),
    }
    Ok(())
}

fn lset(call: &mut Call<'_>) -> Outcome {
    let (key, index, element) = (call.args[1], call.args[2], call.args[3]);
    let replaced = call.edit(key, |list: &mut List, _| -> Outcome {
        list.set(position(integer(index)?, list).ok_or("ERR index out of range")?, element);
        Ok(())
    })?;
    replaced.ok_or(Error::NO_SUCH_KEY)??;
    call.changed(key, EventClass::List, "lset");
    call.out.ok();
    Ok(())
}

fn lrem(call: &mut Call<'_>) -> Outcome {
    let (key, count, element) = (call.args[1], integer(call.args[2])?, call.args[3]);
    let from = if count < 0 { End::Right } else { End::Left };
    let limit = if count == 0 { usize::MAX } else { count.unsigned_abs() as usize };
    let removed = call.edit(key, |list: &mut List, _| list.remove_equal(element, from, limit))?.unwrap_or(0);
    call.changed_many(key, EventClass::List, "lrem", removed);
    call.out.integer(removed);
    Ok(())
}

fn ltrim(call: &mut Call<'_>) -> Outcome {
    let (key, start, stop) = (call.args[1], integer(call.args[2])?, integer(call.args[3])?);
    let removed = call.edit(key, |list: &mut List, _| {
        let (len, kept) = (list.len(), index_range(start, stop, list.len()));
        list.discard(End::Right, len - kept.end);
        list.discard(End::Left, kept.start);
        len - kept.len()
    })?;
    match removed {
        // Redis announces even a trim that removes nothing.
        Some(0) => call.changed_besides(key, EventClass::List, "ltrim"),
        Some(removed) => call.changed_many(key, EventClass::List, "ltrim", removed),
        None => {}
    }
    call.out.ok();
    Ok(())
}
