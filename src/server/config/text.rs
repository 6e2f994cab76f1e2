//! Configuration files as text: encodings, lines and quoting.

use std::io::{self, Read};
use std::path::Path;

const MAX_FILE_SIZE: u64 = 64 << 20;

/// Reads a configuration or ACL file and [`decode`]s it.
pub fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    read(std::fs::File::open(path)?)
}

pub(super) fn read(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_SIZE {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_SIZE >> 20)));
    }
    decode(bytes).ok_or_else(|| io::Error::other("it looks like UTF-16 or UTF-32 but is not valid; save it as UTF-8"))
}

/// Turns UTF-16 and UTF-32 into UTF-8 and drops a byte-order mark. Other bytes stay as they are: comments may be in any
/// code page, and a password must keep the bytes that clients send.
fn decode(bytes: Vec<u8>) -> Option<Vec<u8>> {
    fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
        let (units, []) = bytes.as_chunks() else { return None };
        char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok).collect()
    }
    fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
        let (units, []) = bytes.as_chunks() else { return None };
        units.iter().copied().map(unit).map(char::from_u32).collect()
    }
    // Without a mark, the zero bytes of the first ASCII character give the encoding away.
    let text = match bytes[..] {
        [0xFF, 0xFE, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(&bytes, u32::from_le_bytes)?.into(),
        [0, 0, ..] => utf32(&bytes, u32::from_be_bytes)?.into(),
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(&bytes, u16::from_le_bytes)?.into(),
        [0xFE, 0xFF, ..] | [0, ..] => utf16(&bytes, u16::from_be_bytes)?.into(),
        _ => bytes,
    };
    // DOS editors end a file with Control-Z.
    Some(without_mark(text.strip_suffix(b"\x1a").unwrap_or(&text)).into())
}

fn without_mark(mut text: &[u8]) -> &[u8] {
    while let Some(rest) = text.strip_prefix("\u{feff}".as_bytes()) {
        text = rest;
    }
    text
}

/// Splits at LF, CRLF or a lone CR.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').flat_map(|line| {
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r')
    })
}

/// The words of a line; none for a comment.
pub fn words(line: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    // Files that were joined together have marks in the middle.
    let line = without_mark(line).trim_ascii();
    if line.starts_with(b"#") {
        return Ok(Vec::new());
    }
    crate::resp::split_words(line).ok_or_else(|| "unbalanced quotes".into())
}

/// Writes a word so that [`words`] reads it back as one word, on one line, in ASCII.
pub fn quote(word: &[u8]) -> String {
    if !word.is_empty() && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte)) {
        return String::from_utf8_lossy(word).into();
    }
    let mut quoted = String::from('"');
    for &byte in word {
        match byte {
            b'"' | b'\\' => quoted.extend(['\\', byte.into()]),
            b' '..=b'~' => quoted.push(byte.into()),
            _ => quoted += &format!("\\x{byte:02x}"),
        }
    }
    quoted + "\""
}

/// The start of someone's text, made safe for an error message.
pub(super) fn printable(text: &[u8]) -> String {
    text[..text.len().min(128)].escape_ascii().to_string()
}
