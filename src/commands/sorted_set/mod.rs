//! The sorted-set commands.

mod add;
mod algebra;
mod pop;
mod range;

use super::elements::scan;
use super::prelude::*;
use super::sample::{self, Draw, Population};
use crate::resp::number::float_text;
use crate::store::SortedSet;
use crate::store::sorted_set::Scored;
pub(super) use add::{AddOptions, add};
use algebra::Operation::{Difference, Intersection, Union};
use pop::Extreme::{Max, Min};
use range::By::{Lex, Rank, Score};

const READ: Flags = READONLY | SORTED_SET;
const SHRINK: Flags = WRITE | SORTED_SET;
const GROW: Flags = WRITE | DENY_OOM | SORTED_SET;
const TAKE: KeyUse = RW | ACCESS | DELETE;
const FETCH: &[Keys] = &[key(1, RO | ACCESS)];
const REMOVE: &[Keys] = &[key(1, RW | DELETE)];
const COMBINE: &[Keys] = &[counted_keys(1, RO | ACCESS)];
const STORE: &[Keys] = &[key(1, OW | UPDATE), counted_keys(2, RO | ACCESS)];

pub(super) const ROWS: &[Row] = &[
    row("zcard", 2, READ | FAST, &[key(1, RO)], zcard),
    row("zscore", 3, READ | FAST, FETCH, zscore),
    row("zmscore", -3, READ | FAST, FETCH, zmscore),
    row("zrank", -3, READ | FAST, FETCH, |call| rank(call, false)),
    row("zrevrank", -3, READ | FAST, FETCH, |call| rank(call, true)),
    row("zrandmember", -2, READ, FETCH, zrandmember),
    row("zscan", -3, READ, FETCH, zscan),
    row("zadd", -4, GROW | FAST, &[key(1, RW | UPDATE)], |call| add::zadd(call, false)),
    row("zincrby", 4, GROW | FAST, &[key(1, RW | ACCESS | UPDATE)], |call| add::zadd(call, true)),
    row("zrem", -3, SHRINK | FAST, REMOVE, zrem),
    row("zcount", 4, READ | FAST, FETCH, |call| range::count(call, Score)),
    row("zlexcount", 4, READ | FAST, FETCH, |call| range::count(call, Lex)),
    row("zrange", -4, READ, FETCH, |call| range::list(call, None)),
    row("zrevrange", -4, READ, FETCH, |call| range::list(call, Some((Rank, true)))),
    row("zrangebyscore", -4, READ, FETCH, |call| range::list(call, Some((Score, false)))),
    row("zrevrangebyscore", -4, READ, FETCH, |call| range::list(call, Some((Score, true)))),
    row("zrangebylex", -4, READ, FETCH, |call| range::list(call, Some((Lex, false)))),
    row("zrevrangebylex", -4, READ, FETCH, |call| range::list(call, Some((Lex, true)))),
    row("zrangestore", -5, GROW, &[key(1, OW | UPDATE), key(2, RO | ACCESS)], range::zrangestore),
    row("zremrangebyrank", 4, SHRINK, REMOVE, |call| range::remove(call, Rank, "zremrangebyrank")),
    row("zremrangebyscore", 4, SHRINK, REMOVE, |call| range::remove(call, Score, "zremrangebyscore")),
    row("zremrangebylex", 4, SHRINK, REMOVE, |call| range::remove(call, Lex, "zremrangebylex")),
    row("zpopmin", -2, SHRINK | FAST, &[key(1, TAKE)], |call| pop::pop(call, Min)),
    row("zpopmax", -2, SHRINK | FAST, &[key(1, TAKE)], |call| pop::pop(call, Max)),
    row("bzpopmin", -3, SHRINK | FAST | BLOCKING | NO_SCRIPT, &[keys(1, -2, TAKE)], |call| {
        pop::blocking_pop(call, Min)
    }),
    row("bzpopmax", -3, SHRINK | FAST | BLOCKING | NO_SCRIPT, &[keys(1, -2, TAKE)], |call| {
        pop::blocking_pop(call, Max)
    }),
    row("zmpop", -4, SHRINK, &[counted_keys(1, TAKE)], pop::zmpop),
    row("bzmpop", -5, SHRINK | BLOCKING, &[counted_keys(2, TAKE)], pop::bzmpop),
    row("zunion", -3, READ, COMBINE, |call| algebra::list(call, Union, "zunion")),
    row("zinter", -3, READ, COMBINE, |call| algebra::list(call, Intersection, "zinter")),
    row("zdiff", -3, READ, COMBINE, |call| algebra::list(call, Difference, "zdiff")),
    row("zunionstore", -4, GROW, STORE, |call| algebra::store(call, Union, "zunionstore")),
    row("zinterstore", -4, GROW, STORE, |call| algebra::store(call, Intersection, "zinterstore")),
    row("zdiffstore", -4, GROW, STORE, |call| algebra::store(call, Difference, "zdiffstore")),
    row("zintercard", -3, READ, COMBINE, algebra::zintercard),
];

