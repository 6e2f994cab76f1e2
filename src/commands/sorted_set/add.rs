//! Adding members and changing their scores.

use super::{stored, write_score};
use crate::commands::prelude::*;
use crate::store::SortedSet;
use crate::store::sorted_set::Scored;

#[derive(Default)]
pub struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    only_greater: bool,
    only_less: bool,
    count_changed: bool,
    increment: bool,
}

impl AddOptions {
    /// Takes the leading arguments that are among the `allowed` options off `args`.
    pub fn parse(args: &mut &[&[u8]], allowed: &[&str]) -> AddOptions {
        let mut options = AddOptions::default();
        while let Some(option) = args.first().and_then(|word| allowed.iter().find(|option| is(word, option))) {
            *match *option {
                "nx" => &mut options.only_new,
                "xx" => &mut options.only_existing,
                "gt" => &mut options.only_greater,
                "lt" => &mut options.only_less,
                "ch" => &mut options.count_changed,
                _ => &mut options.increment,
            } = true;
            *args = &args[1..];
        }
        options
    }

    /// The score that a member gets, unless the options leave it alone. An increment may make it NaN.
    fn resolve(&self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_existing).then_some(given) };
        let new = if self.increment { old + given } else { given };
        let refused = self.only_new || (self.only_greater && new <= old) || (self.only_less && new >= old);
        (!refused).then_some(new)
    }
}

pub(super) fn zadd(call: &mut Call<'_>, increment: bool) -> Outcome {
    let mut args = &call.args[2..];
    let mut options = AddOptions::parse(&mut args, &["nx", "xx", "gt", "lt", "ch", "incr"]);
    options.increment |= increment;
    let (pairs @ [_, ..], []) = args.as_chunks() else { return Err(Error::SYNTAX) };
    if options.only_new && options.only_existing {
        return Err("ERR XX and NX options at the same time are not compatible".into());
    }
    if u8::from(options.only_new) + u8::from(options.only_greater) + u8::from(options.only_less) > 1 {
        return Err("ERR GT, LT, and/or NX options at the same time are not compatible".into());
    }
    if options.increment && pairs.len() > 1 {
        return Err("ERR INCR option supports a single increment-element pair".into());
    }
    if let [[score, member]] = pairs {
        return add(call, &options, &[Scored { score: float(score)?, member }]);
    }
    let pairs = pairs.iter().map(|[score, member]| Ok(Scored { score: float(score)?, member }));
    add(call, &options, &pairs.collect::<Outcome<Vec<_>>>()?)
}

/// Adds `pairs` to the set at the command's key, and replies as `ZADD` does.
pub fn add(call: &mut Call<'_>, options: &AddOptions, pairs: &[Scored<'_>]) -> Outcome {
    let (key, mut added, mut updated, mut latest) = (call.args[1], 0, 0, None);
    call.edit_or_create(key, |set: &mut SortedSet, _| {
        for pair in pairs {
            let old = set.update(pair.member, |old| {
                latest = options.resolve(old, pair.score);
                latest.filter(|score| !score.is_nan()).map(stored)
            });
            added += usize::from(latest.is_some() && old.is_none());
            updated += usize::from(latest.is_some() && old.is_some() && latest != old);
        }
    })?;
    if latest.is_some_and(f64::is_nan) {
        return Err("ERR resulting score is not a number (NaN)".into());
    }
    call.changed_many(key, EventClass::SortedSet, if options.increment { "zincr" } else { "zadd" }, added + updated);
    if options.increment {
        write_score(call.out, latest);
    } else {
        call.out.integer(if options.count_changed { added + updated } else { added });
    }
    Ok(())
}
