//! Commands that Redis 7.0 lacks give the replies of the peer that added them, and still reach Redis 7.0 intact.

use fastrand::Rng;

use crate::support::{Kind, Reply, Server, assert_same_data, wait_for_sync};

/// Our primary with a Redis 7.0 replica, and a peer that is sent the same commands.
struct Trio {
    ours: Server,
    old_replica: Server,
    peer: Server,
}

impl Trio {
    fn start(peer: Kind) -> Trio {
        let flags = ["--stream-node-max-entries", "4"];
        let ours = Server::start(&flags);
        let old_replica = Server::of(Kind::Redis7).replica_of(ours.port()).start();
        wait_for_sync(&ours, &old_replica);
        Trio { ours, old_replica, peer: Server::peer(peer, &flags) }
    }

    fn assert_same_replies(&self, lines: &[String]) {
        let (ours, theirs) = (self.ours.client().pipeline(lines), self.peer.client().pipeline(lines));
        for (index, (ours, theirs)) in ours.iter().zip(&theirs).enumerate() {
            assert_eq!(ours, theirs, "after {:#?}", &lines[index.saturating_sub(12)..=index]);
        }
    }

    fn assert_replica_followed(&self) {
        wait_for_sync(&self.ours, &self.old_replica);
        assert_same_data(&self.ours, &self.old_replica);
        assert_eq!(self.old_replica.info("stats").number("unexpected_error_replies"), 0);
    }
}

#[test]
fn stream_commands_that_mind_consumer_groups() {
    let (trio, mut random) = (Trio::start(Kind::Redis8), Rng::with_seed(5));
    for key in 0..30 {
        let mut lines = vec![format!("XGROUP CREATE {key} g0 0 MKSTREAM"), format!("XGROUP CREATE {key} g1 0")];
        for last in 1..60 {
            let [group, len] = [2, 20].map(|end| random.u8(..end));
            let [a, b, c] = [0; 3].map(|_| random.u32(1..=last + 1));
            let references = ["KEEPREF", "DELREF", "ACKED", "ACKED"][random.usize(..4)];
            // Redis 8.2 trims nothing at all when `~` meets DELREF or ACKED.
            let sign = if references == "KEEPREF" && random.bool() { "~" } else { "=" };
            lines.push(format!("XADD {key} {last}-0 field value"));
            lines.push(match random.u8(..12) {
                0 => format!("XDELEX {key} {references} IDS 3 {a} {b} {c}"),
                1 | 2 => format!("XACKDEL {key} g{group} {references} IDS 3 {a} {b} {c}"),
                3 => format!("XTRIM {key} {references} MAXLEN {sign} {len}"),
                4 => format!("XTRIM {key} MINID {sign} {a} {references}"),
                5 => format!("XADD {key} {references} MAXLEN {sign} {len} {last}-1 field value"),
                6 => format!("XREAD STREAMS {key} +"),
                7 | 8 => format!("XACK {key} g{group} {a} {b} {c}"),
                _ => format!("XREADGROUP GROUP g{group} reader COUNT 9 STREAMS {key} >"),
            });
            lines.extend([format!("XRANGE {key} - +"), format!("XPENDING {key} g{group}")]);
        }
        trio.assert_same_replies(&lines);
    }
    trio.assert_replica_followed();
}

#[test]
fn we_follow_a_trim_that_passes_over_a_pending_entry() {
    let primary = Server::peer(Kind::Redis8, &[]);
    let replica = Server::of(Kind::Replistore).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    let mut client = primary.client();
    client.pipeline((1..=5).map(|id| format!("XADD stream {id} field value")));
    client.ok("XGROUP CREATE stream group 0");
    client.ok("XREADGROUP GROUP group reader STREAMS stream >");
    client.ok("XACK stream group 1 3 4");
    assert_eq!(client.run("XTRIM stream MAXLEN 3 ACKED"), 2);
    wait_for_sync(&primary, &replica);
    assert_same_data(&primary, &replica);
}

#[test]
fn bitop_operators() {
    let (trio, mut random, mut lines) = (Trio::start(Kind::Redis8), Rng::with_seed(6), Vec::new());
    for round in 0..300 {
        let text: String = (0..random.usize(1..70)).map(|_| random.alphanumeric()).collect();
        let operator = ["DIFF", "DIFF1", "ANDOR", "ONE"][random.usize(..4)];
        let sources: Vec<_> = (0..random.usize(1..5)).map(|_| format!("source:{}", random.u8(..6))).collect();
        let target = format!("result:{}", round / 2);
        lines.push(format!("SET source:{} {text}", random.u8(..3)));
        lines.extend([format!("BITOP {operator} {target} {}", sources.join(" ")), format!("GET {target}")]);
    }
    trio.assert_same_replies(&lines);
    trio.assert_replica_followed();
}

#[test]
fn payloads_of_newer_servers() {
    for kind in [Kind::Redis8, Kind::Valkey9] {
        let trio = Trio::start(kind);
        trio.peer.client().ok("SADD set a b c");
        let payload = trio.peer.run("DUMP set");
        assert_eq!(trio.ours.client().call(&[b"RESTORE", &b"set"[..], b"900000", payload.bytes()]), "OK");
        trio.assert_replica_followed();
        assert_eq!(trio.old_replica.run("SCARD set"), 3);
    }
}

#[test]
fn a_restored_hash_with_field_expiry_reaches_valkey() {
    let (ours, redis) = (Server::start(&[]), Server::peer(Kind::Redis8, &[]));
    let valkey = Server::of(Kind::Valkey9).replica_of(ours.port()).start();
    wait_for_sync(&ours, &valkey);
    redis.client().pipeline(["HSET hash a 1 b 2", "HPEXPIREAT hash 4102444800000 FIELDS 1 b"]);
    assert_eq!(ours.client().call(&[b"RESTORE", &b"hash"[..], b"0", redis.run("DUMP hash").bytes()]), "OK");
    wait_for_sync(&ours, &valkey);
    assert_same_data(&redis, &valkey);
}

/// Redis replicates neither; a promoted replica would then misreport lag and retry an entry too often.
#[test]
fn lag_and_repeated_deliveries_are_replicated() {
    let trio = Trio::start(Kind::Redis7);
    let mut lines: Vec<_> = (1..=5).map(|id| format!("XADD stream {id} field value")).collect();
    lines.extend(
        ["XGROUP CREATE stream group 0", "XREADGROUP GROUP group reader COUNT 2 STREAMS stream >"].map(String::from),
    );
    lines.extend(["XREADGROUP GROUP group reader STREAMS stream 0", "XINFO GROUPS stream"].map(String::from));
    trio.assert_same_replies(&lines);
    trio.assert_replica_followed();
    assert_eq!(trio.old_replica.run("XINFO GROUPS stream").items()[0].field("lag"), Reply::Integer(3));
    assert_eq!(trio.old_replica.run("XPENDING stream group - + 1").items()[0].items()[3], 2);
}