impl<'a> Population<'a> for &'a SortedSet {
    type Element = Scored<'a>;

    fn size(&self) -> usize {
        self.len()
    }

    fn all(&self) -> impl Iterator<Item = Scored<'a>> {
        self.iter()
    }

    fn any(&self) -> Option<Scored<'a>> {
        self.random()
    }

    fn name(pair: Scored<'a>) -> &'a [u8] {
        pair.member
    }
}

/// How a list of members is laid out in a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Listing {
    Members,
    /// Members and scores in turn.
    Flat,
    /// An array for each member and its score.
    Nested,
}

impl Listing {
    fn of(with_scores: bool, out: &Reply) -> Listing {
        match (with_scores, out.is_resp3()) {
            (false, _) => Listing::Members,
            (true, false) => Listing::Flat,
            (true, true) => Listing::Nested,
        }
    }

    fn begin(self, out: &mut Reply, count: usize) {
        out.array(if self == Listing::Flat { 2 * count } else { count });
    }

    fn write(self, out: &mut Reply, pair: Scored<'_>) {
        if self == Listing::Nested {
            out.array(2);
        }
        out.bulk(pair.member);
        if self != Listing::Members {
            out.double(pair.score);
        }
    }
}

/// A score as it is stored: Redis drops the sign of zero.
fn stored(score: f64) -> f64 {
    score + 0.0
}

fn write_score(out: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => out.double(score),
        None => out.null(),
    }
}

fn zcard(call: &mut Call<'_>) -> Outcome {
    let set = call.read_or_empty::<SortedSet>(call.args[1])?;
    call.out.integer(set.len());
    Ok(())
}

fn zscore(call: &mut Call<'_>) -> Outcome {
    let set = call.read_or_empty::<SortedSet>(call.args[1])?;
    write_score(call.out, set.score(call.args[2]));
    Ok(())
}

fn zmscore(call: &mut Call<'_>) -> Outcome {
    let set = call.read_or_empty::<SortedSet>(call.args[1])?;
    call.out.array(call.args.len() - 2);
    call.args[2..].iter().for_each(|member| write_score(call.out, set.score(member)));
    Ok(())
}

fn rank(call: &mut Call<'_>, reversed: bool) -> Outcome {
    let with_score = match call.args[3..] {
        [] => false,
        [word] if is(word, "withscore") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if reversed { "zrevrank" } else { "zrank" })),
    };
    let set = call.read_or_empty::<SortedSet>(call.args[1])?;
    match set.rank(call.args[2]).map(|(rank, score)| (if reversed { set.len() - 1 - rank } else { rank }, score)) {
        Some((rank, score)) if with_score => {
            call.out.array(2);
            call.out.integer(rank);
            call.out.double(score);
        }
        Some((rank, _)) => call.out.integer(rank),
        None if with_score => call.out.null_array(),
        None => call.out.null(),
    }
    Ok(())
}

fn zrandmember(call: &mut Call<'_>) -> Outcome {
    let draw = Draw::parse(&call.args[2..], "withscores")?;
    let set = call.read_or_empty::<SortedSet>(call.args[1])?;
    sample::reply(call.out, &*set, draw, |out, pair| out.double(pair.score))
}

fn zscan(call: &mut Call<'_>) -> Outcome {
    scan(call, Some("noscores"), |set: &SortedSet, cursor, options, out| {
        let mut found = 0;
        let next = set.scan(cursor, options.count, |pair| {
            if options.matches(pair.member) {
                out.bulk(pair.member);
                if !options.flag {
                    out.bulk(float_text(pair.score));
                }
                found += 1;
            }
        });
        (next, if options.flag { found } else { 2 * found })
    })
}

fn zrem(call: &mut Call<'_>) -> Outcome {
    let (key, members) = (call.args[1], &call.args[2..]);
    let removed =
        call.edit(key, |set: &mut SortedSet, _| members.iter().filter_map(|member| set.remove(member)).count())?;
    call.changed_many(key, EventClass::SortedSet, "zrem", removed.unwrap_or(0));
    call.out.integer(removed.unwrap_or(0));
    Ok(())
}
