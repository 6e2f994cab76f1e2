//! `cjson.decode`.

use mlua::{Result, Value};

use super::{ARRAY_MARK, Settings};
use crate::scripting::native::{Arguments, MAX_DEPTH};

pub fn decode(call: &Arguments, settings: &Settings) -> Result<Value> {
    let text = call.string(1)?.as_bytes();
    if matches!(*text, [0, _, ..] | [_, 0, ..]) {
        return Err(call.error("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder { call, settings, text: &text, next: 0, token_start: 0 };
    let token = decoder.token()?;
    let value = decoder.value(token, 0)?;
    match decoder.token()? {
        Token::End => Ok(value),
        other => Err(decoder.unexpected(&other, "the end")),
    }
}

enum Token {
    Punctuation(u8),
    Scalar(Value),
    End,
    Invalid(&'static str),
}

impl Token {
    fn name(&self) -> &'static str {
        match self {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        }
    }
}

struct Decoder<'a> {
    call: &'a Arguments<'a>,
    settings: &'a Settings,
    text: &'a [u8],
    next: usize,
    /// Where an error is reported.
    token_start: usize,
}

impl Decoder<'_> {
    fn unexpected(&self, found: &Token, expected: &str) -> mlua::Error {
        self.call.error(format!("Expected {expected} but found {} at character {}", found.name(), self.token_start + 1))
    }

    fn value(&mut self, token: Token, depth: usize) -> Result<Value> {
        match token {
            Token::Scalar(value) => Ok(value),
            Token::Punctuation(b'{' | b'[') if depth >= self.settings.decode_max_depth.min(MAX_DEPTH) => {
                let (depth, at) = (depth + 1, self.next);
                Err(self.call.error(format!("Found too many nested data structures ({depth}) at character {at}")))
            }
            Token::Punctuation(b'{') => self.table(b'}', depth + 1),
            Token::Punctuation(b'[') => self.table(b']', depth + 1),
            other => Err(self.unexpected(&other, "value")),
        }
    }

    fn table(&mut self, closer: u8, depth: usize) -> Result<Value> {
        let table = self.call.lua.create_table()?;
        let is_array = closer == b']';
        if is_array && self.settings.mark_arrays {
            table.set_metatable(Some(self.call.lua.create_table_from([(ARRAY_MARK, true)])?))?;
        }
        let mut token = self.token()?;
        if matches!(token, Token::Punctuation(byte) if byte == closer) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            let (key, first) =
                if is_array { (Value::Integer(index), token) } else { (self.key(token)?, self.token()?) };
            table.raw_set(key, self.value(first, depth)?)?;
            match self.token()? {
                Token::Punctuation(b',') => token = self.token()?,
                Token::Punctuation(byte) if byte == closer => break,
                other => {
                    return Err(
                        self.unexpected(&other, if is_array { "comma or array end" } else { "comma or object end" })
                    );
                }
            }
        }
        Ok(Value::Table(table))
    }

    fn key(&mut self, token: Token) -> Result<Value> {
        let Token::Scalar(key @ Value::String(_)) = token else {
            return Err(self.unexpected(&token, "object key string"));
        };
        match self.token()? {
            Token::Punctuation(b':') => Ok(key),
            other => Err(self.unexpected(&other, "colon")),
        }
    }

    fn token(&mut self) -> Result<Token> {
        self.next += self.text[self.next..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_start = self.next;
        let (length, token) = match self.text[self.next..] {
            [] | [0, ..] => (0, Token::End),
            [byte @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Punctuation(byte)),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (4, Token::Scalar(Value::Boolean(true))),
            [b'f', b'a', b'l', b's', b'e', ..] => (5, Token::Scalar(Value::Boolean(false))),
            [b'n', b'u', b'l', b'l', ..] => (4, Token::Scalar(Value::NULL)),
            [first, ..] => match read_number(&self.text[self.next..]) {
                Some(number) if number.is_standard || self.settings.decode_invalid_numbers => {
                    (number.length, Token::Scalar(Value::Number(number.value)))
                }
                _ if first == b'-' || first.is_ascii_digit() => (0, Token::Invalid("invalid number")),
                _ => (0, Token::Invalid("invalid token")),
            },
        };
        self.next += length;
        Ok(token)
    }

    fn string(&mut self) -> Result<Token> {
        let mut string = Vec::new();
        self.next += 1;
        let reason = loop {
            let rest = &self.text[self.next..];
            let (plain, rest) = rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            string.extend_from_slice(plain);
            self.next += plain.len();
            let (length, character) = match *rest {
                [b'"', ..] => {
                    self.next += 1;
                    return Ok(Token::Scalar(Value::String(self.call.lua.create_string(string)?)));
                }
                [b'\\', b'u', ..] => match unicode_escape(rest) {
                    Some(found) => found,
                    None => break "invalid unicode escape code",
                },
                [b'\\', byte @ (b'"' | b'\\' | b'/'), ..] => (2, byte.into()),
                [b'\\', b'b', ..] => (2, '\x08'),
                [b'\\', b'f', ..] => (2, '\x0c'),
                [b'\\', b't', ..] => (2, '\t'),
                [b'\\', b'n', ..] => (2, '\n'),
                [b'\\', b'r', ..] => (2, '\r'),
                [b'\\', ..] => break "invalid escape code",
                _ => break "unexpected end of string",
            };
            string.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.next += length;
        };
        self.token_start = self.next;
        Ok(Token::Invalid(reason))
    }
}

/// Reads `\uXXXX`, or two of them that form a surrogate pair.
fn unicode_escape(text: &[u8]) -> Option<(usize, char)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((6 * character.len_utf16(), character))
}

struct Number {
    value: f64,
    length: usize,
    is_standard: bool,
}

/// Reads the longest prefix that is a number to C, which also takes `+1`, `01`, `0x1f`, `inf` and `nan`.
fn read_number(text: &[u8]) -> Option<Number> {
    let sign = usize::from(matches!(text, [b'+' | b'-', ..]));
    let run = |from: usize, accepts: fn(&u8) -> bool| from + text[from..].iter().take_while(|&it| accepts(it)).count();

    if let [b'0', b'x' | b'X', digit, ..] = text[sign..]
        && digit.is_ascii_hexdigit()
    {
        let length = run(sign + 2, u8::is_ascii_hexdigit);
        let digits = text[sign + 2..length].iter().filter_map(|&digit| char::from(digit).to_digit(16));
        let size = digits.fold(0.0, |size, digit| size * 16.0 + f64::from(digit));
        return Some(Number { value: if text[0] == b'-' { -size } else { size }, length, is_standard: false });
    }

    let starts_with =
        |word: &&str| text.get(sign..sign + word.len()).is_some_and(|it| it.eq_ignore_ascii_case(word.as_bytes()));
    let word = ["infinity", "inf", "nan"].into_iter().find(starts_with);
    let mut length = run(sign, u8::is_ascii_digit);
    if let Some(word) = word {
        length += word.len();
    } else if length == 0 {
        return None;
    } else {
        if text.get(length) == Some(&b'.') {
            length = run(length + 1, u8::is_ascii_digit);
        }
        length = match text[length..] {
            [b'e' | b'E', b'0'..=b'9', ..] => run(length + 1, u8::is_ascii_digit),
            [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => run(length + 2, u8::is_ascii_digit),
            _ => length,
        };
    }
    let is_standard = word.is_none() && text[0] != b'+' && !matches!(text[sign..], [b'0', b'0'..=b'9', ..]);
    Some(Number { value: str::from_utf8(&text[..length]).ok()?.parse().ok()?, length, is_standard })
}
