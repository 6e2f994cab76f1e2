//! `OBJECT`: facts about how a key is stored and used.

use super::prelude::*;
use crate::resp::number::parse_integer;
use crate::store::Found;

const READ: Flags = READONLY | KEYSPACE;
const KEY: &[Keys] = &[key(2, RO)];
const NOTE: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time \
                    to adjust.";

pub(super) const ROWS: &[Row] = &[container(
    "object",
    &[
        row("encoding", 3, READ, KEY, |call| describe(call, encoding)),
        row("refcount", 3, READ, KEY, |call| describe(call, refcount)),
        row("idletime", 3, READ, KEY, |call| describe(call, idletime)),
        row("freq", 3, READ, KEY, |call| describe(call, freq)),
        help(KEYSPACE, &["ENCODING <key>", "FREQ <key>", "IDLETIME <key>", "REFCOUNT <key>"]),
    ],
)];

pub(super) fn memory_usage(call: &mut Call<'_>) -> Outcome {
    for option in call.args[3..].chunks(2) {
        match *option {
            [word, samples] if is(word, "samples") && integer(samples)? >= 0 => {}
            _ => return Err(Error::SYNTAX),
        }
    }
    describe(call, |call, found| {
        call.out.integer(call.database().memory(found));
        Ok(())
    })
}

fn describe(call: &mut Call<'_>, describe: fn(&mut Call<'_>, Found) -> Outcome) -> Outcome {
    let Some(found) = call.inspect(call.args[2]) else {
        call.out.null();
        return Ok(());
    };
    describe(call, found)
}

fn encoding(call: &mut Call<'_>, found: Found) -> Outcome {
    let value = call.database().entry(found).value;
    // Tools expect Redis's names, so strings get the one that Redis would give them.
    let name = match value.as_string() {
        Some(bytes) if parse_integer(bytes).is_some() => "int",
        Some(bytes) if bytes.len() <= 44 => "embstr",
        _ => value.to_value().encoding(),
    };
    call.out.bulk(name);
    Ok(())
}

/// No value belongs to two keys.
fn refcount(call: &mut Call<'_>, _: Found) -> Outcome {
    call.out.integer(1);
    Ok(())
}

fn idletime(call: &mut Call<'_>, found: Found) -> Outcome {
    if call.context.clock.counts_frequency {
        return Err(format!("ERR An LFU maxmemory policy is selected, idle time not tracked. {NOTE}").into());
    }
    call.out.integer(call.context.clock.idle_seconds(call.database().access(found)));
    Ok(())
}

fn freq(call: &mut Call<'_>, found: Found) -> Outcome {
    if !call.context.clock.counts_frequency {
        return Err(format!("ERR An LFU maxmemory policy is not selected, access frequency not tracked. {NOTE}").into());
    }
    call.out.integer(call.context.clock.frequency(call.database().access(found)));
    Ok(())
}
