//! The disk log, written here from `docs/formats.md`, and Redis's append-only files.

use std::io::Read;
use std::sync::Arc;

use crc_fast::crc32_iscsi;

use super::{Check, Scratch, also_with_extreme_numbers, owned, with_extreme_numbers};
use crate::persistence::redis_aof::{self, AofFile, Found};
use crate::persistence::{Context, Directory, Limits, LoadError, LogFolder, StoredLog};
use crate::resp::{self, Parsed, Parser};

pub const CHECKS: &[Check] = &[
    Check { run: log, seeds: logs },
    Check {
        run: append_only_file,
        seeds: || owned(&["#TS:1\r\n*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n*1\r\n$4\r\nexec\r\n"]),
    },
    Check {
        run: append_only_manifest,
        seeds: || owned(&["# note\nfile h seq 1 type h\nfile \"\\x62\" seq 2 type b\nfile i seq 1 type i\n"]),
    },
];

const SALT: u32 = 7;
const BOOT: Option<&str> = Some("b");

/// The bits of the first byte of a piece. With none of them, it is a sound record of stream bytes that ends a batch.
const CONTEXT: u8 = 1;
const CONTINUES_BATCH: u8 = 2;
const STARTS_SEGMENT: u8 = 4;
const SKIPS_SEGMENT: u8 = 8;
const NO_HEADER: u8 = 16;
const CUT_SHORT: u8 = 32;
const ALL_SYNCED: u8 = 64;

fn logs() -> Vec<Vec<u8>> {
    let manifest = |offset: &str| {
        let base = format!(r#"{{"number":2,"offset":{offset},"size":0,"segment":{{"chain":1,"index":1,"salt":7}}}}"#);
        format!("replistore-manifest 1\n{{\"base\":{base},\"redis_aof_bytes\":0}}")
    };
    let context = |offset: &str, boot: &str| {
        let flags = r#""label":[1],"intact":true,"syncs_always":false,"closed":false"#;
        format!(r#"|%{{"offset":{offset},"replication_id":"a","previous":["b",1],{flags},"boot_id":"{boot}"}}"#)
            .replace('%', &char::from(CONTEXT | STARTS_SEGMENT).to_string())
    };
    also_with_extreme_numbers(&[
        format!("{}{}|\x02ab|\0cd{}|\0ef|\x20torn", manifest("1"), context("0", "b"), context("4", "b")),
        format!("{}{}|\0ab|\x10hole|\0cd", manifest("5"), context("5", "other")),
    ])
}

fn inspect(scratch: &Scratch) -> Result<Option<StoredLog>, LoadError> {
    let home =
        LogFolder::new(Arc::new(Directory::open(&scratch.0)?), Limits { reserve_bytes: 1, ..Limits::default() })?;
    home.manifest()?.base.map(|base| home.inspect(base, BOOT)).transpose()
}

fn stream(stored: &StoredLog) -> Vec<u8> {
    let mut bytes = Vec::new();
    stored.stream().read_to_end(&mut bytes).expect("what the scan passed can be read");
    bytes
}

/// A manifest and then pieces of segments, parted by `|`, all without checksums. A log that passes inspection gives
/// back only what was written, can be continued, and then has no torn tail.
fn log(input: &[u8]) -> bool {
    let (scratch, input) = (Scratch::new(), with_extreme_numbers(input));
    let mut pieces = input.split(|&byte| byte == b'|');
    let manifest = pieces.next().unwrap_or_default();
    scratch.write("manifest", [manifest, format!("\n{:08x}\n", crc32_iscsi(manifest)).as_bytes()].concat());
    scratch.write("000002.rdb", "");

    let (mut segments, mut written) = (Vec::<(u64, Vec<u8>)>::new(), Vec::new());
    for (&bits, payload) in pieces.filter_map(<[u8]>::split_first).take(50) {
        let has = |bit: u8| bits & bit != 0;
        if has(STARTS_SEGMENT) || segments.is_empty() {
            let index = segments.last().map_or(0, |(index, _)| *index) + 1 + u64::from(has(SKIPS_SEGMENT));
            segments.push((index, if has(NO_HEADER) { Vec::new() } else { b"replistore-log 1\n".into() }));
        }
        let (index, segment) = segments.last_mut().unwrap();
        if !has(NO_HEADER) {
            let kinds = [if has(CONTEXT) { 0xf2 } else { 0xf1 }, u8::from(!has(CONTINUES_BATCH))];
            let (length, synced) = ((payload.len() as u32).to_le_bytes(), [if has(ALL_SYNCED) { 255 } else { 0 }; 8]);
            let fields = [&kinds[..], &length, &synced, &crc32_iscsi(payload).to_le_bytes()].concat();
            let place = [&SALT.to_le_bytes()[..], &index.to_le_bytes(), &(segment.len() as u64).to_le_bytes()].concat();
            segment.extend([&fields[..], &crc32_iscsi(&[&place[..], &fields].concat()).to_le_bytes()].concat());
            written.extend(payload.iter().filter(|_| !has(CONTEXT)));
        }
        segment.extend(payload);
        segment.truncate(segment.len().saturating_sub(has(CUT_SHORT).into()));
    }
    for (index, segment) in segments {
        scratch.write(&format!("000001-{index:06}.log"), segment);
    }

    let stored = match inspect(&scratch) {
        Ok(Some(stored)) => stored,
        Err(LoadError::Io(error)) => panic!("damage is taken for a failing disk: {error}"),
        Ok(None) | Err(_) => return false,
    };
    let recovered = stream(&stored);
    assert!(memchr::memmem::find(&written, &recovered).is_some());
    let mut log = stored.resume(Context::default()).unwrap();
    log.append(None, [&b"more"[..]]);
    log.rotate();
    log.close().unwrap();
    let stored = inspect(&scratch).unwrap().unwrap();
    assert_eq!(stream(&stored), [&recovered[..], b"more"].concat());
    assert!(stored.tear().is_none() && stored.context().closed);
    true
}

/// Replay takes each unit for whole requests, and so must never be left waiting for the rest of one.
fn append_only_file(input: &[u8]) -> bool {
    let scratch = Scratch::new();
    let (mut file, mut unit) = (AofFile::open(&scratch.write("a", input)).unwrap(), Vec::new());
    loop {
        match file.read(&mut unit) {
            Ok(Found::Commands) => assert!(file.start() as usize + unit.len() <= input.len()),
            Ok(found) => return found == Found::End,
            Err(error) => {
                assert!(matches!(error, LoadError::Damaged { position, .. } if position <= input.len() as u64));
                return false;
            }
        }
        let mut rest = &unit[..];
        while !rest.is_empty() {
            match Parser::default().parse(rest, resp::Limits::TRUSTED, &mut Vec::new()) {
                Ok(Parsed::Array(length)) => rest = &rest[length..],
                Err(_) => return false,
                other => panic!("{other:?}"),
            }
        }
    }
}

/// A manifest can name only files beside it.
fn append_only_manifest(input: &[u8]) -> bool {
    let scratch = Scratch::new();
    let beside = [scratch.write("a.manifest", input), scratch.write("b", ""), scratch.write("i", "")];
    let Ok(files) = redis_aof::find(&scratch.0, "", "a") else { return false };
    assert!(!files.is_empty() && files.iter().all(|file| beside.contains(file)), "{files:?}");
    true
}
