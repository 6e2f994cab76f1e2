//! Ranges of a sorted set by rank, score or member. Each is first turned into ranks.

use std::ops::Range;

use super::Listing;
use crate::commands::elements::index_range;
use crate::commands::prelude::*;
use crate::store::SortedSet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Lex,
}

/// A place between two members.
#[derive(Clone, Copy)]
enum Cut<T> {
    Start,
    Before(T),
    After(T),
    End,
}

impl<T: PartialOrd> Cut<T> {
    /// The cut at a bound of a range: outside the value if the range includes it.
    fn at(value: T, is_max: bool, included: bool) -> Self {
        if is_max == included { Cut::After(value) } else { Cut::Before(value) }
    }

    fn follows(&self, value: &T) -> bool {
        match self {
            Cut::Start => false,
            Cut::Before(bound) => value < bound,
            Cut::After(bound) => value <= bound,
            Cut::End => true,
        }
    }
}

fn score_cut(arg: &[u8], is_max: bool) -> Outcome<Cut<f64>> {
    let (text, included) = arg.strip_prefix(b"(").map_or((arg, true), |text| (text, false));
    Ok(Cut::at(lenient_float(text).ok_or("ERR min or max is not a float")?, is_max, included))
}

fn lex_cut(arg: &[u8], is_max: bool) -> Outcome<Cut<&[u8]>> {
    match arg {
        b"-" => Ok(Cut::Start),
        b"+" => Ok(Cut::End),
        [bracket @ (b'[' | b'('), member @ ..] => Ok(Cut::at(member, is_max, *bracket == b'[')),
        _ => Err("ERR min or max not valid string range item".into()),
    }
}

