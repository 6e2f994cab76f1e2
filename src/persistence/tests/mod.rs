//! The disk log on a simulated disk.

mod crashes;
mod disk;

use std::io::{Read, Write};
use std::sync::Arc;

use self::disk::Disk;
use super::folder::Folder;
use super::record::MAX_PAYLOAD_BYTES;
use super::{Context, DiskLog, Draft, Limits, LoadError, LogFolder, StoredLog};

const SMALL: Limits = Limits { segment_bytes: 1000, reserve_bytes: 400, unwritten_bytes: 1500 };
const BOOT: Option<&str> = Some("this boot");
const OTHER_BOOT: Option<&str> = Some("a later boot");

/// The base's bytes and then the stream's.
fn load(stored: &StoredLog) -> Vec<u8> {
    let mut data = Vec::new();
    stored.snapshot().unwrap().0.chain(stored.stream()).read_to_end(&mut data).unwrap();
    data
}

fn context() -> Context {
    Context { boot_id: BOOT.map(Into::into), intact: true, ..Context::default() }
}

fn started(limits: Limits) -> (Disk, Arc<LogFolder>, DiskLog) {
    let disk = Disk::default();
    let home = LogFolder::new(Arc::new(disk.clone()), limits).unwrap();
    let mut log = home.start(0, context()).unwrap();
    log.offer_base(home.draft().unwrap(), 0, 0).unwrap();
    log.sync_now().unwrap();
    (disk, home, log)
}

fn inspect(disk: &Disk, boot_id: Option<&str>) -> Result<StoredLog, LoadError> {
    let home = LogFolder::new(Arc::new(disk.clone()), SMALL)?;
    home.inspect(home.manifest()?.base.unwrap(), boot_id)
}

fn append(log: &mut DiskLog, batches: u8) -> Vec<u8> {
    let batches: Vec<_> = (0..batches).map(|batch| [batch; 100]).collect();
    batches.iter().for_each(|batch| log.append(None, [&batch[..]]));
    batches.concat()
}

fn segments(disk: &Disk) -> Vec<String> {
    disk.list().unwrap().into_iter().filter(|name| name.ends_with(".log")).collect()
}

#[test]
fn every_flipped_byte_of_a_closed_log_is_reported_or_harmless() {
    let (disk, _, mut log) = started(SMALL);
    let data = append(&mut log, 20);
    log.close().unwrap();
    let mut harmless = 0;
    for name in segments(&disk).into_iter().chain(["manifest".into()]) {
        let size = disk.state().content(&name).len();
        for index in 0..size {
            disk.state().content(&name)[index] ^= 0x10;
            for boot_id in [BOOT, OTHER_BOOT] {
                match inspect(&disk, boot_id) {
                    Err(LoadError::Damaged { path, position, .. }) => {
                        assert_eq!(path.to_str(), Some(name.as_str()));
                        assert!(position <= index as u64 && (name == "manifest" || index as u64 - position < 200));
                    }
                    other => {
                        let stored = other.unwrap();
                        assert_eq!((load(&stored), stored.is_whole()), (data.clone(), false), "{name} {index}");
                        harmless += 1;
                    }
                }
            }
            disk.state().content(&name)[index] ^= 0x10;
        }
    }
    assert!(harmless < 400, "only the closing record may be taken for a torn tail, not {harmless} cases");
}

#[test]
fn a_missing_file_is_damage() {
    for missing in ["manifest", "000002.rdb", "000001-000001.log", "000001-000002.log"] {
        let (disk, _, mut log) = started(SMALL);
        append(&mut log, 20);
        log.close().unwrap();
        disk.remove(missing).unwrap();
        let error = inspect(&disk, OTHER_BOOT).err().unwrap().to_string();
        assert!(error.starts_with(missing) && error.contains("missing"), "{error}");
    }
}

#[test]
fn an_offset_that_cannot_rise_is_damage() {
    let disk = Disk::default();
    let home = LogFolder::new(Arc::new(disk.clone()), SMALL).unwrap();
    let mut log = home.start(u64::MAX, context()).unwrap();
    log.offer_base(home.draft().unwrap(), u64::MAX, 0).unwrap();
    log.sync_now().unwrap();
    assert!(inspect(&disk, BOOT).err().unwrap().to_string().contains("out of range"));
}

#[test]
fn a_newer_format_is_not_mistaken_for_damage() {
    let (disk, ..) = started(SMALL);
    let content = "replistore-manifest 2\nsomething else";
    *disk.state().content("manifest") =
        format!("{content}\n{:08x}\n", crc_fast::crc32_iscsi(content.as_bytes())).into();
    assert!(matches!(inspect(&disk, BOOT), Err(LoadError::TooNew { version: 2, .. })));
}

