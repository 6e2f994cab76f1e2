//! Fuzz targets for every parser. `tests/fuzz/run` builds and runs them; see `docs/fuzzing.md`.
//!
//! They need the library's private modules, so `src/lib.rs` includes this folder when it is built for tests or with
//! `--cfg fuzzing`. A check panics on a finding.

mod config;
mod control;
mod disk;
mod libfuzzer;
mod lua;
mod rdb;
mod resp;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

const TARGETS: [Target; 6] = [
    Target { name: "resp", checks: resp::CHECKS },
    Target { name: "rdb", checks: rdb::CHECKS },
    Target { name: "disk", checks: disk::CHECKS },
    Target { name: "config", checks: config::CHECKS },
    Target { name: "control", checks: control::CHECKS },
    Target { name: "lua", checks: lua::CHECKS },
];

/// The first byte of a target's input picks one of its checks, which gets the rest.
struct Target {
    name: &'static str,
    checks: &'static [Check],
}

struct Check {
    /// Returns whether the parser accepted the input.
    run: fn(&[u8]) -> bool,
    /// Inputs that the parser accepts.
    seeds: fn() -> Vec<Vec<u8>>,
}

impl Target {
    fn named(name: &str) -> &'static Target {
        TARGETS.iter().find(|target| target.name == name).expect("there is a target of that name")
    }

    fn run(&self, mut input: &[u8]) -> bool {
        input.split_off_first().is_some_and(|&pick| (self.checks[usize::from(pick) % self.checks.len()].run)(input))
    }

    fn seeds(&self) -> impl Iterator<Item = Vec<u8>> {
        let of = |(check, pick): (&Check, u8)| (check.seeds)().into_iter().map(move |seed| [vec![pick], seed].concat());
        self.checks.iter().zip(0..).flat_map(of)
    }
}

fn owned(seeds: &[impl AsRef<[u8]>]) -> Vec<Vec<u8>> {
    seeds.iter().map(|seed| seed.as_ref().to_vec()).collect()
}

/// Mutation rarely makes a long number in text. So a text may start with `!` and two bytes, which pick one of its numbers
/// and an extreme value to put there and wherever else its field has that number.
fn with_extreme_numbers(input: &[u8]) -> Vec<u8> {
    const EXTREMES: [u64; 6] = [u64::MAX, u64::MAX - 1, i64::MAX as u64, (1 << 62) - 1, u32::MAX as u64, 0];
    let [b'!', which, value, text @ ..] = input else { return input.into() };
    let runs: Vec<_> = text.chunk_by(|left, right| left.is_ascii_digit() == right.is_ascii_digit()).collect();
    let field = |at: usize| (runs[at - 1].rsplit(|byte| b",{".contains(byte)).next(), runs[at]);
    let numbers: Vec<_> = (1..runs.len()).filter(|&at| runs[at][0].is_ascii_digit()).collect();
    let Some(&picked) = numbers.get(usize::from(*which)) else { return text.into() };
    let extreme = EXTREMES[usize::from(*value) % EXTREMES.len()].to_string();
    let run = |at| if at > 0 && field(at) == field(picked) { extreme.as_bytes() } else { runs[at] };
    (0..runs.len()).map(run).collect::<Vec<_>>().concat()
}

/// Each seed as it is, and ready for [`with_extreme_numbers`].
fn also_with_extreme_numbers(seeds: &[String]) -> Vec<Vec<u8>> {
    seeds.iter().flat_map(|seed| [seed.clone().into(), [b"!\xff\0", seed.as_bytes()].concat()]).collect()
}

/// An empty folder that is removed when dropped. It is in memory where possible, since the code under test syncs.
struct Scratch(PathBuf);

impl Scratch {
    fn new() -> Scratch {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        let name = format!("replistore-fuzz-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let mut places = [Path::new("/dev/shm").join(&name), std::env::temp_dir().join(&name)].into_iter();
        Scratch(places.find(|path| std::fs::create_dir(path).is_ok()).expect("make a temporary folder"))
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.0.join(name);
        std::fs::write(&path, content).unwrap();
        path
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}
