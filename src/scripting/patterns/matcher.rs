//! Matching one of Lua 5.1's patterns, by backtracking. As in Lua, a flaw in a pattern shows only when it is reached.

use std::ops::Range;

const MAX_CAPTURES: usize = 32;
const STEPS_PER_POLL: usize = 20_000;

#[derive(Debug)]
pub enum Failure {
    /// In Lua's own words.
    Pattern(&'static str),
    Stopped,
}

#[derive(Clone)]
pub enum Capture {
    Text(Range<usize>),
    /// Made by `()`.
    Position(usize),
    Open(usize),
}

/// Where a match ends, if there is one.
type End = Result<Option<usize>, Failure>;

pub struct Matcher<'a> {
    text: &'a [u8],
    pattern: &'a [u8],
    pub is_anchored: bool,
    captures: Vec<Capture>,
    steps: usize,
    should_stop: &'a dyn Fn() -> bool,
}

impl<'a> Matcher<'a> {
    /// The matcher recurses once per item of `pattern`. Unless `may_anchor`, a leading `^` stands for itself.
    pub fn new(text: &'a [u8], pattern: &'a [u8], may_anchor: bool, should_stop: &'a dyn Fn() -> bool) -> Self {
        let is_anchored = may_anchor && pattern.starts_with(b"^");
        let pattern = &pattern[is_anchored.into()..memchr::memchr(0, pattern).unwrap_or(pattern.len())];
        Matcher { text, pattern, is_anchored, captures: Vec::new(), steps: 0, should_stop }
    }

    /// The first match that starts at `from` or, with no anchor, later.
    pub fn search(&mut self, from: usize) -> Result<Option<Range<usize>>, Failure> {
        for start in (from..=self.text.len()).take(if self.is_anchored { 1 } else { usize::MAX }) {
            self.captures.clear();
            if let Some(end) = self.run(start, self.pattern)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    /// Those of the last match.
    pub fn captures(&self) -> &[Capture] {
        &self.captures
    }

    fn spend(&mut self, steps: usize) -> Result<(), Failure> {
        self.steps += steps;
        if self.steps >= STEPS_PER_POLL {
            self.steps = 0;
            if (self.should_stop)() {
                return Err(Failure::Stopped);
            }
        }
        Ok(())
    }

    fn run(&mut self, mut at: usize, mut pattern: &[u8]) -> End {
        loop {
            self.spend(1)?;
            let (next, rest) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok((at == self.text.len()).then_some(at)),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), at, rest),
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest),
                [b')', rest @ ..] => return self.close(at, rest),
                [b'%', b'b', opener, closer, rest @ ..] => (self.balanced(at, *opener, *closer)?, rest),
                [b'%', b'b', ..] => return Err(Failure::Pattern("unbalanced pattern")),
                [b'%', b'f', b'[', ..] => {
                    let (set, rest) = split_class(&pattern[2..])?;
                    self.spend(set.len())?;
                    let holds = |at: usize| is_in(set, self.text.get(at).copied().unwrap_or(0));
                    ((!holds(at.wrapping_sub(1)) && holds(at)).then_some(at), rest)
                }
                [b'%', b'f', ..] => return Err(Failure::Pattern("missing '[' after '%f' in pattern")),
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match split_class(pattern)? {
                    (class, [b'?', rest @ ..]) => return self.longest(at, class, 0, 1, rest),
                    (class, [b'*', rest @ ..]) => return self.longest(at, class, 0, usize::MAX, rest),
                    (class, [b'+', rest @ ..]) => return self.longest(at, class, 1, usize::MAX, rest),
                    (class, [b'-', rest @ ..]) => return self.shortest(at, class, rest),
                    (class, rest) => (self.accepts(class, at)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            (at, pattern) = (next, rest);
        }
    }

    #[inline]
    fn accepts(&mut self, class: &[u8], at: usize) -> Result<bool, Failure> {
        self.spend(class.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| is_in(class, byte)))
    }

