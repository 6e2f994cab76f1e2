//! Random elements, for `SRANDMEMBER`, `HRANDFIELD`, `ZRANDMEMBER` and `SPOP`.

use ahash::AHashSet;

use super::prelude::*;

/// A negative count asks for a reply of any size from data of any size, so it has a limit of its own.
const REPEATS_MAX_BYTES: usize = 256 << 20;
const SMALLEST_ELEMENT_BYTES: usize = b"$0\r\n\r\n".len();
const TOO_MANY: Error = Error::fixed("ERR value is out of range: the reply would be larger than 256 MB");

/// Something to draw from.
pub(super) trait Population<'a> {
    type Element: Copy;

    fn size(&self) -> usize;
    fn all(&self) -> impl Iterator<Item = Self::Element>;
    /// Any element, each with the same probability.
    fn any(&self) -> Option<Self::Element>;
    fn name(element: Self::Element) -> &'a [u8];

    /// One [`Population::any`] after another.
    fn draws(&self) -> impl Iterator<Item = Self::Element> {
        std::iter::from_fn(|| self.any())
    }

    /// `count` different elements, or all if there are no more.
    fn distinct(&self, count: usize) -> Vec<Self::Element> {
        let mut unseen = self.size();
        let mut picks = Vec::with_capacity(count.min(unseen));
        if count > unseen / 4 {
            for element in self.all() {
                if fastrand::usize(..unseen) < count - picks.len() {
                    picks.push(element);
                }
                unseen -= 1;
            }
        } else {
            let mut seen = AHashSet::with_capacity(count);
            picks.extend(self.draws().filter(|&element| seen.insert(Self::name(element))).take(count));
        }
        picks
    }
}

/// The arguments after the key: `count [WITH...]`.
pub(super) struct Draw {
    /// If negative, elements may repeat.
    count: i64,
    with_values: bool,
}

impl Draw {
    /// `None` if there are no such arguments.
    pub fn parse(args: &[&[u8]], with_values: &str) -> Outcome<Option<Draw>> {
        let [count, rest @ ..] = args else { return Ok(None) };
        let count = integer_in(count, -i64::MAX..=i64::MAX)?;
        match rest {
            [] => Ok(Some(Draw { count, with_values: false })),
            [word] if is(word, with_values) && count.abs() > i64::MAX / 2 => Err("ERR value is out of range".into()),
            [word] if is(word, with_values) => Ok(Some(Draw { count, with_values: true })),
            _ => Err(Error::SYNTAX),
        }
    }
}

/// Answers with one element, or with as many as `draw` asks for.
pub(super) fn reply<'a, P: Population<'a>>(
    out: &mut Reply,
    population: P,
    draw: Option<Draw>,
    write_value: impl Fn(&mut Reply, P::Element),
) -> Outcome {
    let Some(Draw { count, with_values }) = draw else {
        out.optional_bulk(population.any().map(P::name));
        return Ok(());
    };
    let (repeats, count) = (count < 0 && population.size() > 0, count.unsigned_abs() as usize);
    let nested = with_values && out.is_resp3();
    let width = if with_values && !nested { 2 } else { 1 };
    let write = |out: &mut Reply, element: P::Element| {
        if nested {
            out.array(2);
        }
        out.bulk(P::name(element));
        if with_values {
            write_value(out, element);
        }
    };
    if !repeats {
        let picks = population.distinct(count);
        out.array(picks.len() * width);
        picks.into_iter().for_each(|element| write(out, element));
        return Ok(());
    }
    if count > REPEATS_MAX_BYTES / SMALLEST_ELEMENT_BYTES {
        return Err(TOO_MANY);
    }
    let limit = out.len() + REPEATS_MAX_BYTES;
    out.array(count * width);
    for element in population.draws().take(count) {
        if out.len() > limit {
            return Err(TOO_MANY);
        }
        write(out, element);
    }
    Ok(())
}