#[test]
fn a_batch_of_many_records_is_kept_whole_or_not_at_all() {
    let (disk, _, mut log) = started(Limits::default());
    let small = append(&mut log, 1);
    let large: Vec<u8> = (0..2 * MAX_PAYLOAD_BYTES + 5).map(|index| (index % 251) as u8).collect();
    log.append(Some(Context { label: b"new".into(), ..context() }), large.chunks(70_001));
    let data = [small.clone(), large].concat();
    for offset in [0, 99, 100, 101, MAX_PAYLOAD_BYTES + 100, data.len() - 1, data.len()] {
        let mut read = Vec::new();
        log.reader(offset as u64).unwrap().read_to_end(&mut read).unwrap();
        assert!(read == data[offset..], "from {offset}");
    }
    assert!(log.reader(data.len() as u64 + 1).is_none());
    assert_eq!(inspect(&disk, BOOT).unwrap().context().label, b"new");

    disk.state().content("000001-000001.log").pop();
    let stored = inspect(&disk, BOOT).unwrap();
    assert!(load(&stored) == small && stored.context().label.is_empty() && stored.tear().is_some());
}

#[test]
fn a_log_is_whole_after_a_clean_stop_with_always_or_in_the_same_boot() {
    let is_whole = |context: Context, close: bool, boot_id| {
        let (disk, _, mut log) = started(SMALL);
        log.append(Some(context), [&b"bytes"[..]]);
        if close {
            log.close().unwrap();
        }
        inspect(&disk, boot_id).unwrap().is_whole()
    };
    assert!(is_whole(context(), true, OTHER_BOOT));
    assert!(is_whole(Context { syncs_always: true, ..context() }, false, OTHER_BOOT));
    assert!(is_whole(context(), false, BOOT));
    assert!(!is_whole(context(), false, OTHER_BOOT));
    assert!(!is_whole(Context { boot_id: None, ..context() }, false, None));
    assert!(!is_whole(Context { intact: false, ..context() }, true, BOOT));
}

#[test]
fn a_restart_does_not_trust_what_a_failed_sync_left_in_the_cache() {
    let (disk, _, mut log) = started(SMALL);
    let data = append(&mut log, 3);
    disk.state().fails_next_sync = true;
    log.sync_now().unwrap_err();
    let log = inspect(&disk, BOOT).unwrap().resume(context()).unwrap();
    assert_eq!(log.synced_offset(), data.len() as u64);
    disk.state().cut_power(&mut fastrand::Rng::with_seed(1));
    assert_eq!(load(&inspect(&disk, OTHER_BOOT).unwrap()), data);
}

#[test]
fn a_full_disk_is_noticed_while_executed_writes_still_fit() {
    let (disk, _, mut log) = started(SMALL);
    disk.state().is_full = true;
    let mut data = Vec::new();
    while log.trouble().is_none() {
        data.extend(append(&mut log, 1));
    }
    assert_eq!(log.safe_offset(), data.len() as u64);

    let safe = log.safe_offset();
    log.append(None, [&[7; 500][..]]);
    log.retry();
    assert_eq!((log.safe_offset(), log.trouble().is_some()), (safe, true));
    disk.state().is_full = false;
    log.retry();
    assert_eq!((log.safe_offset(), log.trouble()), (safe + 500, None));
    assert_eq!(load(&inspect(&disk, BOOT).unwrap()), [data, vec![7; 500]].concat());
}

#[test]
fn compaction_keeps_what_a_replica_needs_until_it_has_caught_up() {
    let (disk, home, mut log) = started(SMALL);
    let data = append(&mut log, 40);
    log.rotate();
    let draft = home.draft().unwrap();
    draft.writer().write_all(&data).unwrap();
    log.offer_base(draft, data.len() as u64, 0).unwrap();
    log.sync_now().unwrap();

    log.sweep(Some(2000)).unwrap().run().unwrap();
    assert!(log.holds(2000) && !log.holds(0));
    let mut reader = log.reader(2000).unwrap();
    log.sweep(None).unwrap().run().unwrap();
    assert_eq!((disk.list().unwrap().len(), log.holds(2000)), (3, false));
    let mut read = Vec::new();
    reader.read_to_end(&mut read).unwrap();
    assert_eq!(read, data[2000..]);
    assert_eq!(load(&inspect(&disk, BOOT).unwrap()), data);
}

#[test]
fn a_published_file_is_old_or_new_whenever_the_power_is_cut() {
    for seed in 0..300 {
        let (disk, mut luck) = (Disk::default(), fastrand::Rng::with_seed(seed));
        let publish = |content: &[u8]| {
            let draft = Draft::new(Arc::new(disk.clone()))?;
            draft.writer().write_all(content)?;
            draft.publish("dump.rdb")
        };
        publish(&[1; 300]).unwrap();
        disk.state().steps_left = Some(luck.u32(1..10));
        let is_published = publish(&[2; 300]).is_ok();
        disk.state().cut_power(&mut luck);
        let content = disk.state().content("dump.rdb").clone();
        assert!(content == [2; 300] || (!is_published && content == [1; 300]), "seed {seed}");
    }
}
