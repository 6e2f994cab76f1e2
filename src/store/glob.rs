//! Redis's glob patterns, on bytes: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes.
//!
//! The stars cut a pattern into *runs*, each of which matches a fixed number of bytes. The first run is tied to the
//! start of the text and the last to its end. Each run between them takes its leftmost match, which leaves the most
//! for the others, so nothing is tried twice and a match takes time in proportion to the text alone.

const MOST_BYTES: usize = 64 * 1024;
/// The search for a run with wildcards keeps one bit for each of its places.
const MOST_PLACES: usize = u128::BITS as usize;

const TOO_LONG: &str = "the pattern is longer than 65536 bytes";
const TOO_WIDE: &str = "between two stars, a part of a pattern that has ? or [ may match at most 128 bytes";

#[derive(Clone)]
pub struct Glob {
    first: Run,
    after_stars: Box<[Run]>,
    /// The length of the shortest text that can match.
    shortest: usize,
}

impl Glob {
    /// Fails only for a pattern that is over a limit.
    pub fn new(mut pattern: &[u8]) -> Result<Glob, &'static str> {
        if pattern.len() > MOST_BYTES {
            return Err(TOO_LONG);
        }
        let (first, mut after_stars) = (Run::take(&mut pattern), Vec::new());
        while let [b'*', rest @ ..] = pattern {
            pattern = rest;
            if !pattern.starts_with(b"*") {
                after_stars.push(Run::take(&mut pattern));
            }
        }
        if after_stars.iter().rev().skip(1).any(|run| matches!(run, Run::Wild(places) if places.len() > MOST_PLACES)) {
            return Err(TOO_WIDE);
        }
        let shortest = first.len() + after_stars.iter().map(Run::len).sum::<usize>();
        Ok(Glob { first, after_stars: after_stars.into(), shortest })
    }

    /// Whether all of `text` matches.
    #[inline]
    pub fn matches(&self, text: &[u8]) -> bool {
        if text.len() < self.shortest || !self.first.matches(&text[..self.first.len()]) {
            return false;
        }
        let rest = &text[self.first.len()..];
        let Some((last, between)) = self.after_stars.split_last() else { return rest.is_empty() };
        let (middle, end) = rest.split_at(rest.len() - last.len());
        last.matches(end) && between.iter().try_fold(middle, |text, run| Some(&text[run.end_in(text)?..])).is_some()
    }
}

#[derive(Clone)]
enum Run {
    Literal(Box<[u8]>),
    /// The bytes that each place takes.
    Wild(Box<[ByteSet]>),
}

impl Run {
    /// Takes all up to the next star off `pattern`.
    fn take(pattern: &mut &[u8]) -> Run {
        let places: Box<[ByteSet]> = std::iter::from_fn(|| ByteSet::take(pattern)).collect();
        places.iter().map(ByteSet::sole_byte).collect::<Option<_>>().map_or(Run::Wild(places), Run::Literal)
    }

    #[inline]
    fn len(&self) -> usize {
        match self {
            Run::Literal(bytes) => bytes.len(),
            Run::Wild(places) => places.len(),
        }
    }

    /// `text` has the run's length.
    #[inline]
    fn matches(&self, text: &[u8]) -> bool {
        match self {
            Run::Literal(bytes) => **bytes == *text,
            Run::Wild(places) => places.iter().zip(text).all(|(place, &byte)| place.contains(byte)),
        }
    }

    /// Where the leftmost match in `text` ends.
    fn end_in(&self, text: &[u8]) -> Option<usize> {
        let places = match self {
            Run::Literal(bytes) => return memchr::memmem::find(text, bytes).map(|start| start + bytes.len()),
            Run::Wild(places) => places,
        };
        // Shift-and: bit n of `begun` says that the text so far ends with a match of places 0 to n.
        let (mut begun, mut takers) = (0u128, [None; 256]);
        let last = text.iter().position(|&byte| {
            let takers = takers[usize::from(byte)].get_or_insert_with(|| {
                places.iter().rfold(0, |bits, place| bits << 1 | u128::from(place.contains(byte)))
            });
            begun = (begun << 1 | 1) & *takers;
            begun >> (places.len() - 1) == 1
        });
        last.map(|last| last + 1)
    }
}

#[derive(Clone, Copy, Default)]
struct ByteSet([u64; 4]);

impl ByteSet {
    /// Takes the first element off `pattern`, unless that is a star.
    fn take(pattern: &mut &[u8]) -> Option<ByteSet> {
        let (set, rest) = match *pattern {
            [] | [b'*', ..] => return None,
            [b'?', rest @ ..] => (ByteSet::default().inverse(), rest),
            [b'[', b'^', rest @ ..] => {
                let (set, rest) = ByteSet::class(rest);
                (set.inverse(), rest)
            }
            [b'[', rest @ ..] => ByteSet::class(rest),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (ByteSet::default().with(*byte), rest),
        };
        *pattern = rest;
        Some(set)
    }

