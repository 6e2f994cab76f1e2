//! Seeded random writes over every type.
//!
//! Every server is sent every command: one that it does not know fails and changes nothing.

use fastrand::Rng;

use crate::support::{Client, Kind, Reply};

/// Lines are sent one after another; a word in braces is drawn afresh for each template, and kept across its lines.
const WRITES: &[&str] = &[
    "SELECT {db}",
    "SET {string} {value}",
    "SET {string} {count} PX {ttl}",
    "SET {string} {value} NX GET EX 100000",
    "SET {string} {value} XX KEEPTTL",
    "SET {string} {value} IFEQ {count}",
    "DELIFEQ {string} {count}",
    "MSETEX 2 {string} {count} {string2} {value} PX {ttl}",
    "MSET {string} {count} {string2} {value}",
    "PSETEX {string} {ttl} {value}",
    "GETEX {string} PX {ttl}",
    "GETEX {string} PERSIST",
    "GETSET {string} {count}",
    "GETDEL {string}",
    "APPEND {string} {value}",
    "SETRANGE {string} {count} {value}",
    "INCRBY {string} {index}",
    "INCRBYFLOAT {string} {score}",
    "SETBIT {string} {offset} 1",
    "BITFIELD {string} OVERFLOW SAT INCRBY i5 {offset} {index} SET u9 #{count} {offset}",
    "BITOP {operator} {string} {string2} {string3}",
    "BITOP NOT {string} {string2}",
    "PFADD {sketch} {members}",
    "PFCOUNT {sketch}",
    "PFMERGE {sketch} {sketch2}",
    "RPUSH {list} {members}",
    "LPUSH {list} {value}",
    "LPOP {list} {count}",
    "LINSERT {list} BEFORE {member} {value}",
    "LSET {list} {index} {value}",
    "LREM {list} {index} {member}",
    "LTRIM {list} {count} -2",
    "LMPOP 2 {list} {list2} RIGHT COUNT 3",
    "MULTI\nBLMOVE {list} {list2} LEFT RIGHT 0\nBRPOP {list2} {list} 0\nEXEC",
    "SORT {list} ALPHA LIMIT 0 50 STORE {list2}",
    "SADD {set} {members}",
    "SADD {set} {offset} {index}",
    "SREM {set} {member}",
    "SPOP {set}",
    "SPOP {set} {count}",
    "SMOVE {set} {set2} {member}",
    "SUNIONSTORE {set} {set2} {set3}",
    "SDIFFSTORE {set} {set2} {set3}",
    "HSET {hash} {pairs}",
    "HSETNX {hash} {member} {count}",
    "HINCRBY {hash} {member} {index}",
    "HINCRBYFLOAT {hash} {member} {score}",
    "HDEL {hash} {member}",
    "HGETDEL {hash} FIELDS 2 {member} {member2}",
    "ZADD {zset} {scored}",
    "ZADD {zset} GT CH {score} {member}",
    "ZINCRBY {zset} {score} {member}",
    "ZREMRANGEBYRANK {zset} 0 {count}",
    "ZPOPMAX {zset} {count}",
    "ZMPOP 2 {zset} {zset2} MIN COUNT 2",
    "MULTI\nBZPOPMIN {zset} {zset2} 0\nEXEC",
    "ZUNIONSTORE {zset} 2 {zset2} {set} AGGREGATE MAX",
    "ZRANGESTORE {zset} {zset2} 1 -2",
    "GEOADD {zset} {score} {score2} {member}",
    "XADD {log} MAXLEN ~ 120 * {member} {value}",
    "XADD {stream} {now}-* kind {member} body {value}\nXADD {stream} {now}-* {member} {count}",
    "XADD {stream} {now}-* kind {member} body {count}\nXGROUP CREATE {stream} {group} 0",
    "XADD {stream} MINID ~ {id} LIMIT 200 {now}-* kind {member}",
    // Not ACKED: Redis replicates that with MAXLEN as it is, though its effect depends on where blocks end.
    "XADD {stream} NOMKSTREAM DELREF MAXLEN 12 {now}-* kind {member}",
    "XTRIM {stream} MAXLEN 20",
    "XTRIM {stream} {references} MAXLEN ~ 15",
    "XTRIM {stream} MINID {id} {references}",
    "XDEL {stream} {id} {id2}",
    "XDELEX {stream} {references} IDS 2 {id} {id2}",
    "XACKDEL {stream} {group} {references} IDS 3 {id} {id2} {id3}",
    "XGROUP CREATE {stream} {group} $ MKSTREAM",
    "XGROUP SETID {stream} {group} {id}",
    "XGROUP DELCONSUMER {stream} {group} {consumer}",
    "XACK {stream} {group} {id} {id2}",
    // Redis does not always replicate a consumer that a read or a claim creates, so these create it first.
    "XGROUP CREATECONSUMER {stream} {group} {consumer}\nXREADGROUP GROUP {group} {consumer} COUNT 4 STREAMS {stream} >",
    "XGROUP CREATECONSUMER {stream} {group} {consumer}\nXREADGROUP GROUP {group} {consumer} NOACK STREAMS {stream} >",
    "XGROUP CREATECONSUMER {stream} {group} {consumer}\nXCLAIM {stream} {group} {consumer} 0 {id} {id2} FORCE",
    "XGROUP CREATECONSUMER {stream} {group} {consumer}\nXAUTOCLAIM {stream} {group} {consumer} 0 0 COUNT 3",
    "PEXPIRE {any} {ttl}",
    "EXPIRE {any} 200000 GT",
    "PERSIST {any}",
    "UNLINK {any}",
    "COPY {any} copy:{count} DB {db} REPLACE",
    "RENAME copy:{count} renamed:{count}",
    "MOVE {any} {db}",
    "PUBLISH channel {value}",
    "MULTI\nINCR counter\nSADD {set} {member}\nSELECT {db}\nRPUSH {list} {value}\nEXEC",
    "EVAL redis.call('RPUSH',KEYS[2],redis.call('SPOP',KEYS[1])or(redis.call('TIME')[2])) 2 {set} {list}",
];

