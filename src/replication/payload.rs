//! Finding the end of the snapshot that a primary sends.

const MARKER: usize = 40;

pub enum Payload {
    /// `$<length>`: this many bytes are still to come, and the stream may follow at once.
    Sized(u64),
    /// `$EOF:<marker>`: the marker ends it, and nothing follows until the replica acknowledges.
    Marked([u8; MARKER]),
}

impl Payload {
    /// Reads the line that announces the snapshot.
    pub fn announced_by(line: &[u8]) -> Option<Payload> {
        match line.strip_prefix(b"$EOF:") {
            Some(marker) => marker.try_into().ok().map(Payload::Marked),
            None => std::str::from_utf8(line.strip_prefix(b"$")?).ok()?.parse().ok().map(Payload::Sized),
        }
    }

    /// Takes from `input` the bytes that surely belong to the snapshot, and says whether they are its last.
    pub fn take<'a>(&mut self, input: &mut &'a [u8]) -> (&'a [u8], bool) {
        let (length, framing, last) = match self {
            Payload::Sized(left) => {
                let length = (*left).min(input.len() as u64);
                *left -= length;
                (length as usize, 0, *left == 0)
            }
            Payload::Marked(marker) if input.ends_with(marker) => (input.len() - MARKER, MARKER, true),
            Payload::Marked(_) => (input.len().saturating_sub(MARKER), 0, false),
        };
        let snapshot = &input[..length];
        *input = &input[length + framing..];
        (snapshot, last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_end_in_the_right_place_however_they_are_cut() {
        let (body, marker) = ("x".repeat(100), "m".repeat(40));
        for (header, tail) in [("$100".to_owned(), ""), (format!("$EOF:{marker}"), &marker[..])] {
            for step in 1..150 {
                let mut payload = Payload::announced_by(header.as_bytes()).unwrap();
                let (mut pending, mut taken, mut ended) = (Vec::new(), Vec::<u8>::new(), false);
                for piece in format!("{body}{tail}").as_bytes().chunks(step) {
                    assert!(!ended);
                    pending.extend(piece);
                    let mut rest = &pending[..];
                    let (bytes, last) = payload.take(&mut rest);
                    taken.extend(bytes);
                    (ended, pending) = (last, rest.to_vec());
                }
                assert!(ended && pending.is_empty() && taken == body.as_bytes());
            }
        }
    }
}
