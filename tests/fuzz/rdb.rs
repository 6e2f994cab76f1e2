//! Snapshots, `RESTORE` payloads and the packed encodings inside both.

use std::io::{BufRead, BufReader};

use crc_fast::{CrcAlgorithm, checksum};

use super::{Check, owned};
use crate::commands::row::Run;
use crate::commands::{Call, Context, TABLE};
use crate::rdb::{Dialect, Reader, Record, Writer, payload};
use crate::resp::Reply;
use crate::store::stream::BlockLimits;
use crate::store::{Keyspace, Value, ValueRef};

pub const CHECKS: &[Check] = &[
    Check { run: file, seeds: files },
    Check { run: value, seeds: values },
    Check { run: packed, seeds: || owned(PACKED) },
    Check { run: functions, seeds: || owned(&[b"\xf5\x03one\xf5\xc0\x02"]) },
];

/// For each type, commands that make a value of it, and then commands that read and change all parts of any such value.
const USES: [(&str, &str, &str); 6] = [
    ("string", "PFADD k a b c", "PFCOUNT k; PFADD k d; PFMERGE k k; INCRBYFLOAT k 1; APPEND k x"),
    ("list", "RPUSH k a 1 bb", "LRANGE k 0 -1; LINSERT k BEFORE a z; LREM k 0 1; SORT k; LMOVE k k LEFT RIGHT"),
    ("set", "SADD k a 1 bb", "SMEMBERS k; SSCAN k 0; SADD k z; SREM k 1; SPOP k 2"),
    ("zset", "ZADD k 1 a 1.5 b inf c", "ZRANGE k 0 -1; ZRANK k a; ZINCRBY k 1 b; GEOPOS k a; GEOHASH k a; ZPOPMAX k 2"),
    (
        "hash",
        "HSET k a 1 b 2 c 3; HPEXPIRE k 500 FIELDS 1 b",
        "HPTTL k FIELDS 2 a b; HTTL k FIELDS 2 a b; HEXPIRETIME k FIELDS 2 a b; HGETALL k; HLEN k; HRANDFIELD k -2; \
         HINCRBY k a 1; HPEXPIRE k 9 GT FIELDS 1 b; HDEL k c",
    ),
    (
        "stream",
        "XADD k 1-1 f 1; XADD k 2-1 f 2; XADD k 3-0 x y z w; XADD k 4-0 f 4; XGROUP CREATE k g 0; \
         XREADGROUP GROUP g c COUNT 2 STREAMS k >; XDEL k 2-1",
        "XINFO STREAM k FULL; XINFO GROUPS k; XINFO CONSUMERS k g; XREVRANGE k + -; XPENDING k g; \
         XPENDING k g IDLE 1 - + 9; XREADGROUP GROUP g c STREAMS k 0; XADD k * f v; XREADGROUP GROUP g c STREAMS k >; \
         XCLAIM k g d 1 1-1; XAUTOCLAIM k g e 0 0; XACK k g 1-1; XDEL k 3-0; XTRIM k MAXLEN 1; XINFO GROUPS k; \
         XGROUP DELCONSUMER k g e",
    ),
];

/// A type's tag and the elements of its packed form.
const PACKED: &[&[u8]] = &[
    b"\x09\x01a\x01\x00b\xfe\x01\0\0\0c\x01\x02d..",
    b"\x0a\0\x01a\x03\xc0\x01\x02\x04\xf2\x02\x40\x01b\xfe\x04\0\0\0\xfe\x05",
    b"\x0b\x01\0\0\x02",
    b"\x0c\0\x01a\x03\x031.5\x05\x01b\x03\xd0\x01\0\0\0",
    b"\x0d\0\x80\0\0\0\x01a\x07\xf0\x01\x02\x03",
    b"\x10\x81a\x02\xc1\x01\x02\xe0\x01b\x03\xf1\x01\x02\x03",
    b"\x11\x81a\x02\x83inf\x04\xf0\x01\0\0\0b\x06\x07\x01",
    b"\x12\x81a\x02\xf4\x01\x02\x03\x04\x05\x06\x07\x08\x09",
    b"\x13\x01\x01\0\x01\x01\x01\x81f\x02\0\x01\x02\x01\0\x01\x01\x01\x81v\x02\x04\x01",
    b"\x14\x81a\x02\x01\x01",
    b"\x19\x81a\x02\x01\x01\0\x01\x81b\x02\x02\x01\xf4\0\0\0\0\0\x02\0\0\x09",
];

