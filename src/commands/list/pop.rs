//! Taking elements off the ends of lists, at once or when there are some.

use super::push_event;
use crate::commands::elements::MultiPop;
use crate::commands::prelude::*;
use crate::store::List;
use crate::store::list::End;

fn parse_end(word: &[u8]) -> Outcome<End> {
    match word {
        _ if is(word, "left") => Ok(End::Left),
        _ if is(word, "right") => Ok(End::Right),
        _ => Err(Error::SYNTAX),
    }
}

fn pop_event(end: End) -> &'static str {
    if end == End::Left { "lpop" } else { "rpop" }
}

fn pop_command(end: End) -> &'static [u8] {
    if end == End::Left { b"LPOP" } else { b"RPOP" }
}

/// Pops up to `count` elements into the reply, after what `header` writes. Returns how many, if the list exists.
fn take(
    call: &mut Call<'_>,
    key: &[u8],
    end: End,
    count: usize,
    header: impl FnOnce(&mut Reply, usize),
) -> Outcome<Option<usize>> {
    let taken = call.edit(key, |list: &mut List, out| {
        let (len, count) = (list.len(), count.min(list.len()));
        header(out, count);
        match end {
            End::Left => list.range(0..count).for_each(|element| out.bulk(element)),
            End::Right => list.range(len - count..len).rev().for_each(|element| out.bulk(element)),
        }
        list.discard(end, count);
        count
    })?;
    call.changed_many(key, EventClass::List, pop_event(end), taken.unwrap_or(0));
    Ok(taken)
}

pub(super) fn pop(call: &mut Call<'_>, end: End) -> Outcome {
    match call.args[1..] {
        [key] if take(call, key, end, 1, |_, _| {})?.is_none() => call.out.null(),
        [key, wanted] if take(call, key, end, count(wanted)?, Reply::array)?.is_none() => call.out.null_array(),
        [_] | [_, _] => {}
        _ => return Err(Error::arity(pop_event(end))),
    }
    Ok(())
}

pub(super) fn blocking_pop(call: &mut Call<'_>, end: End) -> Outcome {
    let last = call.args.len() - 1;
    let (keys, timeout) = (&call.args[1..last], timeout_in_seconds(call.args[last])?);
    for key in keys {
        let header = |out: &mut Reply, _| {
            out.array(2);
            out.bulk(key);
        };
        if take(call, key, end, 1, header)?.is_some() {
            call.replicate(&[pop_command(end), key]);
            return Ok(());
        }
    }
    call.block(keys, Kind::List, timeout);
    Ok(())
}

/// Pops from the first of the lists that exists. Returns whether one did.
fn take_from_first(call: &mut Call<'_>, request: &MultiPop<'_, End>) -> Outcome<bool> {
    for key in request.keys {
        let header = |out: &mut Reply, count| {
            out.array(2);
            out.bulk(key);
            out.array(count);
        };
        if let Some(count) = take(call, key, request.end, request.count, header)? {
            call.replicate(&[pop_command(request.end), key, itoa::Buffer::new().format(count).as_bytes()]);
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) fn lmpop(call: &mut Call<'_>) -> Outcome {
    if !take_from_first(call, &MultiPop::parse(&call.args[1..], parse_end)?)? {
        call.out.null_array();
    }
    Ok(())
}

pub(super) fn blmpop(call: &mut Call<'_>) -> Outcome {
    let (request, timeout) = (MultiPop::parse(&call.args[2..], parse_end)?, timeout_in_seconds(call.args[1])?);
    if !take_from_first(call, &request)? {
        call.block(request.keys, Kind::List, timeout);
    }
    Ok(())
}

/// Moves an element from the first key to the second and replies with it. Returns whether there was one.
fn transfer(call: &mut Call<'_>, from: End, to: End) -> Outcome<bool> {
    let (source, destination) = (call.args[1], call.args[2]);
    let outermost = |list: View<List>| list.get(if from == End::Left { 0 } else { list.len() - 1 }).map(<[u8]>::to_vec);
    let Some(element) = call.read_for_write(source)?.and_then(outermost) else { return Ok(false) };
    // Pushing first loses nothing if the destination has another type, and never empties a list that is rotated.
    call.edit_or_create(destination, |list: &mut List, _| list.push(to, &element))?;
    call.changed_besides(destination, EventClass::List, push_event(to));
    call.edit(source, |list: &mut List, _| list.discard(from, 1))?;
    call.changed(source, EventClass::List, pop_event(from));
    call.out.bulk(element);
    Ok(true)
}

pub(super) fn move_now(call: &mut Call<'_>, from: End, to: End) -> Outcome {
    if !transfer(call, from, to)? {
        call.out.null();
    }
    Ok(())
}

/// `plain_form` is the command that takes the same arguments but for the timeout.
pub(super) fn move_or_wait(call: &mut Call<'_>, from: End, to: End, plain_form: &[u8]) -> Outcome {
    let last = call.args.len() - 1;
    let timeout = timeout_in_seconds(call.args[last])?;
    if transfer(call, from, to)? {
        call.replicate(&[&[plain_form], &call.args[1..last]].concat());
    } else if call.context.may_block {
        call.block(&call.args[1..2], Kind::List, timeout);
    } else {
        call.out.null();
    }
    Ok(())
}

pub(super) fn lmove(call: &mut Call<'_>) -> Outcome {
    move_now(call, parse_end(call.args[3])?, parse_end(call.args[4])?)
}

pub(super) fn blmove(call: &mut Call<'_>) -> Outcome {
    move_or_wait(call, parse_end(call.args[3])?, parse_end(call.args[4])?, b"LMOVE")
}
