//! A seeded simulation of the production state machines under faults.
//!
//! A seed decides the store's shape, which kinds of fault occur, and every delay. A run has two phases: faults, with
//! the promises checked after every step, and then healing, after which the store must become whole again.
//!
//! `SIM_SEEDS=FIRST..END` chooses the seeds, and `SIM_TRACE=1` prints each fault and each change of the record.

mod checks;
mod cluster;
mod data;
mod faults;
mod node;
mod operator;
mod scenarios;
mod world;

use std::collections::BTreeSet;
use std::ops::Range;

use self::checks::{Promise, Violation};
use self::world::World;
use super::coordinator::sabotage::{REMOVED, Sabotage};

const DEFAULT_SEEDS: Range<u64> = 0..2000;
/// A missing rule must show within this many seeds.
const SABOTAGE_SEEDS: Range<u64> = 0..2000;
const REPORTED_FAILURES: usize = 10;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SIM_SEEDS") else { return DEFAULT_SEEDS };
    let (first, end) = text.split_once("..").expect("SIM_SEEDS is FIRST..END");
    first.parse().expect("FIRST is a number")..end.parse().expect("END is a number")
}

fn simulate(seeds: impl Iterator<Item = u64>) {
    let (mut seen, mut failures) = (BTreeSet::new(), Vec::new());
    for seed in seeds {
        let mut world = World::new(seed);
        if let Err(Violation { promise, detail }) = world.run() {
            let replay = format!("SIM_SEEDS={seed}..{} SIM_TRACE=1 cargo test --lib sim::promises_hold", seed + 1);
            failures.push(format!("seed {seed} breaks {promise:?} at {:?}: {detail}\n  replay: {replay}", world.now));
        }
        seen.append(&mut world.checks.seen);
        if failures.len() == REPORTED_FAILURES {
            break;
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    if self::seeds() == DEFAULT_SEEDS {
        let causes = ["Start", "Ended", "Unheard", "Isolated", "Switchover", "Shutdown", "Hibernation", "Forced"];
        let events = ["SwitchoverFailed", "ForcedPromotion", "PossibleDataLoss", "DataLost", "VotersChanged"];
        for path in causes.into_iter().chain(events) {
            assert!(seen.contains(path), "no run reached {path}");
        }
    }
}

// Two tests, so that they run side by side.
#[test]
fn promises_hold_for_even_seeds() {
    simulate(seeds().filter(|seed| seed % 2 == 0));
}

#[test]
fn promises_hold_for_odd_seeds() {
    simulate(seeds().filter(|seed| seed % 2 == 1));
}

#[test]
fn rare_paths_are_judged_rightly() {
    let (quorum_again_at_once, forced_primary_never_leads) = (321_466, 467_972);
    for seed in [quorum_again_at_once, forced_primary_never_leads] {
        World::new(seed).run().unwrap();
    }
}

#[test]
fn a_seed_replays_exactly() {
    let outcome = || {
        let mut world = World::new(7);
        (world.run().is_ok(), world.now, world.steps, world.record)
    };
    assert_eq!(outcome(), outcome());
}

fn assert_caught(sabotage: Sabotage, promise: Promise) {
    REMOVED.set(Some(sabotage));
    let caught =
        SABOTAGE_SEEDS.into_iter().any(|seed| World::new(seed).run().is_err_and(|broken| broken.promise == promise));
    REMOVED.set(None);
    assert!(caught, "without the {sabotage:?} rule, no seed broke {promise:?}");
}

#[test]
fn promoting_before_the_lease_has_run_out_is_caught() {
    assert_caught(Sabotage::LeaseWait, Promise::OneWriter);
}

#[test]
fn hearing_too_few_voters_is_caught() {
    assert_caught(Sabotage::ReadQuorum, Promise::NothingLost);
}

#[test]
fn trusting_a_member_that_has_lost_data_is_caught() {
    assert_caught(Sabotage::Amnesia, Promise::NothingLost);
}
