//! The set commands.

mod algebra;

use super::batches::replicate_in_batches;
use super::elements::{optional_count, scan};
use super::prelude::*;
use super::sample::{self, Draw, Population};
use crate::store::Set;
use algebra::{Operation, combine, combine_and_store, sintercard};

const READ: Flags = READONLY | SET;
const SHRINK: Flags = WRITE | FAST | SET;
const GROW: Flags = WRITE | DENY_OOM | SET;
const FETCH: &[Keys] = &[key(1, RO | ACCESS)];
const FETCH_ALL: &[Keys] = &[keys(1, -1, RO | ACCESS)];
const STORE: &[Keys] = &[key(1, OW | UPDATE), keys(2, -1, RO | ACCESS)];

pub(super) const ROWS: &[Row] = &[
    row("scard", 2, READ | FAST, &[key(1, RO)], scard),
    row("sismember", 3, READ | FAST, &[key(1, RO)], sismember),
    row("smismember", -3, READ | FAST, FETCH, smismember),
    row("smembers", 2, READ, FETCH, smembers),
    row("srandmember", -2, READ, FETCH, srandmember),
    row("sscan", -3, READ, FETCH, sscan),
    row("sadd", -3, GROW | FAST, &[key(1, RW | INSERT)], sadd),
    row("srem", -3, SHRINK, &[key(1, RW | DELETE)], srem),
    row("smove", 4, SHRINK, &[key(1, RW | ACCESS | DELETE), key(2, RW | INSERT)], smove),
    row("spop", -2, SHRINK, &[key(1, RW | ACCESS | DELETE)], spop),
    row("sinter", -2, READ, FETCH_ALL, |call| combine(call, Operation::Intersection)),
    row("sunion", -2, READ, FETCH_ALL, |call| combine(call, Operation::Union)),
    row("sdiff", -2, READ, FETCH_ALL, |call| combine(call, Operation::Difference)),
    row("sinterstore", -3, GROW, STORE, |call| combine_and_store(call, Operation::Intersection, "sinterstore")),
    row("sunionstore", -3, GROW, STORE, |call| combine_and_store(call, Operation::Union, "sunionstore")),
    row("sdiffstore", -3, GROW, STORE, |call| combine_and_store(call, Operation::Difference, "sdiffstore")),
    row("sintercard", -3, READ, &[counted_keys(1, RO | ACCESS)], sintercard),
];

impl<'a> Population<'a> for &'a Set {
    type Element = &'a [u8];

    fn size(&self) -> usize {
        self.len()
    }

    fn all(&self) -> impl Iterator<Item = &'a [u8]> {
        self.iter()
    }

    fn any(&self) -> Option<&'a [u8]> {
        self.random()
    }

    fn name(member: &'a [u8]) -> &'a [u8] {
        member
    }
}

fn write_members(out: &mut Reply, set: &Set) {
    out.set(set.len());
    set.iter().for_each(|member| out.bulk(member));
}

fn scard(call: &mut Call<'_>) -> Outcome {
    let set = call.read_or_empty::<Set>(call.args[1])?;
    call.out.integer(set.len());
    Ok(())
}

fn sismember(call: &mut Call<'_>) -> Outcome {
    let set = call.read_or_empty::<Set>(call.args[1])?;
    call.out.flag(set.contains(call.args[2]));
    Ok(())
}

fn smismember(call: &mut Call<'_>) -> Outcome {
    let set = call.read_or_empty::<Set>(call.args[1])?;
    call.out.array(call.args.len() - 2);
    call.args[2..].iter().for_each(|member| call.out.flag(set.contains(member)));
    Ok(())
}

fn smembers(call: &mut Call<'_>) -> Outcome {
    let set = call.read_or_empty::<Set>(call.args[1])?;
    write_members(call.out, &set);
    Ok(())
}

fn srandmember(call: &mut Call<'_>) -> Outcome {
    if call.args.len() > 3 {
        return Err(Error::SYNTAX);
    }
    let draw = Draw::parse(&call.args[2..], "")?;
    let set = call.read_or_empty::<Set>(call.args[1])?;
    sample::reply(call.out, &*set, draw, |_, _| {})
}

fn sscan(call: &mut Call<'_>) -> Outcome {
    scan(call, None, |set: &Set, cursor, options, out| {
        let mut written = 0;
        let next = set.scan(cursor, options.count, |member| {
            if options.matches(member) {
                out.bulk(member);
                written += 1;
            }
        });
        (next, written)
    })
}

fn sadd(call: &mut Call<'_>) -> Outcome {
    let (key, members) = (call.args[1], &call.args[2..]);
    let added =
        call.edit_or_create(key, |set: &mut Set, _| members.iter().filter(|member| set.insert(member)).count())?;
    call.changed_many(key, EventClass::Set, "sadd", added);
    call.out.integer(added);
    Ok(())
}

fn srem(call: &mut Call<'_>) -> Outcome {
    let (key, members) = (call.args[1], &call.args[2..]);
    let removed = call.edit(key, |set: &mut Set, _| members.iter().filter(|member| set.remove(member)).count())?;
    call.changed_many(key, EventClass::Set, "srem", removed.unwrap_or(0));
    call.out.integer(removed.unwrap_or(0));
    Ok(())
}

fn smove(call: &mut Call<'_>) -> Outcome {
    let (source, destination, member) = (call.args[1], call.args[2], call.args[3]);
    let is_member = call.read_for_write::<Set>(source)?.map(|set| set.contains(member));
    if is_member.is_some() {
        call.read_for_write::<Set>(destination)?;
    }
    if is_member == Some(true) && source != destination {
        call.edit(source, |set: &mut Set, _| set.remove(member))?;
        call.changed(source, EventClass::Set, "srem");
        if call.edit_or_create(destination, |set: &mut Set, _| set.insert(member))? {
            call.changed(destination, EventClass::Set, "sadd");
        }
    }
    call.out.flag(is_member == Some(true));
    Ok(())
}

fn spop(call: &mut Call<'_>) -> Outcome {
    let key = call.args[1];
    let Some(count) = optional_count(call.args)? else { return pop_one(call, key) };
    let set = call.read_for_write::<Set>(key)?.unwrap_or_default();
    if (1..=count).contains(&set.len()) {
        write_members(call.out, &set);
        let popped = set.len();
        drop(set);
        call.remove(key);
        call.changed_many(key, EventClass::Set, "spop", popped);
        call.notify(key, EventClass::Generic, "del");
        call.replicate(&[b"DEL", key]);
        return Ok(());
    }
    let members: Vec<Vec<u8>> = (&*set).distinct(count).into_iter().map(<[u8]>::to_vec).collect();
    drop(set);
    call.edit(key, |set: &mut Set, _| members.iter().for_each(|member| _ = set.remove(member)))?;
    call.changed_many(key, EventClass::Set, "spop", members.len());
    replicate_in_batches(call, b"SREM", key, &members);
    call.out.set(members.len());
    members.iter().for_each(|member| call.out.bulk(member));
    Ok(())
}

fn pop_one(call: &mut Call<'_>, key: &[u8]) -> Outcome {
    let pop = |set: &mut Set, _: &mut Reply| set.random().map(<[u8]>::to_vec).inspect(|member| _ = set.remove(member));
    let member = call.edit(key, pop)?.flatten();
    if let Some(member) = &member {
        call.changed(key, EventClass::Set, "spop");
        call.replicate(&[b"SREM", key, member]);
    }
    call.out.optional_bulk(member);
    Ok(())
}
