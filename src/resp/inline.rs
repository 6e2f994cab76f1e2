//! Splitting a line into words, with the quoting of inline commands and of redis.conf.

/// The words of `line`, or `None` if a quote is unclosed or followed by something other than a space.
pub fn split_words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let is_space = |byte: &u8| byte.is_ascii_whitespace() || *byte == 0x0b;
    let mut words = Vec::new();
    let mut rest = line;
    loop {
        rest = &rest[rest.iter().take_while(|byte| is_space(byte)).count()..];
        if rest.is_empty() {
            return Some(words);
        }
        let plain = rest.iter().take_while(|byte| !is_space(byte) && !matches!(byte, b'"' | b'\'')).count();
        let mut word = rest[..plain].to_vec();
        rest = &rest[plain..];
        if let [quote @ (b'"' | b'\''), quoted @ ..] = rest {
            rest = unquote(*quote, quoted, &mut word)?;
            if !rest.first().is_none_or(is_space) {
                return None;
            }
        }
        words.push(word);
    }
}

/// Appends the quoted text to `word` and returns what follows the closing quote.
fn unquote<'a>(quote: u8, mut rest: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16);
    loop {
        let (byte, width) = match (quote, rest) {
            (_, []) => return None,
            (b'"', &[b'\\', b'x', high, low, ..]) if let (Some(high), Some(low)) = (hex(high), hex(low)) => {
                ((high * 16 + low) as u8, 4)
            }
            (b'"', &[b'\\', escaped, ..]) => match escaped {
                b'n' => (b'\n', 2),
                b'r' => (b'\r', 2),
                b't' => (b'\t', 2),
                b'b' => (8, 2),
                b'a' => (7, 2),
                other => (other, 2),
            },
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [first, after @ ..]) if *first == quote => return Some(after),
            (_, [first, ..]) => (*first, 1),
        };
        word.push(byte);
        rest = &rest[width..];
    }
}

#[cfg(test)]
mod tests {
    use super::split_words;

    #[test]
    fn honours_both_kinds_of_quotes() {
        let words = split_words(br#" set	"a\x41\n b" 'it\'s\n' x"y z" "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"aA\n b", b"it's\\n", b"xy z", b""]);
        assert_eq!(split_words(b"\"open"), None);
        assert_eq!(split_words(b"\"a\"b"), None);
    }
}
