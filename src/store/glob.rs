//! Redis's glob patterns, on bytes: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes.

/// Whether all of `text` matches `pattern`. Takes at most `pattern.len() * text.len()` steps.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    // Only the last star needs another try: whatever an earlier one could swallow, a later one can too.
    let mut retry: Option<(usize, usize)> = None;
    let (mut p, mut t) = (0, 0);
    while t < text.len() {
        if pattern.get(p) == Some(&b'*') {
            p += 1;
            if p == pattern.len() {
                return true;
            }
            retry = Some((p, t));
        } else if let Some(width) = match_one(&pattern[p..], text[t]) {
            (p, t) = (p + width, t + 1);
        } else if let Some((after_star, from)) = retry {
            (p, t) = (after_star, from + 1);
            retry = Some((p, t));
        } else {
            return false;
        }
    }
    pattern[p..].iter().all(|&byte| byte == b'*')
}

pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches(&pattern.to_ascii_lowercase(), &text.to_ascii_lowercase())
}

/// The length of the pattern's first element, if it matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<usize> {
    match *pattern {
        [] => None,
        [b'?', ..] => Some(1),
        [b'\\', escaped, ..] => (escaped == byte).then_some(2),
        [b'[', ..] => {
            let negated = pattern.get(1) == Some(&b'^');
            let (mut at, mut found) = (1 + usize::from(negated), false);
            loop {
                let (width, hit) = match pattern[at..] {
                    [] => break,
                    [b'\\', escaped, ..] => (2, escaped == byte),
                    [b']', ..] => return (found != negated).then_some(at + 1),
                    [from, b'-', to, ..] => (3, (from.min(to)..=from.max(to)).contains(&byte)),
                    [single, ..] => (1, single == byte),
                };
                at += width;
                found |= hit;
            }
            (found != negated).then_some(at)
        }
        [literal, ..] => (literal == byte).then_some(1),
    }
}

#[cfg(test)]
mod tests {
    use super::matches;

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
            ("[ab", "b", true),
            ("[\\]]", "]", true),
            ("a\\", "a\\", true),
            ("", "a", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
    }

    #[test]
    fn many_stars_do_not_backtrack_exponentially() {
        assert!(!matches(&[b"a*".repeat(200), b"b".to_vec()].concat(), &[b'a'; 2000]));
    }
}
