//! Intersections, unions and differences of sets.

use std::rc::Rc;

use super::write_members;
use crate::commands::elements::{at_least, read_each};
use crate::commands::prelude::*;
use crate::store::Set;

type Input = Rc<View<Set>>;

#[derive(Clone, Copy)]
pub(super) enum Operation {
    Intersection,
    Union,
    Difference,
}

/// Leaves out repeats, which change no result. The first key is apart, as a difference treats it so.
fn read_inputs(call: &mut Call<'_>, keys: &[&[u8]]) -> Outcome<Vec<Input>> {
    let mut sets = read_each(call, keys, |call, key| call.read_or_empty::<Set>(key))?;
    let (mut seen, mut is_first) = (ahash::AHashSet::new(), true);
    sets.retain(|set| std::mem::take(&mut is_first) || Rc::strong_count(set) == 1 || seen.insert(Rc::as_ptr(set)));
    Ok(sets)
}

fn intersection(sets: &mut [Input]) -> impl Iterator<Item = &[u8]> {
    sets.sort_by_key(|set| set.len());
    let (smallest, others) = (&sets[0], &sets[1..]);
    smallest.iter().filter(move |member| others.iter().all(|set| set.contains(member)))
}

fn difference(first: &Set, others: &[Input]) -> Set {
    // Probing costs a lookup per member and set; striking out costs one per member of any set.
    if first.len() * others.len() / 2 <= first.len() + others.iter().map(|set| set.len()).sum::<usize>() {
        return first.iter().filter(|member| !others.iter().any(|set| set.contains(member))).collect();
    }
    let mut rest = first.clone();
    others.iter().flat_map(|set| set.iter()).for_each(|member| _ = rest.remove(member));
    rest
}

fn evaluate(call: &mut Call<'_>, operation: Operation, keys: &[&[u8]]) -> Outcome<Set> {
    let mut sets = read_inputs(call, keys)?;
    Ok(match operation {
        Operation::Intersection => intersection(&mut sets).collect(),
        Operation::Union => sets.iter().flat_map(|set| set.iter()).collect(),
        Operation::Difference => difference(&sets[0], &sets[1..]),
    })
}

pub(super) fn combine(call: &mut Call<'_>, operation: Operation) -> Outcome {
    let keys = &call.args[1..];
    if let Operation::Intersection = operation {
        let mut sets = read_inputs(call, keys)?;
        let start = call.out.defer();
        let count = intersection(&mut sets).inspect(|member| call.out.bulk(member)).count();
        call.out.finish(start, |out| out.set(count));
    } else {
        let result = evaluate(call, operation, keys)?;
        write_members(call.out, &result);
    }
    Ok(())
}

pub(super) fn combine_and_store(call: &mut Call<'_>, operation: Operation, event: &'static str) -> Outcome {
    let result = evaluate(call, operation, &call.args[2..])?;
    call.out.integer(result.len());
    call.store(call.args[1], result, EventClass::Set, event);
    Ok(())
}

pub(super) fn sintercard(call: &mut Call<'_>) -> Outcome {
    let key_count = at_least(1, call.args[1], "ERR numkeys should be greater than 0")?;
    let (keys, options) =
        call.args[2..].split_at_checked(key_count).ok_or("ERR Number of keys can't be greater than number of args")?;
    let mut limit = 0;
    for option in options.chunks(2) {
        match option {
            [word, value] if is(word, "limit") => limit = at_least(0, value, "ERR LIMIT can't be negative")?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let count = intersection(&mut read_inputs(call, keys)?).take(if limit == 0 { usize::MAX } else { limit }).count();
    call.out.integer(count);
    Ok(())
}
