use std::io::{BufReader, Read};
use std::sync::Arc;

use super::format::{opcode, tag};
use super::payload::{self, PayloadError};
use super::*;
use crate::store::hash::Hash;
use crate::store::list::{End, List};
use crate::store::set::Set;
use crate::store::sorted_set::SortedSet;
use crate::store::stream::{BlockLimits, Delivery, Group, Stream, StreamId};
use crate::store::{Value, ValueRef};

/// One value of each collection type, with `len` elements.
fn collections(len: u64) -> Vec<Value> {
    let (mut list, mut set, mut sorted_set) = (List::default(), Set::default(), SortedSet::default());
    let (mut hash, mut stream) = (Hash::default(), Stream::default());
    let mut group = Group::new(StreamId { ms: 9, seq: 1 }, None);
    group.touch_consumer(b"reader", 5);
    for number in 1..=len {
        let (text, id) = (number.to_string(), StreamId { ms: number << 31, seq: 9_000 % number });
        list.push(End::Right, text.as_bytes());
        set.insert(text.as_bytes());
        sorted_set.insert(text.as_bytes(), 1.0 / number as f64);
        hash.insert(text.as_bytes(), b"value", None);
        let name = if number % 3 == 0 { "other" } else { "name" };
        stream.append(id, &[name, &text.repeat(number as usize * 8)], BlockLimits { entries: 7, bytes: 0 });
        group.assign(id, b"reader", Delivery { at_ms: 7, count: number });
    }
    stream.delete(stream.first_id());
    stream.add_group(b"group", group);
    let (list, set, sorted_set) = (Arc::new(list), Arc::new(set), Arc::new(sorted_set));
    vec![
        Value::List(list),
        Value::Set(set),
        Value::SortedSet(sorted_set),
        Value::Hash(hash.into()),
        Value::Stream(stream.into()),
    ]
}

fn expiring_hash() -> Value {
    let mut hash = Hash::default();
    for (name, expires_at) in [(b"a", Some(2_000)), (b"b", None), (b"c", Some(1_000))] {
        hash.insert(name, b"value", expires_at);
    }
    Value::Hash(Arc::new(hash))
}

fn snapshot(values: &[Value], dialect: Dialect) -> Vec<u8> {
    let mut writer = Writer::new(Vec::new(), dialect).unwrap();
    writer.aux(b"repl-offset", b"17").unwrap();
    writer.function(b"#!lua name=library").unwrap();
    writer.entry(3, b"string", ValueRef::String(b"text"), Some(1_234)).unwrap();
    for (index, value) in values.iter().enumerate() {
        writer.entry(index % 2, &[index as u8], ValueRef::Shared(value), None).unwrap();
    }
    writer.finish().unwrap()
}

/// Reads a snapshot and writes it again.
fn copy(source: impl std::io::BufRead, dialect: Dialect) -> Result<Vec<u8>, Error> {
    let (mut reader, mut writer) = (Reader::new(source)?, Writer::new(Vec::new(), dialect).unwrap());
    while let Some(record) = reader.next_record()? {
        match record {
            Record::Aux { key, value } => writer.aux(key, value),
            Record::Function(code) => writer.function(code),
            Record::Entry { db, key, value, expires_at } => writer.entry(db, key, value, expires_at),
        }
        .unwrap();
    }
    Ok(writer.finish().unwrap())
}

fn failure(file: &[u8]) -> String {
    copy(file, Dialect::Redis12).unwrap_err().to_string()
}

#[test]
fn a_snapshot_survives_any_buffer_size_and_leaves_what_follows_unread() {
    let file = snapshot(&collections(300), Dialect::Redis10);
    for capacity in [1, 7, 4096, 1 << 22] {
        let mut source = BufReader::with_capacity(capacity, file.chain(&b"*1\r\n"[..]));
        assert!(copy(&mut source, Dialect::Redis10).unwrap() == file, "with a buffer of {capacity}");
        assert_eq!(std::io::read_to_string(source).unwrap(), "*1\r\n");
    }
    let followed = [&file[..], b"more"].concat();
    let mut rest = &followed[..];
    copy(&mut rest, Dialect::Redis10).unwrap();
    assert_eq!(rest, b"more");
}

#[test]
fn field_expiry_crosses_dialects_or_is_refused() {
    let values = [expiring_hash()];
    let (redis, valkey) = (snapshot(&values, Dialect::Redis12), snapshot(&values, Dialect::Valkey80));
    assert_eq!(copy(&redis[..], Dialect::Valkey80).unwrap(), valkey);
    assert_eq!(copy(&valkey[..], Dialect::Redis12).unwrap(), redis);
    let mut writer = Writer::new(Vec::new(), Dialect::Redis10).unwrap();
    let refusal = writer.entry(2, b"session", ValueRef::Shared(&values[0]), None).unwrap_err();
    assert!(refusal.to_string().starts_with("the hash \"session\" in database 2 has fields that expire"));
}

