//! `LCS`: the longest common subsequence of two strings.

use std::ops::Range;

use super::prelude::*;

pub(super) const ROWS: &[Row] = &[row("lcs", -3, READONLY | STRING, &[keys(1, 2, RO | ACCESS)], lcs)];

fn lcs(call: &mut Call<'_>) -> Outcome {
    let args = call.args;
    let mut read = |key| {
        call.read_string(key, |value, _| value.unwrap_or_default().to_vec())
            .or(Err("ERR The specified keys must contain string values"))
    };
    let (first, second) = (read(args[1])?, read(args[2])?);
    let (mut only_length, mut positions, mut with_lengths, mut shortest) = (false, false, false, 0);
    let mut options = args[3..].iter();
    while let Some(option) = options.next() {
        match &option.to_ascii_lowercase()[..] {
            b"len" => only_length = true,
            b"idx" => positions = true,
            b"withmatchlen" => with_lengths = true,
            b"minmatchlen" => shortest = integer(options.next().ok_or(Error::SYNTAX)?)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if only_length && positions {
        return Err("ERR If you want both the length and indexes, please just use IDX.".into());
    }
    if (first.len() + 1).saturating_mul(second.len() + 1) > call.context.max_string_len / size_of::<u32>() {
        return Err("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len".into());
    }

    let mut runs = common_runs(&first, &second);
    let length: usize = runs.iter().map(|(run, _)| run.len()).sum();
    let out = &mut *call.out;
    if only_length {
        out.integer(length);
    } else if positions {
        runs.retain(|(run, _)| run.len() >= shortest);
        out.map(2);
        out.bulk("matches");
        out.array(runs.len());
        for (in_first, in_second) in &runs {
            out.array(2 + usize::from(with_lengths));
            for run in [in_first, in_second] {
                out.array(2);
                out.integer(run.start);
                out.integer(run.end - 1);
            }
            if with_lengths {
                out.integer(in_first.len());
            }
        }
        out.bulk("len");
        out.integer(length);
    } else {
        out.bulk(runs.into_iter().rev().flat_map(|(run, _)| &first[run]).copied().collect::<Vec<u8>>());
    }
    Ok(())
}

/// The unbroken stretches of a longest common subsequence, last first, as ranges of each string.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<(Range<usize>, Range<usize>)> {
    let width = second.len() + 1;
    let mut lengths = vec![0u32; (first.len() + 1) * width];
    for (i, a) in first.iter().enumerate() {
        for (j, b) in second.iter().enumerate() {
            let at = (i + 1) * width + j + 1;
            lengths[at] = if a == b { lengths[at - width - 1] + 1 } else { lengths[at - width].max(lengths[at - 1]) };
        }
    }
    let mut runs: Vec<(Range<usize>, Range<usize>)> = Vec::new();
    let (mut i, mut j) = (first.len(), second.len());
    while i > 0 && j > 0 {
        if first[i - 1] == second[j - 1] {
            match runs.last_mut() {
                Some((a, b)) if (a.start, b.start) == (i, j) => (a.start, b.start) = (i - 1, j - 1),
                _ => runs.push((i - 1..i, j - 1..j)),
            }
            (i, j) = (i - 1, j - 1);
        } else if lengths[(i - 1) * width + j] > lengths[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
