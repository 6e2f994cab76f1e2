//! RESP2 and RESP3 replies, parsed apart from the code under test.

use std::fmt;
use std::io::{self, BufRead};

/// A reply. `==` between replies is exact; it also compares with text, bytes, integers and arrays of text.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Status(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
    /// RESP2's `$-1` and RESP3's `_`.
    Nil,
    /// RESP2's `*-1`.
    NilArray,
    Boolean(bool),
    /// As written on the wire.
    Double(String),
    BigNumber(String),
    /// With its format, as in `txt:hello`.
    Verbatim(Vec<u8>),
    Map(Vec<(Reply, Reply)>),
    Set(Vec<Reply>),
    Push(Vec<Reply>),
}

impl Reply {
    /// Reads one reply, skipping attributes and the bare newlines that keep a sync alive.
    pub fn read(input: &mut impl BufRead) -> io::Result<Reply> {
        let mut line = Vec::new();
        while line.is_empty() || line == b"\n" {
            line.clear();
            input.read_until(b'\n', &mut line)?;
            if !line.ends_with(b"\n") {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, format!("not RESP: {}", line.escape_ascii()));
        let (&kind, rest) = line.strip_suffix(b"\r\n").and_then(<[u8]>::split_first).ok_or_else(malformed)?;
        let text = String::from_utf8_lossy(rest).into_owned();
        let count = text.parse::<usize>().map_err(|_| malformed());
        Ok(match (kind, text.as_str()) {
            (b'+', _) => Reply::Status(text),
            (b'-', _) => Reply::Error(text),
            (b':', _) => Reply::Integer(text.parse().map_err(|_| malformed())?),
            (b',', _) => Reply::Double(text),
            (b'(', _) => Reply::BigNumber(text),
            (b'#', "t" | "f") => Reply::Boolean(text == "t"),
            (b'$', "-1") | (b'_', "") => Reply::Nil,
            (b'*', "-1") => Reply::NilArray,
            (b'$', _) => Reply::Bulk(read_blob(input, count?)?),
            (b'=', _) => Reply::Verbatim(read_blob(input, count?)?),
            (b'!', _) => Reply::Error(String::from_utf8_lossy(&read_blob(input, count?)?).into_owned()),
            (b'*', _) => Reply::Array(read_items(input, count?)?),
            (b'~', _) => Reply::Set(read_items(input, count?)?),
            (b'>', _) => Reply::Push(read_items(input, count?)?),
            (b'%', _) => Reply::Map(pair_up(&read_items(input, count? * 2)?)),
            (b'|', _) => read_items(input, count? * 2).and_then(|_| Reply::read(input))?,
            _ => return Err(malformed()),
        })
    }

    pub fn bulk(bytes: impl AsRef<[u8]>) -> Reply {
        Reply::Bulk(bytes.as_ref().to_vec())
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Reply::Nil | Reply::NilArray)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Error(_))
    }

    fn string(&self) -> Option<&[u8]> {
        match self {
            Reply::Status(text) | Reply::Double(text) | Reply::BigNumber(text) => Some(text.as_bytes()),
            Reply::Bulk(bytes) => Some(bytes),
            Reply::Verbatim(bytes) => bytes.get(4..),
            _ => None,
        }
    }

    /// The content of any kind of string.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        let Some(bytes) = self.string() else { panic!("expected a string, got {self:?}") };
        bytes
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        let Reply::Integer(number) = self else { panic!("expected an integer, got {self:?}") };
        *number
    }

    /// The text of an error, without the leading `-`.
    #[track_caller]
    pub fn error(&self) -> &str {
        let Reply::Error(message) = self else { panic!("expected an error, got {self:?}") };
        message
    }

    /// Asserts that this is an error whose text contains `part`.
    #[track_caller]
    pub fn assert_error(&self, part: &str) {
        assert!(self.error().contains(part), "expected an error with {part:?}, got {self:?}");
    }

    /// The elements of an array, set or push.
    #[track_caller]
    pub fn items(&self) -> &[Reply] {
        let (Reply::Array(items) | Reply::Set(items) | Reply::Push(items)) = self else {
            panic!("expected an array, got {self:?}")
        };
        items
    }

    /// The entries of a map, or of the flat array that stands for one in RESP2.
    #[track_caller]
    pub fn pairs(&self) -> Vec<(Reply, Reply)> {
        if let Reply::Map(pairs) = self { pairs.clone() } else { pair_up(self.items()) }
    }

    /// The value under `name` in [`Reply::pairs`].
    #[track_caller]
    pub fn field(&self, name: &str) -> Reply {
        let Some((_, value)) = self.pairs().into_iter().find(|(key, _)| *key == name) else {
            panic!("no field {name:?} in {self:?}")
        };
        value
    }

    /// The same reply with its top-level elements in order, for commands that promise none.
    pub fn sorted(mut self) -> Reply {
        match &mut self {
            Reply::Array(items) | Reply::Set(items) => items.sort(),
            Reply::Map(pairs) => pairs.sort(),
            _ => {}
        }
        self
    }
}

fn read_blob(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length + 2];
    input.read_exact(&mut bytes)?;
    if bytes.split_off(length) != b"\r\n" {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "no CRLF after a bulk string"));
    }
    Ok(bytes)
}

fn read_items(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Reply>> {
    (0..count).map(|_| Reply::read(input)).collect()
}

fn pair_up(items: &[Reply]) -> Vec<(Reply, Reply)> {
    items.chunks(2).map(|pair| (pair[0].clone(), pair[1].clone())).collect()
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Reply::Status(text) => write!(f, "+{text}"),
            Reply::Error(text) => write!(f, "-{text}"),
            Reply::Integer(number) => write!(f, ":{number}"),
            Reply::Bulk(bytes) => write!(f, "\"{}\"", bytes.escape_ascii()),
            Reply::Array(items) => write!(f, "{items:?}"),
            Reply::Nil => write!(f, "nil"),
            Reply::NilArray => write!(f, "nil-array"),
            Reply::Boolean(value) => write!(f, "#{value}"),
            Reply::Double(text) => write!(f, ",{text}"),
            Reply::BigNumber(text) => write!(f, "({text}"),
            Reply::Verbatim(bytes) => write!(f, "=\"{}\"", bytes.escape_ascii()),
            Reply::Map(pairs) => f.debug_map().entries(pairs.iter().map(|(key, value)| (key, value))).finish(),
            Reply::Set(items) => write!(f, "~{items:?}"),
            Reply::Push(items) => write!(f, ">{items:?}"),
        }
    }
}

impl fmt::Display for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl PartialEq<&[u8]> for Reply {
    fn eq(&self, bytes: &&[u8]) -> bool {
        self.string() == Some(bytes)
    }
}

impl PartialEq<&str> for Reply {
    fn eq(&self, text: &&str) -> bool {
        *self == text.as_bytes()
    }
}

impl PartialEq<String> for Reply {
    fn eq(&self, text: &String) -> bool {
        *self == text.as_bytes()
    }
}

impl PartialEq<i64> for Reply {
    fn eq(&self, number: &i64) -> bool {
        matches!(self, Reply::Integer(own) if own == number)
    }
}

impl<T, const N: usize> PartialEq<[T; N]> for Reply
where
    Reply: PartialEq<T>,
{
    fn eq(&self, expected: &[T; N]) -> bool {
        matches!(self, Reply::Array(items) | Reply::Set(items) | Reply::Push(items) if items[..] == expected[..])
    }
}
