//! `XTRIM`, and the trimming options of `XADD`.

use super::delete::{References, Released};
use super::{ids, limit_or_all, replicate_with_ids};
use crate::commands::prelude::*;
use crate::store::Stream;
use crate::store::stream::{StreamId, Threshold, Trim};

#[derive(Default)]
pub(super) struct TrimOptions {
    threshold: Option<Threshold>,
    approximate: bool,
    limit: Option<i64>,
    references: Option<References>,
}

impl TrimOptions {
    /// Takes one option off the front of `args`, if it starts with one.
    pub fn take(&mut self, args: &mut &[&[u8]]) -> Outcome<bool> {
        *args = match *args {
            [word, rest @ ..] if !rest.is_empty() && (is(word, "maxlen") || is(word, "minid")) => {
                if self.threshold.is_some() {
                    return Err("ERR syntax error, MAXLEN and MINID options at the same time are not compatible".into());
                }
                let has_sign = matches!(rest, [b"~" | b"=", _, ..]);
                self.approximate = has_sign && rest[0] == b"~";
                let (value, rest) = (rest[usize::from(has_sign)], &rest[usize::from(has_sign) + 1..]);
                self.threshold = Some(match is(word, "maxlen") {
                    true => {
                        Threshold::MaxLen(integer(value)?.try_into().or(Err("ERR The MAXLEN argument must be >= 0."))?)
                    }
                    false => Threshold::MinId(ids::exact(value)?),
                });
                rest
            }
            [word, limit, rest @ ..] if is(word, "limit") => {
                self.limit =
                    Some(Some(integer(limit)?).filter(|&n| n >= 0).ok_or("ERR The LIMIT argument must be >= 0.")?);
                rest
            }
            [word, rest @ ..] if self.references.is_none() && References::named(word).is_some() => {
                self.references = References::named(word);
                rest
            }
            _ => return Ok(false),
        };
        Ok(true)
    }

    /// `None` when no trimming was asked for.
    pub fn finish(self, call: &Call<'_>) -> Outcome<Option<Trimming>> {
        if self.threshold.is_none() && self.limit.is_some_and(|limit| limit > 0) {
            return Err("ERR syntax error, LIMIT cannot be used without specifying a trimming strategy".into());
        }
        let limit = match (self.limit, self.approximate) {
            // A primary makes its trims exact, and leaves the limit in the command.
            _ if call.is_replayed() => usize::MAX,
            (Some(_), false) => {
                return Err("ERR syntax error, LIMIT cannot be used without the special ~ option".into());
            }
            (Some(limit), true) => limit_or_all(limit),
            (None, false) => usize::MAX,
            (None, true) => match call.context.stream_block_limits.entries {
                0 => 10_000,
                per_block => per_block.min(10_000) * 100,
            },
        };
        let is_replayed = call.is_replayed();
        let (approximate, references) = (self.approximate, self.references.unwrap_or_default());
        Ok(self.threshold.map(|threshold| Trimming {
            trim: Trim { threshold, approximate, limit },
            references,
            is_replayed,
        }))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Trimming {
    trim: Trim,
    references: References,
    is_replayed: bool,
}

/// What a trim did, in terms that any replica can repeat.
pub(super) struct Trimmed {
    count: usize,
    remaining: usize,
    /// The removed entries that came after one that was spared.
    gaps: Vec<StreamId>,
    released: Released,
}

impl Trimming {
    /// `None` when nothing was removed.
    pub fn apply(self, stream: &mut Stream) -> Option<Trimmed> {
        let (before, mut gaps, mut released) = (stream.len(), Vec::new(), Released::default());
        if self.references == References::Keep {
            stream.trim(self.trim);
        } else {
            let spare = |id| self.references == References::Await && stream.is_awaited(id);
            let mut removed = stream.trim_candidates(self.trim, spare);
            released = Released::release(stream, &removed);
            let entries = stream.range(StreamId::MIN, StreamId::MAX);
            gaps = removed.split_off(entries.zip(&removed).take_while(|(entry, id)| entry.id == **id).count());
            let threshold = Threshold::MaxLen(before - removed.len());
            stream.trim(Trim { threshold, approximate: false, limit: usize::MAX });
            // Our own gaps reach replicas as XDEL, which raises this ID. Redis's trim leaves it, so its replica must too.
            let max_deleted_id = stream.max_deleted_id;
            gaps.iter().for_each(|&id| _ = stream.delete(id));
            if self.is_replayed {
                stream.max_deleted_id = max_deleted_id;
            }
        }
        (stream.len() < before).then(|| Trimmed {
            count: before - stream.len(),
            remaining: stream.len(),
            gaps,
            released,
        })
    }
}

impl Trimmed {
    /// The length for an exact `MAXLEN` that has the same effect, if one does.
    pub fn as_max_len(&self) -> Option<usize> {
        (self.gaps.is_empty() && self.released.is_empty()).then_some(self.remaining)
    }

    pub fn replicate(&self, call: &mut Call<'_>, key: &[u8]) {
        replicate_with_ids(call, &[b"XDEL", key], &self.gaps, &[]);
        call.replicate(&[b"XTRIM", key, b"MAXLEN", b"=", itoa::Buffer::new().format(self.remaining).as_bytes()]);
        self.released.replicate(call, key);
    }
}

pub(super) fn xtrim(call: &mut Call<'_>) -> Outcome {
    let (key, mut args, mut options) = (call.args[1], &call.args[2..], TrimOptions::default());
    while options.take(&mut args)? {}
    if !args.is_empty() {
        return Err(Error::SYNTAX);
    }
    let no_strategy = "ERR syntax error, XTRIM must be called with a trimming strategy";
    if options.threshold.is_none() && options.limit == Some(0) {
        return Err(no_strategy.into());
    }
    let trimming = options.finish(call)?.ok_or(no_strategy)?;
    let trimmed = call.edit(key, |stream, _| trimming.apply(stream))?.flatten();
    if let Some(trimmed) = &trimmed {
        call.changed(key, EventClass::Stream, "xtrim");
        trimmed.replicate(call, key);
    }
    call.out.integer(trimmed.map_or(0, |trimmed| trimmed.count));
    Ok(())
}
