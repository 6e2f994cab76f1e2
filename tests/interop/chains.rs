//! Random writes, cut links, promotions and `kill -9` end with the same data everywhere.

use crate::chain::Chain;
use crate::support::Kind::{self, Redis7, Redis8, Replistore, Valkey9};

/// Between two of the peer's servers first; after the promotions also as their primary and as the last replica.
fn alternate_with(peer: Kind) {
    let mut chain = Chain::start(&[peer, Replistore, peer], 1);
    chain.cut_link(1);
    chain.kill_replica(1);
    chain.cut_link(2);
    chain.switch_over();
    chain.cut_link(1);
    chain.kill_replica(1);
    chain.switch_over();
    chain.kill_replica(2);
    chain.kill_primary();
    chain.kill_primary();
    chain.kill_primary();
}

#[test]
fn with_redis_7() {
    alternate_with(Redis7);
}

#[test]
fn with_redis_8() {
    alternate_with(Redis8);
}

#[test]
fn with_valkey_9() {
    alternate_with(Valkey9);
}

#[test]
fn with_ourselves() {
    alternate_with(Replistore);
}

/// Valkey cannot load what Redis 8 writes, nor Redis 7.0 what Valkey does; with Replistore between, they can.
#[test]
fn with_every_peer_at_once() {
    let mut chain = Chain::start(&[Replistore, Redis8, Replistore, Valkey9, Replistore, Redis7], 2);
    (1..chain.len()).for_each(|index| chain.cut_link(index));
}
