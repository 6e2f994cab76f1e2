//! Listing keys, and the arguments that all `SCAN` commands share.

use super::prelude::*;
use crate::store::Glob;

pub(super) const ROWS: &[Row] =
    &[row("keys", 2, READONLY | KEYSPACE | DANGEROUS, &[], list_keys), row("scan", -2, READONLY | KEYSPACE, &[], scan)];

pub(super) struct ScanOptions<'a> {
    pattern: Option<Glob>,
    pub count: usize,
    kind: Option<&'a [u8]>,
    /// Whether the flag named to [`ScanOptions::parse`] was given.
    pub flag: bool,
}

impl<'a> ScanOptions<'a> {
    /// Takes `MATCH`, `COUNT`, and `extra`: `type`, or a flag such as `novalues`.
    pub fn parse(args: &[&'a [u8]], extra: Option<&str>) -> Outcome<Self> {
        let mut options = ScanOptions { pattern: None, count: 10, kind: None, flag: false };
        let (mut args, mut pattern) = (args.iter().copied(), None);
        while let Some(word) = args.next() {
            let mut value = || args.next().ok_or(Error::SYNTAX);
            match extra.filter(|extra| is(word, extra)) {
                Some("type") => options.kind = Some(value()?),
                Some(_) => options.flag = true,
                None if is(word, "match") => pattern = Some(value()?),
                None if is(word, "count") => {
                    options.count =
                        integer(value()?)?.try_into().ok().filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
                }
                None => return Err(Error::SYNTAX),
            }
        }
        options.pattern = pattern.map(glob).transpose()?;
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.as_ref().is_none_or(|pattern| pattern.matches(name))
    }
}

pub(super) fn parse_cursor(arg: &[u8]) -> Outcome<u64> {
    let cursor = std::str::from_utf8(arg).ok().and_then(|text| text.parse().ok());
    cursor.or_else(|| Some(integer(arg).ok()? as u64)).ok_or("ERR invalid cursor".into())
}

fn list_keys(call: &mut Call<'_>) -> Outcome {
    let pattern = glob(call.args[1])?;
    let (start, mut found) = (call.out.defer(), 0);
    for entry in call.keyspace[call.db].entries() {
        if pattern.matches(entry.key) && !call.has_expired(entry.expires_at) {
            call.out.bulk(entry.key);
            found += 1;
        }
    }
    call.out.finish(start, |out| out.array(found));
    Ok(())
}

fn scan(call: &mut Call<'_>) -> Outcome {
    let cursor = parse_cursor(call.args[1])?;
    let options = ScanOptions::parse(&call.args[2..], Some("type"))?;
    let (mut live, mut expired) = (Vec::new(), Vec::new());
    let next = call.keyspace[call.db].scan(cursor, options.count, |entry| {
        if call.has_expired(entry.expires_at) {
            expired.push(entry.key.to_vec());
        } else if options.matches(entry.key) && options.kind.is_none_or(|kind| is(kind, entry.value.kind().name())) {
            live.push(entry.key);
        }
    });
    call.out.array(2);
    call.out.bulk_integer(next);
    call.out.bulks(live);
    // People scan a database to make it give up its expired keys.
    for key in expired {
        call.peek(&key);
    }
    Ok(())
}