/// One key, `k`, and the commands of the data families.
struct Store(Keyspace, Context);

impl Store {
    fn new() -> Store {
        let mut context = Context::default();
        (context.now, context.max_string_len, context.hll_sparse_max_bytes) = (1 << 40, 1 << 20, 3000);
        context.stream_block_limits = BlockLimits { entries: 3, bytes: 0 };
        context.random.seed(1);
        Store(Keyspace::new(1), context)
    }

    fn call(&mut self, args: &[&[u8]]) -> Option<Reply> {
        let command = TABLE.resolve(args).unwrap();
        let (Run::Data(handler), true) = (command.run, command.accepts(args.len())) else { panic!("{args:?}") };
        let mut reply = Reply::default();
        handler(&mut Call::new(args, &mut reply, &mut self.0, &mut self.1, 0)).ok().map(|()| reply)
    }

    fn run(&mut self, commands: &str) {
        for command in commands.split("; ") {
            self.call(&command.split(' ').map(str::as_bytes).collect::<Vec<_>>());
        }
    }

    fn value(&self) -> Option<ValueRef<'_>> {
        self.0[0].find(b"k").map(|found| self.0[0].entry(found).value)
    }
}

fn examples() -> impl Iterator<Item = Store> {
    USES.iter().map(|(_, making, _)| {
        let mut store = Store::new();
        store.run(making);
        store
    })
}

fn files() -> Vec<Vec<u8>> {
    let save = |store: &Store, dialect| {
        let mut writer = Writer::new(Vec::new(), dialect).unwrap();
        writer.aux(b"repl-offset", b"1").unwrap();
        writer.function(b"code").unwrap();
        writer.entry(1, b"k", store.value().unwrap(), Some(5)).unwrap();
        let mut file = writer.finish().unwrap();
        // A checksum of zero is not checked, so mutations of this get past it.
        *file.last_chunk_mut().unwrap() = [0; 8];
        file
    };
    let old = b"REDIS0003\xfb\x01\x01\xf8\x01\xf9\x01\xfd\x02\0\0\0\0\xc1\x07\x01\xc3\x06\x0b\x01ab\xe0\0\x01\xff";
    let saved = examples().flat_map(|store| [Dialect::Redis12, Dialect::Valkey80].map(|it| save(&store, it)));
    saved.chain([old.into()]).collect()
}

/// Checks that a value can be dumped and restored, and describes it. Sets and hashes keep no order of their own.
fn content(value: ValueRef<'_>) -> Vec<Vec<u8>> {
    let dump = payload::encode(value);
    let mut parts: Vec<_> = match payload::decode(&dump).expect("what is dumped can be restored").value() {
        ValueRef::Shared(Value::Set(set)) => set.iter().map(<[u8]>::to_vec).collect(),
        ValueRef::Shared(Value::Hash(hash)) => {
            hash.iter().map(|it| format!("{:?}", (it.name, it.value, it.expires_at)).into()).collect()
        }
        restored => {
            assert_eq!(payload::encode(restored), dump);
            return vec![dump];
        }
    };
    parts.sort();
    parts
}

