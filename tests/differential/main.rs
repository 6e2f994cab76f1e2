//! Random commands, wrong ones included, must get from us the replies, events and data that they get from Redis.
//!
//! Where Redis 7.0 and 8.2 differ, either is right. Every server feeds a replica of ours and a real one, which must
//! agree after each round. `DIFFERENTIAL_SEED` and `DIFFERENTIAL_ROUNDS` widen the search.

mod arena;
mod compare;
mod extremes;
mod field_expiry;
mod grammar;
#[path = "../support/mod.rs"]
mod support;

use arena::{Arena, needs_settling, words};
use fastrand::Rng;
use grammar::{Command, Grammar};
use support::Kind;

const STEPS_PER_ROUND: usize = 300;

const STRINGS: &str = include_str!("commands/strings.txt");
const KEYS: &str = include_str!("commands/keys.txt");
const BITMAPS: &str = include_str!("commands/bitmaps.txt");
const HYPERLOGLOGS: &str = include_str!("commands/hyperloglogs.txt");
const LISTS: &str = include_str!("commands/lists.txt");
const SETS: &str = include_str!("commands/sets.txt");
const HASHES: &str = include_str!("commands/hashes.txt");
const SORTED_SETS: &str = include_str!("commands/sorted-sets.txt");
const STREAMS: &str = include_str!("commands/streams.txt");

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

fn run(oracles: &[Kind], grammar: &Grammar) {
    let seed = setting("DIFFERENTIAL_SEED", 1);
    let mut rng = Rng::with_seed(seed);
    for resp3 in [false, true] {
        let mut arena = Arena::new(oracles, resp3);
        for _ in 0..setting("DIFFERENTIAL_ROUNDS", 2) {
            (0..STEPS_PER_ROUND).for_each(|_| arena.play(&step(grammar, &mut rng)));
            arena.finish_round();
        }
    }
}

/// One command, or a transaction.
fn step(grammar: &Grammar, rng: &mut Rng) -> Vec<Command> {
    let first = command(grammar, rng);
    let name = compare::name(&first);
    // Inside a transaction nothing waits.
    let may_block = ["BL", "BR", "BZ", "XREAD"].iter().any(|prefix| name.starts_with(prefix));
    if needs_settling(&first) || (!may_block && rng.u8(..10) > 0) {
        return vec![first];
    }
    let mut commands = Vec::new();
    let watched = command(grammar, rng);
    if rng.u8(..4) == 0 && watched.len() > 1 {
        commands.push(vec![b"WATCH".to_vec(), watched[1].clone()]);
        commands.extend(rng.bool().then(|| vec![b"DEL".to_vec(), watched[1].clone()]));
    }
    commands.extend([words("MULTI"), first]);
    commands.extend((0..rng.usize(..4)).map(|_| command(grammar, rng)).filter(|command| !needs_settling(command)));
    commands.push(words(if rng.u8(..10) == 0 { "DISCARD" } else { "EXEC" }));
    commands
}

fn command(grammar: &Grammar, rng: &mut Rng) -> Command {
    let mut command = grammar.command(rng);
    // A wrong score would leave ranges of members undefined.
    if rng.u8(..6) == 0 && !command.starts_with(&words("ZADD words")) {
        grammar.spoil(&mut command, rng);
    }
    command
}

macro_rules! families {
    ($($name:ident: $($file:expr),+;)+) => {
        $(#[test]
        fn $name() {
            run(&[Kind::Redis7, Kind::Redis8], &Grammar::new(&[$($file),+]));
        })+
    };
}

families! {
    strings: STRINGS;
    keys: KEYS;
    bitmaps: BITMAPS;
    hyperloglogs: HYPERLOGLOGS;
    lists: LISTS;
    sets: SETS;
    hashes: HASHES;
    sorted_sets: SORTED_SETS;
    lexical_ranges: include_str!("commands/lexical-ranges.txt");
    sorting: include_str!("commands/sorting.txt");
    places: include_str!("commands/places.txt");
    streams: STREAMS;
    families_together: STRINGS, KEYS, BITMAPS, LISTS, SETS, HASHES, SORTED_SETS, STREAMS;
}

#[test]
fn later_commands() {
    run(&[Kind::Redis8], &Grammar::new(&[include_str!("commands/later.txt")]));
}

/// Valkey words its errors differently, so these commands are all well formed.
#[test]
fn valkey_commands() {
    run(&[Kind::Valkey9], &Grammar::new(&[include_str!("commands/valkey.txt")]).flawless());
}
