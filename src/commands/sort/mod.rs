//! `SORT`. Text is ordered by its bytes, whatever the locale, so that every member of a store sorts alike.

use std::cmp::Ordering;

use super::batches::replicate_in_batches;
use super::prelude::*;
use crate::store::list::End;
use crate::store::{Hash, List, Set, SortedSet};

const CATEGORIES: Flags = SET | SORTED_SET | LIST | DANGEROUS;

pub(super) const ROWS: &[Row] = &[
    row("sort", -2, WRITE | DENY_OOM | CATEGORIES, &[Keys::Search(keys_of_sort)], |call| sort(call, true)),
    row("sort_ro", -2, READONLY | CATEGORIES, &[key(1, RO | ACCESS)], |call| sort(call, false)),
];

/// Patterns can fetch one large value over and over, so what they fetch in one command is bounded.
const FETCHED_MAX_BYTES: usize = 1 << 30;

fn keys_of_sort(args: &[&[u8]], found: &mut Vec<(usize, KeyUse)>) {
    let (mut at, mut destination) = (2, None);
    while at + 1 < args.len() {
        if is(args[at], "store") {
            destination = Some((at + 1, OW | UPDATE));
        }
        at += match args[at] {
            word if is(word, "limit") => 3,
            word if is(word, "by") || is(word, "get") || is(word, "store") => 2,
            _ => 1,
        };
    }
    found.push((1, RO | ACCESS));
    found.extend(destination);
}

#[derive(Default)]
struct Options<'a> {
    descending: bool,
    alphabetic: bool,
    unsorted: bool,
    by: Option<&'a [u8]>,
    get: Vec<&'a [u8]>,
    offset: usize,
    count: Option<usize>,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(command: &[&'a [u8]], may_store: bool) -> Outcome<Self> {
        let (mut options, mut args) = (Options::default(), &command[2..]);
        while let Some(word) = args.split_off_first() {
            let mut values = |count: usize| args.split_off(..count).ok_or(Error::SYNTAX);
            if is(word, "asc") || is(word, "desc") {
                options.descending = is(word, "desc");
            } else if is(word, "alpha") {
                options.alphabetic = true;
            } else if is(word, "limit") {
                let limit = values(2)?;
                options.offset = integer(limit[0])?.try_into().unwrap_or(0);
                options.count = integer(limit[1])?.try_into().ok();
            } else if is(word, "store") && may_store {
                options.destination = Some(values(1)?[0]);
            } else if is(word, "by") {
                options.unsorted |= !options.by.insert(values(1)?[0]).contains(&b'*');
            } else if is(word, "get") {
                options.get.push(values(1)?[0]);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }
}

enum Source {
    List(View<List>),
    Set(View<Set>),
    SortedSet(View<SortedSet>),
}

impl Source {
    fn read(call: &mut Call<'_>) -> Outcome<Source> {
        let Some(found) = call.find(call.args[1]) else { return Ok(Source::List(View::default())) };
        (call.view(found).map(Source::List))
            .or_else(|_| call.view(found).map(Source::Set))
            .or_else(|_| call.view(found).map(Source::SortedSet))
    }

    fn elements(&self) -> Vec<&[u8]> {
        match self {
            Source::List(list) => list.iter().collect(),
            Source::Set(set) => set.iter().collect(),
            Source::SortedSet(set) => set.iter().map(|pair| pair.member).collect(),
        }
    }

    /// A page in the source's own order. Lists and sorted sets need not be read beyond it.
    fn page(&self, options: &Options) -> Vec<&[u8]> {
        let range = |len: usize| {
            let skipped = options.offset.min(len);
            let taken = options.count.unwrap_or(len).min(len - skipped);
            if options.descending { len - skipped - taken..len - skipped } else { skipped..skipped + taken }
        };
        let mut page: Vec<_> = match self {
            Source::List(list) => list.range(range(list.len())).collect(),
            Source::SortedSet(set) => set.range(range(set.len())).map(|pair| pair.member).collect(),
            Source::Set(set) => return set.iter().skip(options.offset).take(range(set.len()).len()).collect(),
        };
        if options.descending {
            page.reverse();
        }
        page
    }
}

/// Looks up what patterns make of elements.
#[derive(Default)]
struct Fetcher {
    bytes: usize,
    /// Whether a field was passed over that a replica still holds.
    met_expired_field: bool,
}

impl Fetcher {
    /// `#` is the element. Otherwise the first `*` stands for it in a key, which `->` and a field may follow.
    fn fetch(&mut self, call: &mut Call<'_>, pattern: &[u8], element: &[u8]) -> Outcome<Option<Vec<u8>>> {
        let value = match memchr::memchr(b'*', pattern) {
            None => (pattern == b"#").then(|| element.to_vec()),
            Some(star) => {
                let (prefix, rest) = (&pattern[..star], &pattern[star + 1..]);
                match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
                    Some(arrow) => self.field(call, &[prefix, element, &rest[..arrow]].concat(), &rest[arrow + 2..]),
                    None => {
                        let key = [prefix, element, rest].concat();
                        call.read_string(&key, |value, _| value.map(<[u8]>::to_vec)).unwrap_or(None)
                    }
                }
            }
        };
        // A name that is built and looked up costs as much as a value that is copied.
        self.bytes += size_of::<Vec<u8>>() + pattern.len() + element.len() + value.as_ref().map_or(0, Vec::len);
        if self.bytes > FETCHED_MAX_BYTES && !call.is_replayed() {
            return Err("ERR the BY and GET patterns of SORT fetch more than 1 GB".into());
        }
        Ok(value)
    }

    fn field(&mut self, call: &mut Call<'_>, key: &[u8], name: &[u8]) -> Option<Vec<u8>> {
        let hash = call.read::<Hash>(key).ok()??;
        let field = hash.get(name)?;
        let expired = call.has_expired(field.expires_at);
        self.met_expired_field |= expired;
        (!expired).then(|| field.value.to_vec())
    }
}

/// The page of `items` in the order of `compare`. Ties keep their order.
fn sorted_page<'a, K>(
    mut items: Vec<(K, &'a [u8])>,
    options: &Options,
    compare: impl Fn(&(K, &[u8]), &(K, &[u8])) -> Ordering,
) -> Vec<&'a [u8]> {
    items.sort_by(|a, b| if options.descending { compare(b, a) } else { compare(a, b) });
    items
        .into_iter()
        .skip(options.offset)
        .take(options.count.unwrap_or(usize::MAX))
        .map(|(_, element)| element)
        .collect()
}

