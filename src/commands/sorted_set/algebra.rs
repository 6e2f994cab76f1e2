//! Unions, intersections and differences of sorted sets. A plain set takes part with all its scores 1.

use std::rc::Rc;

use ahash::{AHashMap, AHashSet};

use super::{Listing, stored};
use crate::commands::elements::{at_least, read_each};
use crate::commands::prelude::*;
use crate::resp::number::parse_float;
use crate::store::packed::Either;
use crate::store::sorted_set::Scored;
use crate::store::{Set, SortedSet};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What the command does with the result, which decides the options that it takes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Output {
    List,
    Store,
    Count,
}

enum Source {
    Plain(View<Set>),
    Sorted(View<SortedSet>),
}

impl Source {
    fn read(call: &mut Call<'_>, key: &[u8]) -> Outcome<Source> {
        let Some(found) = call.find(key) else { return Ok(Source::Plain(View::default())) };
        call.view(found).map(Source::Sorted).or_else(|_| call.view(found).map(Source::Plain))
    }

    fn len(&self) -> usize {
        match self {
            Source::Plain(set) => set.len(),
            Source::Sorted(set) => set.len(),
        }
    }

    fn score(&self, member: &[u8]) -> Option<f64> {
        match self {
            Source::Plain(set) => set.contains(member).then_some(1.0),
            Source::Sorted(set) => set.score(member),
        }
    }

    fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        match self {
            Source::Plain(set) => Either::Small(set.iter().map(|member| Scored { score: 1.0, member })),
            Source::Sorted(set) => Either::Large(set.iter()),
        }
    }
}

/// Infinities can cancel out or be weighted by zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

fn sum(total: f64, score: f64) -> f64 {
    zero_if_nan(total + score)
}

struct Request {
    operation: Operation,
    /// Each with its weight. Smallest first, as Redis adds them up, except for a difference.
    inputs: Vec<(Rc<Source>, f64)>,
    aggregate: fn(f64, f64) -> f64,
    with_scores: bool,
    limit: usize,
}

impl Request {
    fn read(call: &mut Call<'_>, operation: Operation, output: Output, command: &str) -> Outcome<Request> {
        let args = &call.args[if output == Output::Store { 2 } else { 1 }..];
        let key_count = usize::try_from(integer(args[0])?).unwrap_or(0);
        if key_count == 0 {
            return Err(format!("ERR at least 1 input key is needed for '{command}' command").into());
        }
        let (keys, mut options) = args[1..].split_at_checked(key_count).ok_or(Error::SYNTAX)?;
        let inputs = read_each(call, keys, Source::read)?.into_iter().map(|source| (source, 1.0)).collect();
        let mut request = Request { operation, inputs, aggregate: sum, with_scores: false, limit: 0 };
        let weighs = operation != Operation::Difference && output != Output::Count;
        while let Some(word) = options.split_off_first() {
            let mut values = |count: usize| options.split_off(..count).ok_or(Error::SYNTAX);
            if weighs && is(word, "weights") {
                for ((_, weight), arg) in request.inputs.iter_mut().zip(values(key_count)?) {
                    *weight = parse_float(arg).ok_or("ERR weight value is not a float")?;
                }
            } else if weighs && is(word, "aggregate") {
                request.aggregate = match values(1)?[0] {
                    name if is(name, "sum") => sum,
                    name if is(name, "min") => f64::min,
                    name if is(name, "max") => f64::max,
                    _ => return Err(Error::SYNTAX),
                };
            } else if output == Output::List && is(word, "withscores") {
                request.with_scores = true;
            } else if output == Output::Count && is(word, "limit") {
                request.limit = at_least(0, values(1)?[0], "ERR LIMIT can't be negative")?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        if operation != Operation::Difference {
            request.inputs.sort_by_key(|(source, _)| source.len());
        }
        Ok(request)
    }

    fn union(&self) -> Vec<Scored<'_>> {
        let mut scores = AHashMap::with_capacity(self.inputs.last().map_or(0, |(largest, _)| largest.len()));
        for (source, weight) in &self.inputs {
            for pair in source.iter() {
                let score = zero_if_nan(pair.score * weight);
                scores.entry(pair.member).and_modify(|total| *total = (self.aggregate)(*total, score)).or_insert(score);
            }
        }
        scores.into_iter().map(|(member, score)| Scored { score, member }).collect()
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'_>> {
        let ((smallest, weight), others) = (&self.inputs[0], &self.inputs[1..]);
        smallest.iter().filter_map(move |Scored { score, member }| {
            let add = |total, (source, weight): &(Rc<Source>, f64)| {
                Some((self.aggregate)(total, source.score(member)? * weight))
            };
            Some(Scored { score: others.iter().try_fold(zero_if_nan(score * weight), add)?, member })
        })
    }

    fn difference(&self) -> Vec<Scored<'_>> {
        let (first, others) = (&self.inputs[0].0, self.inputs[1..].iter().map(|(source, _)| source));
        // Probing costs a lookup per member and set; gathering costs one per member of any set.
        if first.len() * others.len() / 2 <= first.len() + others.clone().map(|source| source.len()).sum::<usize>() {
            return first
                .iter()
                .filter(|pair| others.clone().all(|other| other.score(pair.member).is_none()))
                .collect();
        }
        let excluded: AHashSet<&[u8]> = others.flat_map(|source| source.iter()).map(|pair| pair.member).collect();
        first.iter().filter(|pair| !excluded.contains(pair.member)).collect()
    }

    /// The result, in order.
    fn evaluate(&self) -> Vec<Scored<'_>> {
        let mut pairs = match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        };
        pairs.sort_unstable_by(|a, b| stored(a.score).total_cmp(&stored(b.score)).then_with(|| a.member.cmp(b.member)));
        pairs
    }
}

pub(super) fn list(call: &mut Call<'_>, operation: Operation, command: &str) -> Outcome {
    let request = Request::read(call, operation, Output::List, command)?;
    let (pairs, listing) = (request.evaluate(), Listing::of(request.with_scores, call.out));
    listing.begin(call.out, pairs.len());
    pairs.into_iter().for_each(|pair| listing.write(call.out, pair));
    Ok(())
}

pub(super) fn store(call: &mut Call<'_>, operation: Operation, command: &'static str) -> Outcome {
    let request = Request::read(call, operation, Output::Store, command)?;
    let result: SortedSet =
        request.evaluate().into_iter().map(|pair| Scored { score: stored(pair.score), ..pair }).collect();
    drop(request);
    call.out.integer(result.len());
    call.store(call.args[1], result, EventClass::SortedSet, command);
    Ok(())
}

pub(super) fn zintercard(call: &mut Call<'_>) -> Outcome {
    let request = Request::read(call, Operation::Intersection, Output::Count, "zintercard")?;
    call.out.integer(request.intersection().take(if request.limit == 0 { usize::MAX } else { request.limit }).count());
    Ok(())
}
