//! Where Redis is no guide, because it would run out of memory or answer at random.

use std::collections::BTreeMap;

use crate::support::Server;

#[test]
fn a_huge_count_is_refused_or_clamped() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.pipeline(["SADD set a", "HSET hash a 1", "ZADD zset 1 a", "RPUSH list a"]);
    for command in ["SRANDMEMBER set", "HRANDFIELD hash", "ZRANDMEMBER zset"] {
        client.run(&format!("{command} -9000000000000000000")).assert_error("out of range");
        assert_eq!(client.run(&format!("{command} 9000000000000000000")), ["a"]);
    }
    client.call(&["SADD", "wide", &"x".repeat(1 << 20)]);
    client.run("SRANDMEMBER wide -1000000").assert_error("out of range");
    for command in ["SPOP set", "ZPOPMIN zset", "LPOP list"] {
        assert_eq!(client.run(&format!("{command} 9000000000000000000")).items()[0], "a");
    }
}

#[test]
fn random_members_are_distinct_and_evenly_drawn() {
    let server = Server::start(&[]);
    let mut client = server.client();
    let members: Vec<String> = (0..200).map(|number| format!("m{number}")).collect();
    client.ok(&format!("SADD set {}", members.join(" ")));
    // Few members are drawn one by one, and many are picked in a single pass.
    for count in [20, 100] {
        let mut tally = BTreeMap::new();
        for reply in client.pipeline(vec![format!("SRANDMEMBER set {count}"); 20_000 / count]) {
            let mut drawn = reply.sorted().items().to_vec();
            drawn.dedup();
            assert_eq!(drawn.len(), count);
            drawn.into_iter().for_each(|member| *tally.entry(member).or_insert(0) += 1);
        }
        assert_eq!(tally.len(), members.len());
        assert!(tally.values().all(|times| (35..180).contains(times)), "each should be near 100: {tally:?}");
    }
}