fn order<'a>(
    call: &mut Call<'_>,
    source: &'a Source,
    options: &Options,
    fetcher: &mut Fetcher,
) -> Outcome<Vec<&'a [u8]>> {
    if options.unsorted {
        return Ok(source.page(options));
    }
    let elements = source.elements().into_iter();
    let number = |text: &[u8]| {
        let number = lenient_float(text).filter(|_| text.is_empty() || float(text.trim_ascii_start()).is_ok());
        number.map(|number| number + 0.0).ok_or(Error::fixed("ERR One or more scores can't be converted into double"))
    };
    Ok(match (options.alphabetic, options.by) {
        (true, None) => sorted_page(elements.map(|element| ((), element)).collect(), options, |a, b| a.1.cmp(b.1)),
        (true, Some(by)) => {
            let items = elements.map(|element| Ok((fetcher.fetch(call, by, element)?, element)));
            sorted_page(items.collect::<Outcome<_>>()?, options, |a, b| a.0.cmp(&b.0))
        }
        (false, by) => {
            let items = elements.map(|element| match by {
                Some(by) => Ok((number(&fetcher.fetch(call, by, element)?.unwrap_or_default())?, element)),
                None => Ok((number(element)?, element)),
            });
            sorted_page(items.collect::<Outcome<_>>()?, options, |a, b| a.0.total_cmp(&b.0).then_with(|| a.1.cmp(b.1)))
        }
    })
}

fn sort(call: &mut Call<'_>, may_store: bool) -> Outcome {
    let mut options = Options::parse(call.args, may_store)?;
    let source = Source::read(call)?;
    // A set's own order differs from server to server, so it is kept from stored data and from scripts.
    let must_be_repeatable = options.destination.is_some() || call.context.in_script;
    if options.unsorted && matches!(source, Source::Set(_)) && must_be_repeatable {
        (options.unsorted, options.alphabetic, options.by) = (false, true, None);
    }
    let mut fetcher = Fetcher::default();
    let page = order(call, &source, &options, &mut fetcher)?;
    let (count, mut result) = (page.len() * options.get.len().max(1), List::default());
    let mut emit = |out: &mut Reply, value: Option<&[u8]>| match options.destination {
        Some(_) => result.push(End::Right, value.unwrap_or_default()),
        None => out.optional_bulk(value),
    };
    if options.destination.is_some() {
        call.out.integer(count)
    } else {
        call.out.array(count)
    }
    for element in page {
        if options.get.is_empty() {
            emit(call.out, Some(element));
        }
        for pattern in &options.get {
            let value = fetcher.fetch(call, pattern, element)?;
            emit(call.out, value.as_deref());
        }
    }
    drop(source);
    let Some(destination) = options.destination else { return Ok(()) };
    // A replica might break such ties differently, or see other fields, so it is sent the result.
    if count > 0 && (fetcher.met_expired_field || (options.alphabetic && options.by.is_some())) {
        call.replicate(&[b"DEL", destination]);
        replicate_in_batches(call, b"RPUSH", destination, &result.iter().collect::<Vec<_>>());
    }
    call.store(destination, result, EventClass::List, "sortstore");
    Ok(())
}