#[test]
fn extreme_field_expiry_times_are_moved_into_range() {
    let file = |times: [i64; 2]| {
        let [first, second] = times.map(i64::to_le_bytes);
        [&b"VALKEY080\x16\x01k\x02\x01a\x00"[..], &first, b"\x01b\x00", &second, b"\xff", &[0; 8]].concat()
    };
    let saved = |times| copy(&file(times)[..], Dialect::Redis12).unwrap();
    assert_eq!(saved([i64::MIN, i64::MAX]), saved([1, (1 << 48) - 1]));
}

#[test]
fn every_truncation_is_reported_where_it_is() {
    let file = snapshot(&collections(4), Dialect::Redis10);
    for len in 9..file.len() {
        assert_eq!(failure(&file[..len]), format!("the RDB data is truncated (at byte {len})"));
    }
}

#[test]
fn every_changed_byte_is_noticed() {
    let mut values = collections(4);
    values.push(expiring_hash());
    let file = snapshot(&values, Dialect::Redis12);
    for (index, mask) in (9..file.len()).flat_map(|index| [1, 0x40, 0x80, 0xff].map(|mask| (index, mask))) {
        let mut damaged = file.clone();
        damaged[index] ^= mask;
        assert!(copy(&damaged[..], Dialect::Redis12).is_err(), "byte {index} ^ {mask}");
    }
}

#[test]
fn refusals_name_their_cause() {
    assert!(failure(b"*2\r\n$6\r\nSELECT").starts_with("not RDB data"));
    assert!(failure(b"REDIS0013\xff").starts_with("unsupported RDB version REDIS0013"));
    assert!(failure(b"VALKEY081\xff").starts_with("unsupported RDB version VALKEY081"));
    assert!(failure(b"VALKEY080\x18").starts_with("unknown RDB record type 24"));
    assert!(failure(b"REDIS0010\xff12345678").starts_with("wrong RDB checksum"));
    for start in [&[tag::MODULE, 1, b'k'][..], &[opcode::MODULE_AUX]] {
        let file = [b"REDIS0010", start, b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03"].concat();
        assert!(failure(&file).contains("module type \"ReJSON-RL\""), "{}", failure(&file));
    }
}

#[test]
fn lengths_that_lie_are_errors() {
    let huge = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    for tag in (0..=tag::EXPIRING_HASH_LISTPACK).filter(|tag| !(6..=8).contains(tag)) {
        let earliest_expiry = vec![0; if tag >= tag::EXPIRING_HASH { 8 } else { 0 }];
        let message = failure(&[&b"REDIS0012"[..], &[tag, 1, b'k'], &earliest_expiry, huge].concat());
        assert!(message.contains("truncated") || message.contains("4 GiB"), "type {tag}: {message}");
    }
    assert!(failure(b"REDIS0010\x00\x01k\xc3\x02\x80\x7f\xff\xff\xff\x00a").contains("does not expand"));
}

#[test]
fn old_forms_are_understood() {
    let seconds_and_overlapping_lzf = b"\xfd\x02\x00\x00\x00\x00\xc0\x07\xc3\x06\x0b\x01ab\xe0\x00\x01";
    let file = [&b"REDIS0003\x01\x05empty\x00"[..], seconds_and_overlapping_lzf, b"\xff"].concat();
    let mut reader = Reader::new(&file[..]).unwrap();
    assert!(matches!(
        reader.next_record().unwrap(),
        Some(Record::Entry { db: 0, key: b"7", value: ValueRef::String(b"abababababa"), expires_at: Some(2_000) })
    ));
    assert!(reader.next_record().unwrap().is_none());
}

#[test]
fn payloads_round_trip_and_are_checked() {
    for (value, is_portable) in collections(20).into_iter().map(|value| (value, true)).chain([(expiring_hash(), false)])
    {
        let mut dumped = payload::encode(ValueRef::Shared(&value));
        let restored = payload::decode(&dumped).unwrap();
        assert_eq!((payload::encode(restored.value()), restored.is_portable), (dumped.clone(), is_portable));
        dumped[1] ^= 1;
        assert_eq!(payload::decode(&dumped).err(), Some(PayloadError::VersionOrChecksum));
    }
    let functions = payload::encode_functions([&b"one"[..], b"two"]);
    assert_eq!(payload::decode_functions(&functions).unwrap(), [b"one", b"two"]);
    assert_eq!(payload::decode(&functions).err(), Some(PayloadError::BadData));
    assert_eq!(payload::decode_functions(&payload::encode(ValueRef::String(b""))), Err(PayloadError::NotFunction));
}

#[test]
fn a_string_may_be_as_long_as_a_client_can_make_it() {
    let file = [&b"REDIS0010"[..], &[tag::STRING, 1, b'k', 0x80], &u32::MAX.to_be_bytes()].concat();
    assert!(matches!(Reader::new(&file[..]).unwrap().next_record(), Err(Error { cause: Cause::Truncated, .. })));
}
