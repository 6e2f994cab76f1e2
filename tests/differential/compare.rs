//! When two replies to one command count as the same: always exactly, except where Redis promises less.

use std::mem::discriminant;

use crate::grammar::Command;
use crate::support::Reply;

pub fn name(command: &Command) -> String {
    String::from_utf8_lossy(&command[0]).to_uppercase()
}

pub fn same(command: &Command, ours: &Reply, theirs: &Reply) -> bool {
    if ours == theirs || ours.is_error() || discriminant(ours) != discriminant(theirs) {
        return ours == theirs;
    }
    match name(command).as_str() {
        "KEYS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "HKEYS" | "HVALS" => {
            ours.clone().sorted() == theirs.clone().sorted()
        }
        "HGETALL" => unordered_pairs(ours) == unordered_pairs(theirs),
        "SCAN" | "SSCAN" | "HSCAN" | "ZSCAN" if !command.iter().any(|word| word == b"NOSCORES") => {
            same_scan(command, ours.items(), theirs.items())
        }
        "SPOP" | "SRANDMEMBER" | "HRANDFIELD" | "ZRANDMEMBER" | "RANDOMKEY" => same_shape(ours, theirs),
        "TTL" | "HTTL" => close(ours, theirs, 60),
        "PTTL" | "HPTTL" => close(ours, theirs, 60_000),
        name if name.contains('Z') || name.starts_with("GEO") => same_numbers(ours, theirs),
        _ => false,
    }
}

fn unordered_pairs(reply: &Reply) -> Reply {
    Reply::Map(reply.pairs()).sorted()
}

/// Only a scan that starts and ends in one call has a result that two servers must agree on.
fn same_scan(command: &Command, ours: &[Reply], theirs: &[Reply]) -> bool {
    let name = name(command);
    let cursor = &command[if name == "SCAN" { 1 } else { 2 }];
    if cursor != b"0" || ours[0] != "0" || theirs[0] != "0" {
        return !command.iter().any(|word| word == b"COUNT") || cursor != b"0";
    }
    match name.as_str() {
        "ZSCAN" if !command.iter().any(|word| word == b"NOSCORES") => {
            same_numbers(&unordered_pairs(&ours[1]), &unordered_pairs(&theirs[1]))
        }
        "HSCAN" if !command.iter().any(|word| word == b"NOVALUES") => {
            unordered_pairs(&ours[1]) == unordered_pairs(&theirs[1])
        }
        _ => ours[1].clone().sorted() == theirs[1].clone().sorted(),
    }
}

/// Whether the replies nest alike and `leaves` accepts each pair of single values.
fn alike(ours: &Reply, theirs: &Reply, leaves: &dyn Fn(&Reply, &Reply) -> bool) -> bool {
    let all = |ours: &[Reply], theirs: &[Reply]| {
        ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(ours, theirs)| alike(ours, theirs, leaves))
    };
    let flat = |pairs: &[(Reply, Reply)]| pairs.iter().cloned().flat_map(<[Reply; 2]>::from).collect::<Vec<_>>();
    match (ours, theirs) {
        (Reply::Array(ours), Reply::Array(theirs)) | (Reply::Set(ours), Reply::Set(theirs)) => all(ours, theirs),
        (Reply::Map(ours), Reply::Map(theirs)) => all(&flat(ours), &flat(theirs)),
        _ => ours == theirs || (discriminant(ours) == discriminant(theirs) && leaves(ours, theirs)),
    }
}

fn same_shape(ours: &Reply, theirs: &Reply) -> bool {
    alike(ours, theirs, &|_, _| true)
}

/// For times left, which differ by however long the servers took to answer.
pub fn close(ours: &Reply, theirs: &Reply, tolerance: u64) -> bool {
    alike(ours, theirs, &|ours, theirs| match (ours, theirs) {
        (Reply::Integer(ours), Reply::Integer(theirs)) => *ours.min(theirs) > 0 && ours.abs_diff(*theirs) <= tolerance,
        _ => false,
    })
}

/// Versions of Redis print one number with different digits.
fn same_numbers(ours: &Reply, theirs: &Reply) -> bool {
    let number = |reply: &Reply| match reply {
        Reply::Bulk(_) | Reply::Double(_) => reply.text().parse::<f64>().ok(),
        _ => None,
    };
    alike(ours, theirs, &|ours, theirs| number(ours).is_some() && number(ours) == number(theirs))
}