enum Interval<'a> {
    Ranks { start: i64, stop: i64, reversed: bool },
    Scores([Cut<f64>; 2]),
    Members([Cut<&'a [u8]>; 2]),
}

impl<'a> Interval<'a> {
    fn parse(by: By, reversed: bool, first: &'a [u8], second: &'a [u8]) -> Outcome<Self> {
        let (min, max) = if reversed { (second, first) } else { (first, second) };
        Ok(match by {
            By::Rank => Interval::Ranks { start: integer(first)?, stop: integer(second)?, reversed },
            By::Score => Interval::Scores([score_cut(min, false)?, score_cut(max, true)?]),
            By::Lex => Interval::Members([lex_cut(min, false)?, lex_cut(max, true)?]),
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match *self {
            Interval::Ranks { start, stop, reversed } => {
                let Range { start, end } = index_range(start, stop, set.len());
                if reversed { [set.len() - end, set.len() - start] } else { [start, end] }
            }
            Interval::Scores(cuts) => cuts.map(|cut| set.partition_point(|pair| cut.follows(&pair.score))),
            Interval::Members(cuts) => cuts.map(|cut| set.partition_point(|pair| cut.follows(&pair.member))),
        };
        start..end.max(start)
    }

    /// With differing scores the members are not in order, so what a search finds depends on the shape of the tree.
    /// A replica's differs, and it is sent the ranks instead.
    fn depends_on_shape(&self, set: &SortedSet) -> bool {
        let score = |rank: usize| set.range(rank..rank + 1).next().map(|pair| pair.score);
        matches!(self, Interval::Members(_)) && set.len() > 1 && score(0) != score(set.len() - 1)
    }
}

/// The arguments of `ZRANGE` after its key.
struct Query<'a> {
    interval: Interval<'a>,
    reversed: bool,
    with_scores: bool,
    /// The offset and count of `LIMIT`.
    limit: Option<(i64, i64)>,
}

impl<'a> Query<'a> {
    /// `implied` is what the command's name says about the kind of range and whether it is reversed.
    fn parse(args: &[&'a [u8]], implied: Option<(By, bool)>, stores: bool) -> Outcome<Self> {
        let (mut by, mut reversed) = implied.unzip();
        let (mut with_scores, mut limit, mut options) = (false, None, &args[2..]);
        while let Some(word) = options.split_off_first() {
            match options {
                _ if is(word, "withscores") && !stores => with_scores = true,
                [offset, count, rest @ ..] if is(word, "limit") => {
                    (limit, options) = (Some((integer(offset)?, integer(count)?)), rest);
                }
                _ if is(word, "rev") && reversed.is_none() => reversed = Some(true),
                _ if is(word, "byscore") && by.is_none() => by = Some(By::Score),
                _ if is(word, "bylex") && by.is_none() => by = Some(By::Lex),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, reversed) = (by.unwrap_or(By::Rank), reversed.unwrap_or(false));
        if by == By::Rank && limit.take().is_some_and(|(_, count)| count != -1) {
            return Err("ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX".into());
        }
        if by == By::Lex && with_scores {
            return Err("ERR syntax error, WITHSCORES not supported in combination with BYLEX".into());
        }
        Ok(Query { interval: Interval::parse(by, reversed, args[0], args[1])?, reversed, with_scores, limit })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let all = self.interval.ranks(set);
        let Some((offset, count)) = self.limit else { return all };
        // A negative offset skips everything, and a negative count takes everything.
        let skipped = usize::try_from(offset).unwrap_or(usize::MAX).min(all.len());
        let taken = usize::try_from(count).unwrap_or(usize::MAX).min(all.len() - skipped);
        let start = if self.reversed { all.end - skipped - taken } else { all.start + skipped };
        start..start + taken
    }
}

pub(super) fn count(call: &mut Call<'_>, by: By) -> Outcome {
    let interval = Interval::parse(by, false, call.args[2], call.args[3])?;
    let set = call.read_or_empty::<SortedSet>(call.args[1])?;
    call.out.integer(interval.ranks(&set).len());
    Ok(())
}

pub(super) fn list(call: &mut Call<'_>, implied: Option<(By, bool)>) -> Outcome {
    let query = Query::parse(&call.args[2..], implied, false)?;
    let set = call.read_or_empty::<SortedSet>(call.args[1])?;
    let (ranks, listing) = (query.ranks(&set), Listing::of(query.with_scores, call.out));
    listing.begin(call.out, ranks.len());
    let write = |pair| listing.write(call.out, pair);
    if query.reversed {
        set.range(ranks).rev().for_each(write)
    } else {
        set.range(ranks).for_each(write)
    }
    Ok(())
}

pub(super) fn zrangestore(call: &mut Call<'_>) -> Outcome {
    let query = Query::parse(&call.args[3..], None, true)?;
    let source = call.read_or_empty::<SortedSet>(call.args[2])?;
    let ranks = query.ranks(&source);
    if query.interval.depends_on_shape(&source) {
        replicate_with_ranks(call, &[b"ZRANGESTORE", call.args[1], call.args[2]], &ranks);
    }
    let result: SortedSet = source.range(ranks).collect();
    drop(source);
    call.out.integer(result.len());
    call.store(call.args[1], result, EventClass::SortedSet, "zrangestore");
    Ok(())
}

pub(super) fn remove(call: &mut Call<'_>, by: By, event: &'static str) -> Outcome {
    let (key, interval) = (call.args[1], Interval::parse(by, false, call.args[2], call.args[3])?);
    let removed = call.edit(key, |set: &mut SortedSet, _| {
        let (ranks, depends_on_shape) = (interval.ranks(set), interval.depends_on_shape(set));
        set.remove_range(ranks.clone());
        (ranks, depends_on_shape)
    })?;
    let (ranks, depends_on_shape) = removed.unwrap_or_default();
    if depends_on_shape && !ranks.is_empty() {
        replicate_with_ranks(call, &[b"ZREMRANGEBYRANK", key], &ranks);
    }
    call.changed_many(key, EventClass::SortedSet, event, ranks.len());
    call.out.integer(ranks.len());
    Ok(())
}

fn replicate_with_ranks(call: &mut Call<'_>, command: &[&[u8]], ranks: &Range<usize>) {
    let [start, stop] = if ranks.is_empty() { [1, 0] } else { [ranks.start, ranks.end - 1] }.map(|it| it.to_string());
    call.replicate(&[command, &[start.as_bytes(), stop.as_bytes()]].concat());
}