/// Reads a snapshot, and gives a description of each record and the snapshot written anew.
fn load_and_save(source: impl BufRead, dialect: Dialect) -> Result<(Vec<Vec<u8>>, Vec<u8>), String> {
    let (mut reader, mut records) = (Reader::new(source).map_err(|error| error.to_string())?, Vec::new());
    let mut writer = Writer::new(Vec::new(), dialect).unwrap();
    while let Some(record) = reader.next_record().map_err(|error| error.to_string())? {
        let (description, written) = match record {
            Record::Aux { key, value } => (owned(&[key, value]), writer.aux(key, value)),
            Record::Function(code) => (owned(&[code]), writer.function(code)),
            Record::Entry { db, key, value, expires_at } => {
                records.extend([key.into(), format!("{db} {expires_at:?}").into()]);
                (content(value), writer.entry(db, key, value, expires_at))
            }
        };
        written.unwrap();
        records.extend(description);
    }
    Ok((records, writer.finish().unwrap()))
}

/// Whatever loads does so however it is cut, can be saved in either dialect, and loads again as the same.
fn file(input: &[u8]) -> bool {
    let whole = load_and_save(input, Dialect::Redis12);
    let cut = load_and_save(BufReader::with_capacity(1 + input.len() % 13, input), Dialect::Valkey80);
    assert_eq!(whole.as_ref().map(|(records, _)| records), cut.as_ref().map(|(records, _)| records));
    [whole, cut].into_iter().all(|loaded| {
        let Ok((records, saved)) = loaded else { return false };
        assert_eq!(load_and_save(&saved[..], Dialect::Redis12).unwrap().0, records);
        true
    })
}

fn with_checksum(body_and_version: &[u8]) -> Vec<u8> {
    [body_and_version, &checksum(CrcAlgorithm::Crc64Redis, body_and_version).to_le_bytes()].concat()
}

fn values() -> Vec<Vec<u8>> {
    let dumps = examples().map(|store| payload::encode(store.value().unwrap()));
    dumps.map(|dump| dump[..dump.len() - 8].to_vec()).chain(owned(&[b"\x03\x02\x01a\x031.5\x01b\xfe\x06\0"])).collect()
}

/// A payload without its checksum. Whatever is restored can be used, and still be saved and loaded afterwards.
fn value(input: &[u8]) -> bool {
    let mut store = Store::new();
    if store.call(&[b"RESTORE", b"k", b"0", &with_checksum(input)]).is_none() {
        return false;
    }
    store.value().map(content);
    let kind = store.call(&[b"TYPE", b"k"]).unwrap();
    if let Some((_, _, uses)) = USES.iter().find(|(name, ..)| kind.bytes()[1..].starts_with(name.as_bytes())) {
        store.run(uses);
    }
    store.value().map(content);
    true
}

/// Gives the elements the lengths that must agree around them, which mutation alone would rarely manage.
fn packed(input: &[u8]) -> bool {
    let Some((&tag, elements)) = input.split_first() else { return false };
    let size = |overhead: usize| ((elements.len() + overhead) as u32).to_le_bytes();
    let collection = match tag {
        9 => [&[254], elements, &[255]].concat(),
        11 => [&2u32.to_le_bytes(), &(elements.len() as u32 / 2).to_le_bytes(), elements].concat(),
        10..=14 => [&size(11), &[0, 0, 0, 0, 255, 255][..], elements, &[255]].concat(),
        _ => [&size(7), &[255, 255][..], elements, &[255]].concat(),
    };
    let (before, after): (&[u8], &[u8]) = match tag {
        14 => (&[1], &[]),
        18 => (&[1, 2], &[]),
        19 => (b"\x01\x10\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0", b"\x01\x80\xff\xff\xff\xff\0\0\0\0\0\x01\0"),
        25 => (&[0; 8], &[]),
        _ => (&[], &[]),
    };
    value(&[&[tag], before, &[0x80], &(collection.len() as u32).to_be_bytes(), &collection, after, &[12, 0]].concat())
}

fn functions(input: &[u8]) -> bool {
    let Ok(libraries) = payload::decode_functions(&with_checksum(&[input, &[10, 0]].concat())) else { return false };
    let dump = payload::encode_functions(libraries.iter().map(Vec::as_slice));
    assert_eq!(payload::decode_functions(&dump), Ok(libraries));
    true
}
