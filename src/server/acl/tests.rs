use proptest::prelude::*;

use super::rules::Rules;
use super::*;
use crate::commands::TABLE;

const RULES: &[&str] = &[
    "+@all",
    "-@all",
    "+@read",
    "-@read",
    "+@fast",
    "-@slow",
    "+@connection",
    "-@connection",
    "-@admin",
    "+get",
    "-get",
    "+select",
    "-select",
    "+select|0",
    "+config",
    "-config",
    "+config|get",
    "-config|get",
    "~a*",
    "%R~b*",
    "%W~b*",
    "%R~*",
    "%W~*",
    "allkeys",
    "resetkeys",
    "&c*",
    "allchannels",
    "resetchannels",
    "(+set ~b*)",
    "(+publish &d)",
    "(~a) +get)",
    "clearselectors",
    "on",
    "off",
    ">secret",
    "nopass",
    "resetpass",
    "reset",
];

const REQUESTS: &[&str] = &[
    "get a",
    "get b",
    "get z",
    "set a 1",
    "set b 1",
    "select 0",
    "select 1",
    "config get x",
    "config set x y",
    "publish c x",
    "publish d x",
    "ping",
];

fn verdicts(rules: Rules) -> Vec<Result<(), Denial>> {
    let user = User::new(b"someone", rules);
    let verdict = |request: &&str| {
        let arguments: Vec<_> = request.split(' ').map(str::as_bytes).collect();
        user.check(TABLE.resolve(&arguments).unwrap(), &arguments)
    };
    REQUESTS.iter().map(verdict).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_saved_user_loads_with_the_same_rights(words in prop::collection::vec(prop::sample::select(RULES), 0..14)) {
        let apply = |rules: Rules, word| rules.clone().with(&[word], false).unwrap_or(rules);
        let rules = words.into_iter().fold(Rules::new(false), apply);
        let line = rules.words().join(&b' ');
        let loaded = Rules::new(true).with(&line.split(|&byte| byte == b' ').collect::<Vec<_>>(), true).unwrap();
        prop_assert_eq!(&loaded.passwords, &rules.passwords);
        prop_assert_eq!(loaded.flags(), rules.flags());
        prop_assert_eq!(verdicts(loaded), verdicts(rules));
    }
}

#[test]
fn a_rule_that_has_lost_its_effect_is_not_shown() {
    let mut rules = super::command_rules::CommandRules::new(false);
    for (allow, target) in [(true, "@read"), (false, "get"), (true, "config"), (true, "@read")] {
        rules.apply(allow, target.as_bytes()).unwrap();
    }
    assert_eq!(rules.words().join(&b' '), b"-@all +config +@read");
}
