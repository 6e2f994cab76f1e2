//! Requests, numbers, and both sides of the replication handshake.

use super::{Check, owned};
use crate::replication::{Greeting, Handshake, Introduction, Payload, Progress, ReplicationId};
use crate::resp::number::{add_decimal, float_text, parse_float, parse_integer};
use crate::resp::{Limits, Parsed, Parser, ProtocolError, encode_command, split_words};
use crate::server::config::text::quote;

pub const CHECKS: &[Check] = &[
    Check {
        run: requests,
        seeds: || owned(&["\0*2\r\n$3\r\nGET\r\n$10\r\n0123456789\r\n*0\r\n", "\x04set \"a\\x41\\n\" 'b\\''\r\n\n"]),
    },
    Check { run: numbers, seeds: || owned(&["-9223372036854775808 1", "1.5e-7 -.25", "1e21 12345.678", "inf 0"]) },
    Check { run: from_a_primary, seeds: greetings },
    Check {
        run: from_a_replica,
        seeds: || {
            owned(&[
                "listening-port 1 ip-address ::1 capa eof capa psync2 capa rdb-channel-repl",
                "version 9.0.0 rdb-only 1 rdb-filter-only functions replistore-epoch 1",
            ])
        },
    },
];

/// A length in bytes, and words.
type Request = (usize, Vec<Vec<u8>>);

/// Each whole request, when `input` arrives `step` bytes at a time.
fn read_requests(input: &[u8], step: usize, limits: Limits) -> (Vec<Request>, Option<ProtocolError>) {
    let (mut parser, mut requests, mut start, mut end) = (Parser::default(), Vec::new(), 0, 0);
    loop {
        let mut args = Vec::new();
        let (length, words) = match parser.parse(&input[start..end], limits, &mut args) {
            Err(error) => return (requests, Some(error)),
            Ok(Parsed::Incomplete) if end == input.len() => return (requests, None),
            Ok(Parsed::Incomplete) => {
                assert!(args.is_empty());
                end = input.len().min(end + step);
                continue;
            }
            Ok(Parsed::Inline(length, words)) => (length, words),
            Ok(Parsed::Array(length)) => {
                assert!(args.len() <= limits.arguments && args.iter().all(|arg| arg.len() <= limits.bulk_bytes));
                // Replicas are sent the client's own bytes, so those must be the only spelling.
                let mut canonical = Vec::new();
                encode_command(&mut canonical, &args);
                assert!(args.is_empty() || canonical == input[start..start + length]);
                (length, owned(&args))
            }
        };
        requests.push((length, words));
        start += length;
    }
}

/// The first byte picks the limits and how the rest is cut.
fn requests(input: &[u8]) -> bool {
    let Some((&choice, input)) = input.split_first() else { return false };
    let limits = [Limits::TRUSTED, Limits::UNAUTHENTICATED, Limits::new(100)][usize::from(choice % 3)];
    let whole = read_requests(input, input.len(), limits);
    assert_eq!(whole, read_requests(input, 1 + usize::from(choice / 3), limits));
    if let Some(words) = split_words(input) {
        let line = words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" ");
        assert_eq!(split_words(line.as_bytes()), Some(words));
    }
    whole.1.is_none() && !whole.0.is_empty()
}

/// Two numbers with a space between.
fn numbers(input: &[u8]) -> bool {
    let Some((first, second)) = str::from_utf8(input).ok().and_then(|text| text.split_once(' ')) else { return false };
    assert_eq!(parse_integer(first.as_bytes()), first.parse().ok().filter(|number: &i64| number.to_string() == first));
    let Some((left, right)) = parse_float(first.as_bytes()).zip(parse_float(second.as_bytes())) else { return false };
    assert_eq!(parse_float(&float_text(left)).map(f64::to_bits), Some(left.to_bits()));
    match add_decimal(first.as_bytes(), second.as_bytes()) {
        Some(sum) => {
            let error = parse_float(&sum).expect("a sum can be added to again") - (left + right);
            assert!(error.abs() <= 2e-17 + 1e-15 * left.abs().max(right.abs()), "{}", sum.escape_ascii());
        }
        None => assert!(!(left + right).is_finite()),
    }
    true
}

fn greetings() -> Vec<Vec<u8>> {
    let (id, opening) = ("a".repeat(40), "\x03+PONG\r\n+OK\r\n+OK\r\n\n-ERR\r\n+OK\r\n+OK\r\n+OK\r\n");
    owned(&[
        format!("{opening}+CONTINUE {id}\r\n"),
        format!("{opening}+FULLRESYNC {id} 7\r\n\n$5\r\nREDIS*1\r\n"),
        format!("{opening}+FULLRESYNC {id} 0\r\n$EOF:{id}\r\nREDIS{id}"),
    ])
}

/// The first byte says how the snapshot is cut.
fn from_a_primary(input: &[u8]) -> bool {
    let Some((&step, mut input)) = input.split_first() else { return false };
    let mut next_line = || {
        let line = input.split_off(..=memchr::memchr(b'\n', input)?)?;
        Some(line.trim_ascii_end())
    };
    let greeting = Greeting {
        user: None,
        password: Some(b"password".into()),
        listening_port: 1,
        announced_host: None,
        extras: vec![("replistore-epoch".into(), "1".into())],
        position: Some((ReplicationId::NONE, 1)),
        failover: false,
    };
    let mut sent = Vec::new();
    let mut handshake = Handshake::begin(greeting, &mut sent);
    loop {
        match next_line().map(|line| handshake.on_line(line, &mut sent)) {
            Some(Ok(Progress::Waiting)) => {}
            Some(Ok(Progress::Continue(_))) => return true,
            Some(Ok(Progress::FullSync(..))) => break,
            Some(Err(_)) | None => return false,
        }
    }
    let announcement = std::iter::from_fn(next_line).find(|line| !line.is_empty());
    let Some(mut payload) = announcement.and_then(Payload::announced_by) else { return false };
    let (stated, marker) = match payload {
        Payload::Sized(length) => (Some(length), Vec::new()),
        Payload::Marked(marker) => (None, marker.to_vec()),
    };
    let (mut snapshot, mut pending) = (Vec::new(), Vec::new());
    for piece in input.chunks(1 + usize::from(step)) {
        pending.extend_from_slice(piece);
        let mut rest = &pending[..];
        let (taken, is_last) = payload.take(&mut rest);
        snapshot.extend_from_slice(taken);
        if is_last {
            assert!(stated.is_none_or(|length| length == snapshot.len() as u64));
            assert!(input.starts_with(&[&snapshot, &marker, rest].concat()));
            return true;
        }
        pending = rest.to_vec();
    }
    assert_eq!([snapshot, pending].concat(), input);
    false
}

/// The arguments of `REPLCONF`.
fn from_a_replica(input: &[u8]) -> bool {
    let (mut introduction, words) = (Introduction::default(), split_words(input).unwrap_or_default());
    let accepted = words.as_chunks().0.iter().all(|[option, value]| introduction.learn(option, value).is_ok());
    assert!(introduction.announced_host.is_none_or(|host| !host.contains(['\r', '\n', ',', '='])));
    accepted
}
