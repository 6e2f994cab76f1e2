//! `BITOP`. A source that is shorter than the longest counts as padded with zeros.

use std::sync::Arc;

use crate::commands::prelude::*;
use crate::store::{Value, ValueRef};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
    /// In the first source and in no other.
    Diff,
    /// In another source but not in the first.
    Diff1,
    /// In the first source and in another.
    AndOr,
    /// In exactly one source.
    One,
}

const OPERATORS: [(&str, Operator); 8] = [
    ("AND", Operator::And),
    ("OR", Operator::Or),
    ("XOR", Operator::Xor),
    ("NOT", Operator::Not),
    ("DIFF", Operator::Diff),
    ("DIFF1", Operator::Diff1),
    ("ANDOR", Operator::AndOr),
    ("ONE", Operator::One),
];

pub(super) fn bitop(call: &mut Call<'_>) -> Outcome {
    let (target, keys) = (call.args[2], &call.args[3..]);
    let (name, operator) = OPERATORS.into_iter().find(|(name, _)| is(call.args[1], name)).ok_or(Error::SYNTAX)?;
    match (operator, keys.len()) {
        (Operator::Not, 2..) => return Err("ERR BITOP NOT must be called with a single source key.".into()),
        (Operator::Diff | Operator::Diff1 | Operator::AndOr, 1) => {
            return Err(format!("ERR BITOP {name} must be called with at least two source keys.").into());
        }
        _ => {}
    }
    // Looking up one key may expire it, which moves others; so they are borrowed only after all have been looked up.
    let mut present = Vec::with_capacity(keys.len());
    for key in keys {
        present.push(call.read_string(key, |bytes, _| bytes.is_some())?);
    }
    let source = |(key, present): (&&[u8], bool)| call.database().get(key).filter(|_| present)?.value.as_string();
    let sources: Vec<&[u8]> = keys.iter().zip(present).map(|pair| source(pair).unwrap_or_default()).collect();
    let result = Arc::new(combine(operator, &sources));

    let known_to_redis_7 = matches!(operator, Operator::And | Operator::Or | Operator::Xor | Operator::Not);
    if !result.is_empty() {
        call.put(target, ValueRef::Shared(&Value::String(result.clone())), Ttl::Clear);
        call.changed(target, EventClass::String, "set");
        if !known_to_redis_7 {
            call.replicate(&[b"SET", target, &result]);
        }
    } else if call.remove(target) {
        call.changed(target, EventClass::Generic, "del");
        call.replicate(&[b"DEL", target]);
    }
    call.out.integer(result.len());
    Ok(())
}

fn combine(operator: Operator, sources: &[&[u8]]) -> Vec<u8> {
    let mut result = vec![0; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
    let (first, others) = (&sources[..1], &sources[1..]);
    match operator {
        Operator::And => {
            result[..sources.iter().map(|source| source.len()).min().unwrap_or(0)].fill(0xff);
            apply(&mut result, sources, |so_far, byte| so_far & byte);
        }
        Operator::Or => apply(&mut result, sources, |so_far, byte| so_far | byte),
        Operator::Xor => apply(&mut result, sources, |so_far, byte| so_far ^ byte),
        Operator::Not => apply(&mut result, first, |_, byte| !byte),
        Operator::Diff => {
            apply(&mut result, first, |_, byte| byte);
            apply(&mut result, others, |so_far, byte| so_far & !byte);
        }
        Operator::Diff1 => {
            apply(&mut result, others, |so_far, byte| so_far | byte);
            apply(&mut result, first, |so_far, byte| so_far & !byte);
        }
        Operator::AndOr => {
            apply(&mut result[..first[0].len()], others, |so_far, byte| so_far | byte);
            apply(&mut result, first, |so_far, byte| so_far & byte);
        }
        Operator::One => {
            let mut seen = result.clone();
            for source in sources {
                for ((once, seen), byte) in result.iter_mut().zip(&mut seen).zip(*source) {
                    (*once, *seen) = (*once & !byte | byte & !*seen, *seen | byte);
                }
            }
        }
    }
    result
}

/// Folds each source into as much of `result` as it covers.
fn apply(result: &mut [u8], sources: &[&[u8]], fold: impl Fn(u8, u8) -> u8) {
    for source in sources {
        result.iter_mut().zip(*source).for_each(|(so_far, &byte)| *so_far = fold(*so_far, byte));
    }
}
