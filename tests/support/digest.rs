//! All the data in a server, read through ordinary commands so that any two servers compare.

use std::collections::{BTreeMap, BTreeSet};

use super::{Client, Reply, Server, encode};

/// Every key of every database with its value and expiry time, and every function library.
///
/// Left out is what Redis itself does not replicate faithfully: when consumers were seen and entries delivered,
/// and a group's count of entries read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Digest {
    keys: BTreeMap<(u32, Reply), Entry>,
    libraries: BTreeSet<Reply>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Entry {
    kind: String,
    expires_at: i64,
    value: Reply,
}

#[track_caller]
pub fn assert_same_data(left: &Server, right: &Server) {
    Digest::of(left).assert_same(&Digest::of(right));
}

impl Digest {
    pub fn of(server: &Server) -> Digest {
        Digest::read(server.client())
    }

    /// Reads through a RESP2 connection, which may have logged in.
    pub fn read(mut client: Client) -> Digest {
        let mut keys = BTreeMap::new();
        for name in client.info("keyspace").0.keys() {
            let database: u32 = name.trim_start_matches("db").parse().expect("a database number");
            client.ok(&format!("SELECT {database}"));
            keys.extend(read_database(&mut client).into_iter().map(|(key, entry)| ((database, key), entry)));
        }
        let libraries = match client.run("FUNCTION LIST WITHCODE") {
            reply if is_unknown_command(&reply) => BTreeSet::new(),
            reply => reply.items().iter().map(|library| library.field("library_code")).collect(),
        };
        Digest { keys, libraries }
    }

    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    /// Like `assert_eq!`, but shows only the first keys that differ.
    #[track_caller]
    pub fn assert_same(&self, other: &Digest) {
        let names: BTreeSet<_> = self.keys.keys().chain(other.keys.keys()).collect();
        let differing: Vec<_> = names.into_iter().filter(|name| self.keys.get(name) != other.keys.get(name)).collect();
        let show = |entry: Option<&Entry>| format!("{entry:?}").chars().take(1500).collect::<String>();
        let first: Vec<_> = (differing.iter().take(5))
            .map(|name| {
                format!("{name:?}\n   left: {}\n  right: {}", show(self.keys.get(name)), show(other.keys.get(name)))
            })
            .collect();
        assert!(differing.is_empty(), "{} keys differ, first:\n{}", differing.len(), first.join("\n"));
        assert_eq!(self.libraries, other.libraries, "the function libraries differ");
    }
}

fn is_unknown_command(reply: &Reply) -> bool {
    matches!(reply, Reply::Error(message) if message.starts_with("ERR unknown command"))
}

/// `line` with `key` in place of its word `KEY`.
fn about(line: &str, key: &Reply) -> Vec<u8> {
    encode(&line.split(' ').map(|word| if word == "KEY" { key.bytes() } else { word.as_bytes() }).collect::<Vec<_>>())
}

fn read_database(client: &mut Client) -> Vec<(Reply, Entry)> {
    let keys = client.ok("KEYS *").items().to_vec();
    let kinds = client.pipeline_encoded(keys.iter().map(|key| about("TYPE KEY", key)));
    let values = client.pipeline_encoded(keys.iter().zip(&kinds).map(|(key, kind)| {
        let line = match kind.text().as_str() {
            "string" | "none" => "GET KEY",
            "list" => "LRANGE KEY 0 -1",
            "set" => "SMEMBERS KEY",
            "hash" => "HGETALL KEY",
            "zset" => "ZRANGE KEY 0 -1 WITHSCORES",
            "stream" => "XINFO STREAM KEY FULL COUNT 0",
            other => panic!("{key} has the unknown type {other}"),
        };
        about(line, key)
    }));
    let expiries = client.pipeline_encoded(keys.iter().map(|key| about("PEXPIRETIME KEY", key)));
    let mut entries = Vec::new();
    for (((key, kind), value), expiry) in keys.into_iter().zip(kinds).zip(values).zip(expiries) {
        let (kind, expires_at) = (kind.text(), expiry.integer());
        if expires_at == -2 {
            continue; // It expired while being read.
        }
        assert!(!value.is_error(), "reading {key}: {value}");
        let value = match kind.as_str() {
            "set" => value.sorted(),
            "hash" => hash(client, &key, &value),
            "zset" => Reply::Map(value.pairs().into_iter().map(|(member, text)| (member, score(&text))).collect()),
            "stream" => stream(&value),
            _ => value,
        };
        entries.push((key, Entry { kind, expires_at, value }));
    }
    entries
}

/// Servers print the same number with different digits, and some drop the sign of zero.
fn score(text: &Reply) -> Reply {
    Reply::Double(format!("{:?}", text.text().parse::<f64>().expect("a score") + 0.0))
}

fn hash(client: &mut Client, key: &Reply, value: &Reply) -> Reply {
    let mut pairs = value.pairs();
    pairs.sort();
    let count = pairs.len().to_string();
    let mut command = vec![b"HPEXPIRETIME".as_slice(), key.bytes(), b"FIELDS", count.as_bytes()];
    command.extend(pairs.iter().map(|(field, _)| field.bytes()));
    let expiries = client.call(&command);
    if !pairs.is_empty() && !is_unknown_command(&expiries) {
        for ((_, value), expiry) in pairs.iter_mut().zip(expiries.items()).filter(|(_, expiry)| **expiry != -1) {
            *value = Reply::Array(vec![value.clone(), expiry.clone()]);
        }
    }
    Reply::Map(pairs)
}

fn stream(info: &Reply) -> Reply {
    let each = |list: Reply, keep: &dyn Fn(&Reply) -> Reply| Reply::Array(list.items().iter().map(keep).collect());
    let groups = each(info.field("groups"), &|group| {
        let pending = each(group.field("pending"), &|entry| {
            let [id, consumer, _time, deliveries] = entry.items() else { panic!("a pending entry: {entry}") };
            Reply::Array(vec![id.clone(), consumer.clone(), deliveries.clone()])
        });
        let consumers = each(group.field("consumers"), &|consumer| consumer.field("name"));
        Reply::Array(vec![group.field("name"), group.field("last-delivered-id"), consumers, pending])
    });
    let plain = ["length", "last-generated-id", "max-deleted-entry-id", "entries-added"];
    let mut fields: Vec<_> = plain.iter().map(|name| (Reply::bulk(name), info.field(name))).collect();
    fields.extend([(Reply::bulk("groups"), groups), (Reply::bulk("entries"), info.field("entries"))]);
    Reply::Map(fields)
}
