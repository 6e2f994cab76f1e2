//! HyperLogLog: counting distinct elements, approximately, in a string of at most 12 KiB.

mod sketch;

use self::sketch::{Corrupted, REGISTERS};
use super::prelude::*;
use crate::store::Found;

const GROW: Flags = WRITE | DENY_OOM | HYPERLOGLOG;

pub(super) const ROWS: &[Row] = &[
    row("pfadd", -2, GROW | FAST, &[key(1, RW | INSERT)], pfadd),
    row("pfcount", -2, READONLY | MAY_REPLICATE | HYPERLOGLOG, &[keys(1, -1, RW | ACCESS)], pfcount),
    row("pfmerge", -2, GROW, &[key(1, RW | ACCESS | INSERT), keys(2, -1, RO | ACCESS)], pfmerge),
    row("pfdebug", 3, GROW | ADMIN, &[key(2, RW | ACCESS)], pfdebug),
    row("pfselftest", 1, ADMIN | HYPERLOGLOG, &[], pfselftest),
];

impl From<Corrupted> for Error {
    fn from(_: Corrupted) -> Error {
        Error::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn sketch_at<'a>(call: &'a Call<'_>, found: Found) -> Outcome<&'a [u8]> {
    let bytes = call.database().entry(found).value.as_string().ok_or(Error::WRONG_TYPE)?;
    if sketch::is_sketch(bytes) {
        Ok(bytes)
    } else {
        Err("WRONGTYPE Key is not a valid HyperLogLog string value.".into())
    }
}

/// Raises registers of a sketch that is missing or has been checked, and reports the change.
fn raise(call: &mut Call<'_>, make_dense: bool, mut registers: impl Iterator<Item = (usize, u8)>) -> Outcome {
    let (key, max_sparse_len) = (call.args[1], call.context.hll_sparse_max_bytes);
    call.edit_string(key, |bytes| {
        if bytes.is_empty() {
            *bytes = sketch::empty();
        }
        // Damage must show before the first change: a failed command is not replicated.
        sketch::verify(bytes)?;
        if make_dense {
            sketch::make_dense(bytes)?;
        }
        registers.try_for_each(|(index, value)| sketch::raise(bytes, index, value, max_sparse_len))?;
        sketch::invalidate_cache(bytes);
        Ok(())
    })?;
    call.changed(key, EventClass::String, "pfadd");
    Ok(())
}

fn pfadd(call: &mut Call<'_>) -> Outcome {
    let mut registers = call.args[2..].iter().map(|element| sketch::locate(element)).peekable();
    if let Some(found) = call.find_for_write(call.args[1]) {
        // Most elements change nothing once a sketch has filled, and then nothing need be copied.
        let bytes = sketch_at(call, found)?;
        while let Some(&(index, value)) = registers.peek()
            && !sketch::is_below(bytes, index, value)?
        {
            registers.next();
        }
        if registers.peek().is_none() {
            call.out.flag(false);
            return Ok(());
        }
    }
    raise(call, false, registers)?;
    call.out.flag(true);
    Ok(())
}

/// The union of the sketches at all of the command's keys, and whether any is dense.
fn union(call: &mut Call<'_>) -> Outcome<(sketch::Registers, bool)> {
    let (mut registers, mut any_dense) = ([0; REGISTERS], false);
    for key in &call.args[1..] {
        if let Some(found) = call.find(key) {
            let bytes = sketch_at(call, found)?;
            any_dense |= sketch::is_dense(bytes);
            sketch::merge_into(&mut registers, bytes)?;
        }
    }
    Ok((registers, any_dense))
}

fn pfcount(call: &mut Call<'_>) -> Outcome {
    let count = match *call.args {
        [_, key] => count_with_cache(call, key)?,
        _ => sketch::estimate(&union(call)?.0),
    };
    call.out.integer(count as i64);
    Ok(())
}

fn count_with_cache(call: &mut Call<'_>, key: &[u8]) -> Outcome<u64> {
    let Some(found) = call.find(key) else { return Ok(0) };
    let bytes = sketch_at(call, found)?;
    if let Some(count) = sketch::cached_count(bytes) {
        return Ok(count);
    }
    let count = sketch::estimate(&sketch::registers(bytes)?);
    // The cache is part of the string, so only a server that may write fills it.
    if call.context.expiry != ExpiryMode::Hide {
        call.edit_string(key, |bytes| {
            sketch::cache_count(bytes, count);
            Ok(())
        })?;
        call.changed(key, EventClass::String, "");
    }
    Ok(count)
}

fn pfmerge(call: &mut Call<'_>) -> Outcome {
    let (registers, any_dense) = union(call)?;
    raise(call, any_dense, registers.into_iter().enumerate().filter(|&(_, value)| value > 0))?;
    call.out.ok();
    Ok(())
}

fn pfdebug(call: &mut Call<'_>) -> Outcome {
    let (action, key) = (call.args[1], call.args[2]);
    let found = call.find_for_write(key).ok_or("ERR The specified key does not exist")?;
    let bytes = sketch_at(call, found)?.to_vec();
    let is_dense = sketch::is_dense(&bytes);
    if is(action, "getreg") || is(action, "todense") {
        let registers = sketch::registers(&bytes)?;
        if !is_dense {
            call.edit_string(key, |bytes| Ok(sketch::make_dense(bytes)?))?;
            call.changed(key, EventClass::String, "");
        }
        if is(action, "todense") {
            call.out.flag(!is_dense);
        } else {
            call.out.array(REGISTERS);
            registers.into_iter().for_each(|value| call.out.integer(value));
        }
    } else if is(action, "encoding") {
        call.out.status(if is_dense { "dense" } else { "sparse" });
    } else if !is(action, "decode") {
        return Err(format!("ERR Unknown PFDEBUG subcommand '{}'", lossy(action)).into());
    } else if is_dense {
        return Err("ERR HLL encoding is not sparse".into());
    } else {
        let runs = sketch::runs(&bytes).map(|run| match (run.value, run.width) {
            (0, 1) => format!("z:{}", run.len),
            (0, _) => format!("Z:{}", run.len),
            (value, _) => format!("v:{value},{}", run.len),
        });
        call.out.bulk(runs.collect::<Vec<_>>().join(" "));
    }
    Ok(())
}

/// Checks that both encodings hold the same registers, and that the estimate stays within six standard errors.
fn pfselftest(call: &mut Call<'_>) -> Outcome {
    let (mut sparse, mut dense) = (sketch::empty(), sketch::empty());
    sketch::make_dense(&mut dense)?;
    let (salt, mut added) = (call.context.random.u64(..), 0);
    for checkpoint in [1_000, 10_000, 100_000u64] {
        for number in added..checkpoint {
            let (index, value) = sketch::locate(&(number ^ salt).to_le_bytes());
            sketch::raise(&mut sparse, index, value, 4_000)?;
            sketch::raise(&mut dense, index, value, 0)?;
        }
        added = checkpoint;
        let registers = sketch::registers(&dense)?;
        if sketch::registers(&sparse)? != registers {
            return Err("ERR TESTFAILED dense/sparse disagree".into());
        }
        let error = sketch::estimate(&registers).abs_diff(added);
        if error as f64 > added as f64 * 6.0 * 1.04 / (REGISTERS as f64).sqrt() {
            return Err(format!("ERR TESTFAILED Too big error. card:{added} abserr:{error}").into());
        }
    }
    call.out.ok();
    Ok(())
}