    /// Reads up to the closing bracket, or to the end if there is none. Also returns what follows.
    fn class(mut pattern: &[u8]) -> (ByteSet, &[u8]) {
        let mut set = ByteSet::default();
        loop {
            (set, pattern) = match *pattern {
                [] => return (set, pattern),
                [b'\\', byte, ref rest @ ..] => (set.with(byte), rest),
                [b']', ref rest @ ..] => return (set, rest),
                [from, b'-', to, ref rest @ ..] => ((from.min(to)..=from.max(to)).fold(set, ByteSet::with), rest),
                [byte, ref rest @ ..] => (set.with(byte), rest),
            };
        }
    }

    fn with(mut self, byte: u8) -> ByteSet {
        self.0[usize::from(byte / 64)] |= 1 << (byte % 64);
        self
    }

    fn inverse(self) -> ByteSet {
        ByteSet(self.0.map(|word| !word))
    }

    #[inline]
    fn contains(&self, byte: u8) -> bool {
        self.0[usize::from(byte / 64)] >> (byte % 64) & 1 == 1
    }

    fn sole_byte(&self) -> Option<u8> {
        let at = self.0.iter().position(|&word| word != 0)?;
        let count: u32 = self.0.iter().map(|word| word.count_ones()).sum();
        (count == 1).then(|| at as u8 * 64 + self.0[at].trailing_zeros() as u8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(pattern: impl AsRef<[u8]>, text: impl AsRef<[u8]>) -> bool {
        Glob::new(pattern.as_ref()).unwrap().matches(text.as_ref())
    }

    #[test]
    fn follows_redis_rules() {
        for (pattern, text, expected) in [
            ("h?llo", "hello", true),
            ("h*o", "ho", true),
            ("h*o", "hol", false),
            ("*a*b", "xaxxb", true),
            ("[^a]", "a", false),
            ("[z-a]x", "mx", true),
            ("\\*", "a", false),
            ("\\*", "*", true),
            ("[*]", "ab", false),
            ("[ab", "b", true),
            ("[\\]]", "]", true),
            ("a\\", "a\\", true),
            ("", "a", false),
            ("**", "", true),
            ("é*", "éa", true),
        ] {
            assert_eq!(matches(pattern, text), expected, "{pattern} on {text}");
        }
    }

    fn by_backtracking(mut pattern: &[u8], text: &[u8]) -> bool {
        match ByteSet::take(&mut pattern) {
            Some(set) => text.first().is_some_and(|&byte| set.contains(byte)) && by_backtracking(pattern, &text[1..]),
            None if pattern.is_empty() => text.is_empty(),
            None => (0..=text.len()).any(|skipped| by_backtracking(&pattern[1..], &text[skipped..])),
        }
    }

    #[test]
    fn agrees_with_trying_every_way() {
        let (mut rng, mut matched) = (fastrand::Rng::with_seed(1), 0);
        let elements = ["a", "b", "a", "b", "*", "*", "*", "?", "[ab]", "[^a]", "[", "]", "\\", "-"];
        for _ in 0..50_000 {
            let pattern: String = (0..rng.usize(..9)).map(|_| elements[rng.usize(..elements.len())]).collect();
            let text: Vec<u8> = (0..rng.usize(..9)).map(|_| b"aaabbbc*"[rng.usize(..8)]).collect();
            let expected = by_backtracking(pattern.as_bytes(), &text);
            assert_eq!(matches(&pattern, &text), expected, "{pattern} on {}", text.escape_ascii());
            matched += usize::from(expected);
        }
        assert!(matched > 2000, "{matched}");
    }

    #[test]
    fn the_worst_patterns_finish_on_a_long_text() {
        let (text, long) = ("a".repeat(1 << 20), "a".repeat(60_000));
        for pattern in [
            "a*".repeat(30_000) + "b*",
            format!("*{long}b"),
            format!("*{long}b*"),
            format!("*?{long}b"),
            format!("*[^{long}]*"),
            format!("*{}b*", "?".repeat(MOST_PLACES - 1)),
        ] {
            assert!(!matches(&pattern, &text) && matches(&pattern, format!("{text}b")));
        }
    }

    #[test]
    fn a_pattern_over_a_limit_is_refused() {
        assert_eq!(Glob::new(&[b'a'; MOST_BYTES + 1]).err(), Some(TOO_LONG));
        assert_eq!(Glob::new(format!("*{}*", "?".repeat(MOST_PLACES + 1)).as_bytes()).err(), Some(TOO_WIDE));
    }
}
