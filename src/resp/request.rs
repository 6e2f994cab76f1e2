//! Reading requests in place: the arguments are slices of the input.

use super::number::parse_integer;
use super::split_words;

/// The longest inline command or length line.
const MAX_LINE: usize = 64 * 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    pub arguments: usize,
    pub bulk_bytes: usize,
    authenticated: bool,
}

impl Limits {
    /// Enough to log in, and no more.
    pub const UNAUTHENTICATED: Limits = Limits { arguments: 10, bulk_bytes: 16 * 1024, authenticated: false };
    /// For bytes that another server has already accepted.
    pub const TRUSTED: Limits = Limits::new(u32::MAX as usize);

    pub const fn new(bulk_bytes: usize) -> Limits {
        // Cells keep a key's length in 32 bits.
        let bulk_bytes = if bulk_bytes > u32::MAX as usize { u32::MAX as usize } else { bulk_bytes };
        Limits { arguments: i32::MAX as usize, bulk_bytes, authenticated: true }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("invalid multibulk length")]
    ArgumentCount,
    #[error("invalid bulk length")]
    BulkLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedArgumentCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedBulkLength,
    #[error("expected '$', got '{}'", .0.escape_ascii())]
    NotBulk(u8),
    #[error("a bulk string does not end in CRLF")]
    BulkEnd,
    #[error("too big mbulk count string")]
    LongArgumentCount,
    #[error("too big bulk count string")]
    LongBulkLength,
    #[error("too big inline request")]
    LongInline,
    #[error("unbalanced quotes in request")]
    Quotes,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// An array of this many bytes, in canonical form unless it has no arguments.
    Array(usize),
    /// A line of this many bytes, and its words.
    Inline(usize, Vec<Vec<u8>>),
    Incomplete,
}

/// Remembers how far an unfinished request was checked, so that one arriving in many pieces is read twice at most.
#[derive(Clone, Copy, Default)]
pub struct Parser {
    checked_bytes: usize,
    missing_arguments: usize,
}

impl Parser {
    /// Reads the request at the start of `input` and appends an array's elements to `args`. After `Incomplete`, the
    /// next call must be given the same bytes and possibly more.
    #[inline]
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        limits: Limits,
        args: &mut Vec<&'a [u8]>,
    ) -> Result<Parsed, ProtocolError> {
        match input.first() {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return parse_inline(input),
        }
        if self.missing_arguments > 0 && !self.read_arguments(input, limits, |_| {})? {
            return Ok(Parsed::Incomplete);
        }
        let Some((count, at)) = length_line(input, 1, ProtocolError::LongArgumentCount)? else {
            return Ok(Parsed::Incomplete);
        };
        let count =
            count.filter(|&count| count <= i32::MAX.into()).ok_or(ProtocolError::ArgumentCount)?.max(0) as usize;
        if count > limits.arguments {
            return Err(ProtocolError::UnauthenticatedArgumentCount);
        }
        *self = Parser { checked_bytes: at, missing_arguments: count };
        let first = args.len();
        let complete = self.read_arguments(input, limits, |arg| args.push(arg));
        if complete == Ok(true) {
            return Ok(Parsed::Array(self.checked_bytes));
        }
        args.truncate(first);
        complete.map(|_| Parsed::Incomplete)
    }

    #[inline]
    fn read_arguments<'a>(
        &mut self,
        input: &'a [u8],
        limits: Limits,
        mut each: impl FnMut(&'a [u8]),
    ) -> Result<bool, ProtocolError> {
        while self.missing_arguments > 0 {
            match input.get(self.checked_bytes) {
                None => return Ok(false),
                Some(b'$') => {}
                Some(&other) => return Err(ProtocolError::NotBulk(other)),
            }
            let Some((length, start)) = length_line(input, self.checked_bytes + 1, ProtocolError::LongBulkLength)?
            else {
                return Ok(false);
            };
            let length = length.and_then(|length| usize::try_from(length).ok()).ok_or(ProtocolError::BulkLength)?;
            if length > limits.bulk_bytes {
                let authenticated = limits.authenticated;
                return Err(if authenticated {
                    ProtocolError::BulkLength
                } else {
                    ProtocolError::UnauthenticatedBulkLength
                });
            }
            let Some(framed) = input.get(start..start + length + 2) else { return Ok(false) };
            each(framed.strip_suffix(b"\r\n").ok_or(ProtocolError::BulkEnd)?);
            self.checked_bytes = start + length + 2;
            self.missing_arguments -= 1;
        }
        Ok(true)
    }
}

/// The number on the line that starts at `at`, if it is one, and where the next line starts.
#[inline]
fn length_line(
    input: &[u8],
    at: usize,
    too_long: ProtocolError,
) -> Result<Option<(Option<i64>, usize)>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    let rest = &input[at..];
    Ok(match *rest {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Some((Some(digit(a)), at + 3)),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => Some((Some(digit(a) * 10 + digit(b)), at + 4)),
        _ => match rest.iter().take(MAX_LINE).position(|&byte| byte == b'\r') {
            Some(end) => {
                rest.get(end + 1).map(|&next| (parse_integer(&rest[..end]).filter(|_| next == b'\n'), at + end + 2))
            }
            None if rest.len() > MAX_LINE => return Err(too_long),
            None => None,
        },
    })
}

fn parse_inline(input: &[u8]) -> Result<Parsed, ProtocolError> {
    match memchr::memchr(b'\n', input) {
        Some(end) => Ok(Parsed::Inline(end + 1, split_words(&input[..end]).ok_or(ProtocolError::Quotes)?)),
        None if input.len() > MAX_LINE => Err(ProtocolError::LongInline),
        None => Ok(Parsed::Incomplete),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::encode_command;

    #[test]
    fn a_request_reads_the_same_however_it_is_cut() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let words: Vec<Vec<u8>> =
                (0..random.usize(1..15)).map(|_| vec![random.u8(..); random.usize(..130)]).collect();
            let mut bytes = Vec::new();
            encode_command(&mut bytes, &words);
            let (mut parser, mut args, mut have) = (Parser::default(), Vec::new(), 0);
            while have < bytes.len() {
                assert_eq!(parser.parse(&bytes[..have], Limits::TRUSTED, &mut args), Ok(Parsed::Incomplete));
                have += random.usize(1..40);
            }
            assert_eq!(parser.parse(&bytes, Limits::TRUSTED, &mut args), Ok(Parsed::Array(bytes.len())));
            assert_eq!(args, words);
        }
    }

    #[test]
    fn bad_requests_name_their_fault() {
        for (input, limits, error) in [
            ("*x\r\n", Limits::TRUSTED, ProtocolError::ArgumentCount),
            ("*3000000000\r\n", Limits::TRUSTED, ProtocolError::ArgumentCount),
            ("*1\r\n$-1\r\n", Limits::TRUSTED, ProtocolError::BulkLength),
            ("*1\r\n$11\r\n", Limits::new(10), ProtocolError::BulkLength),
            ("*1\r\nfoo", Limits::TRUSTED, ProtocolError::NotBulk(b'f')),
            ("*1\r\n$1\r\nabc", Limits::TRUSTED, ProtocolError::BulkEnd),
            ("*11\r\n", Limits::UNAUTHENTICATED, ProtocolError::UnauthenticatedArgumentCount),
            ("*1\r\n$20000\r\n", Limits::UNAUTHENTICATED, ProtocolError::UnauthenticatedBulkLength),
            ("a \"b\n", Limits::TRUSTED, ProtocolError::Quotes),
        ] {
            assert_eq!(Parser::default().parse(input.as_bytes(), limits, &mut Vec::new()), Err(error));
        }
    }
}