const FIELD_EXPIRY_WRITES: &[&str] = &[
    "HPEXPIRE {hash} {lasting} FIELDS 2 {member} {member2}",
    "HEXPIRE {hash} 150000 LT FIELDS 1 {member}",
    "HPERSIST {hash} FIELDS 1 {member}",
    "HSETEX {hash} PX {lasting} FIELDS 2 {member} {count} {member2} {value}",
    "HSETEX {hash} FNX KEEPTTL FIELDS 1 {member} {count}",
    "HGETEX {hash} PX {lasting} FIELDS 1 {member}",
];

const BRIEF_FIELD_WRITES: &[&str] =
    &["HPEXPIRE {hash} {ttl} FIELDS 1 {member}", "HSETEX {hash} PX {ttl} FIELDS 1 {member} {value}"];

pub struct Workload {
    random: Rng,
    templates: Vec<&'static str>,
    /// The milliseconds of stream IDs, so that later commands can name entries that exist.
    stream_clock: u64,
}

impl Workload {
    /// Writes that servers of all these kinds can replicate.
    pub fn new(seed: u64, kinds: &[Kind]) -> Workload {
        let mut templates = WRITES.to_vec();
        if !kinds.contains(&Kind::Redis7) {
            templates.extend(FIELD_EXPIRY_WRITES);
            // Where fields expire while they are being written, even two Redis 8.2 servers drift apart.
            if !kinds.contains(&Kind::Redis8) {
                templates.extend(BRIEF_FIELD_WRITES);
            }
        }
        Workload { random: Rng::with_seed(seed), templates, stream_clock: 1 }
    }

    /// Sends `count` random writes and one restore of a dumped key.
    pub fn run(&mut self, client: &mut Client, count: usize) {
        let script: Vec<String> = (0..count).map(|_| self.next_write()).collect();
        let replies = client.pipeline(script.iter().flat_map(|lines| lines.lines()));
        let failures: Vec<_> = replies.iter().filter(|reply| reply.is_error()).collect();
        assert!(failures.len() * 2 < replies.len(), "most writes failed: {failures:?}");
        if let Reply::Bulk(payload) = client.ok(&format!("DUMP {}", self.word("any"))) {
            assert_eq!(client.call(&[&b"RESTORE"[..], b"restored", b"300000000", &payload, b"REPLACE"]), "OK");
        }
    }

    fn next_write(&mut self) -> String {
        let mut text = self.templates[self.random.usize(..self.templates.len())].to_string();
        while let Some((_, rest)) = text.split_once('{') {
            let (name, _) = rest.split_once('}').expect("a closing brace");
            let word = self.word(name.trim_end_matches(char::is_numeric));
            text = text.replace(&format!("{{{name}}}"), &word);
        }
        text
    }

    fn word(&mut self, name: &str) -> String {
        match name {
            "string" | "list" | "set" | "hash" | "zset" => format!("{name}:{}", self.random.u8(..5)),
            "sketch" | "stream" | "log" | "group" | "consumer" => format!("{name}:{}", self.random.u8(..2)),
            "any" => {
                let kind = self.one_of(&["string", "sketch", "list", "set", "hash", "zset", "stream"]);
                self.word(&kind)
            }
            "db" => self.one_of(&["0", "0", "0", "11"]),
            "operator" => self.one_of(&["AND", "OR", "XOR", "DIFF", "DIFF1", "ANDOR", "ONE"]),
            "references" => self.one_of(&["KEEPREF", "DELREF", "ACKED"]),
            "ttl" => self.one_of(&["1", "15", "100000000", "200000000", "300000000"]),
            "lasting" => self.one_of(&["100000000", "200000000", "300000000"]),
            "count" => self.random.u8(..6).to_string(),
            "index" => self.random.i8(-4..5).to_string(),
            "offset" => self.random.u16(..500).to_string(),
            // Quarters add up exactly, in any order.
            "score" => (f64::from(self.random.i16(-300..300)) / 4.0).to_string(),
            "member" => format!("m{}", self.random.u8(..12)),
            "value" => {
                let longest = [8, 8, 80, 5_000][self.random.usize(..4)];
                let len = self.random.usize(1..longest);
                self.random.alphanumeric().to_string().repeat(len)
            }
            "members" => self.several(|member, _| member),
            "pairs" => self.several(|member, number| format!("{member} {number}")),
            "scored" => self.several(|member, number| format!("{number} {member}")),
            "now" => {
                self.stream_clock += 1;
                self.stream_clock.to_string()
            }
            "id" => format!("{}-0", self.stream_clock.saturating_sub(self.random.u64(..25))),
            _ => panic!("no such word: {name}"),
        }
    }

    fn one_of(&mut self, words: &[&str]) -> String {
        words[self.random.usize(..words.len())].to_string()
    }

    /// A few members, or now and then enough to outgrow every compact encoding, each as `item` lays it out.
    fn several(&mut self, item: fn(String, String) -> String) -> String {
        let (count, variety) = if self.random.u8(..30) == 0 { (600, 100_000) } else { (3, 12) };
        let items = (0..count).map(|_| item(format!("m{}", self.random.u32(..variety)), self.word("score")));
        items.collect::<Vec<_>>().join(" ")
    }
}