    fn longest(&mut self, at: usize, class: &[u8], least: usize, most: usize, rest: &[u8]) -> End {
        let mut count = 0;
        while count < most && self.accepts(class, at + count)? {
            count += 1;
        }
        for count in (least..=count).rev() {
            if let Some(end) = self.run(at + count, rest)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn shortest(&mut self, mut at: usize, class: &[u8], rest: &[u8]) -> End {
        loop {
            let end = self.run(at, rest)?;
            if end.is_some() || !self.accepts(class, at)? {
                return Ok(end);
            }
            at += 1;
        }
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8]) -> End {
        if self.captures.len() == MAX_CAPTURES {
            return Err(Failure::Pattern("too many captures"));
        }
        self.captures.push(capture);
        let end = self.run(at, rest)?;
        if end.is_none() {
            self.captures.pop();
        }
        Ok(end)
    }

    fn close(&mut self, at: usize, rest: &[u8]) -> End {
        let open = |(index, capture): (usize, &Capture)| match capture {
            Capture::Open(start) => Some((index, *start)),
            _ => None,
        };
        let innermost = self.captures.iter().enumerate().rev().find_map(open);
        let (index, start) = innermost.ok_or(Failure::Pattern("invalid pattern capture"))?;
        self.captures[index] = Capture::Text(start..at);
        let end = self.run(at, rest)?;
        if end.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(end)
    }

    /// `%b()`.
    fn balanced(&mut self, at: usize, opener: u8, closer: u8) -> End {
        if self.text.get(at) != Some(&opener) {
            return Ok(None);
        }
        let mut depth = 1usize;
        let length = self.text[at + 1..].iter().position(|&byte| {
            depth = if byte == closer { depth - 1 } else { depth + usize::from(byte == opener) };
            depth == 0
        });
        self.spend(length.unwrap_or(self.text.len() - at))?;
        Ok(length.map(|length| at + length + 2))
    }

    /// `%1`.
    fn repeated(&mut self, at: usize, digit: u8) -> End {
        match self.captures.get(usize::from(digit.wrapping_sub(b'1'))).cloned() {
            Some(Capture::Text(earlier)) => {
                self.spend(earlier.len())?;
                Ok(self.text[at..].starts_with(&self.text[earlier.clone()]).then_some(at + earlier.len()))
            }
            Some(Capture::Position(_)) => Ok(None),
            Some(Capture::Open(_)) | None => Err(Failure::Pattern("invalid capture index")),
        }
    }
}

/// Splits off what stands for one byte: the byte itself, `.`, `%x` or a set.
fn split_class(pattern: &[u8]) -> Result<(&[u8], &[u8]), Failure> {
    let length = match pattern {
        [b'%'] => return Err(Failure::Pattern("malformed pattern (ends with '%')")),
        [b'%', ..] => 2,
        [b'[', inside @ ..] => {
            // The first member may be a bracket.
            let mut end = 1 + usize::from(inside.starts_with(b"^"));
            loop {
                end += 1 + usize::from(pattern.get(end) == Some(&b'%'));
                if *pattern.get(end).ok_or(Failure::Pattern("malformed pattern (missing ']')"))? == b']' {
                    break end + 1;
                }
            }
        }
        _ => 1,
    };
    Ok(pattern.split_at(length))
}

#[inline]
fn is_in(class: &[u8], byte: u8) -> bool {
    match class {
        [only] => *only == byte || *only == b'.',
        [b'%', letter] => is_of_kind(*letter, byte),
        [b'[', b'^', members @ ..] => !is_member(members, byte),
        _ => is_member(&class[1..], byte),
    }
}

/// `members` ends with the set's closing bracket.
fn is_member(mut members: &[u8], byte: u8) -> bool {
    loop {
        let (is_found, rest) = match members {
            [] | [_] => return false,
            [b'%', letter, rest @ ..] => (is_of_kind(*letter, byte), rest),
            [low, b'-', high, rest @ ..] if !rest.is_empty() => ((*low..=*high).contains(&byte), rest),
            [member, rest @ ..] => (*member == byte, rest),
        };
        if is_found {
            return true;
        }
        members = rest;
    }
}

fn is_of_kind(letter: u8, byte: u8) -> bool {
    let is_of_kind = match letter.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | b'\t'..=b'\r'),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return letter == byte,
    };
    is_of_kind == letter.is_ascii_lowercase()
}
