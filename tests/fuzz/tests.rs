//! Keeps the targets working: each runs its seeds and some blind mutations of them.

use super::Target;

const MUTANTS: usize = 500;

fn exercise(name: &str) {
    let (target, mut random) = (Target::named(name), fastrand::Rng::with_seed(1));
    let seeds: Vec<_> = target.seeds().collect();
    for seed in &seeds {
        assert!(target.run(seed), "a seed is refused: {}", seed.escape_ascii());
    }
    let mut refused = 0;
    for _ in 0..MUTANTS {
        let mut input = random.choice(&seeds).unwrap().clone();
        let at = random.usize(..input.len());
        match random.u8(..5) {
            4 if input.get(1) == Some(&b'!') => (input[2], input[3]) = (random.u8(..60), random.u8(..)),
            0 => input.truncate(at),
            1 => input.insert(at, random.u8(..)),
            2 => input[at] ^= 1 << random.u8(..8),
            _ => drop(input.splice(at..at, random.choice(&seeds).unwrap()[1..].iter().copied())),
        }
        refused += usize::from(!target.run(&input));
    }
    assert!((1..MUTANTS).contains(&refused), "{refused} of {MUTANTS} were refused");
}

macro_rules! exercise {
    ($($name:ident),+) => {$(
        #[test]
        fn $name() {
            exercise(stringify!($name));
        }
    )+};
}

exercise!(resp, rdb, disk, config, control, lua);
