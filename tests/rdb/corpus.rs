//! Files that other servers wrote, from the folder named by `RDB_CORPUS`:
//!
//! ```sh
//! RDB_CORPUS=path/to/files cargo test --test rdb -- --include-ignored
//! ```

use std::fs;

use crate::support::{Kind, Server, assert_same_data};

#[test]
#[ignore = "needs a folder of RDB files in RDB_CORPUS"]
fn every_file_loads_to_the_same_data_as_in_a_real_server() {
    let folder = std::env::var_os("RDB_CORPUS").expect("RDB_CORPUS names a folder of RDB files");
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "rdb"));
    paths.sort();
    assert!(!paths.is_empty(), "RDB_CORPUS holds no .rdb file");
    for path in paths {
        println!("{}", path.display());
        let file = fs::read(path).unwrap();
        let kind = if file.starts_with(b"VALKEY") { Kind::Valkey9 } else { Kind::Redis8 };
        let [ours, theirs] = [Kind::Replistore, kind].map(|kind| Server::of(kind).file("dump.rdb", &file).start());
        compare_and_drop_miscounted_streams(&ours, &theirs);
        assert_same_data(&ours, &theirs);

        ours.client().ok("SAVE");
        let saved = fs::read(ours.dir().join("dump.rdb")).unwrap();
        let reloaded = Server::of(Kind::Redis8).flags(&["--sanitize-dump-payload", "yes"]).file("dump.rdb", saved);
        assert_same_data(&theirs, &reloaded.start());
    }
}

/// Old servers could save a stream with a wrong length. Redis goes on reporting it; Replistore counts the entries.
fn compare_and_drop_miscounted_streams(ours: &Server, theirs: &Server) {
    let (mut ours, mut theirs) = (ours.client(), theirs.client());
    for key in theirs.ok("SCAN 0 TYPE stream COUNT 1000000").items()[1].items() {
        let range = [b"XRANGE", key.bytes(), b"-", b"+"];
        let entries = theirs.call(&range);
        if theirs.call(&[b"XLEN", key.bytes()]) != entries.items().len() as i64 {
            assert_eq!(ours.call(&range), entries);
            assert_eq!(ours.call(&[b"XLEN", key.bytes()]), entries.items().len() as i64);
            assert_eq!(ours.call(&[b"DEL", key.bytes()]), theirs.call(&[b"DEL", key.bytes()]));
        }
    }
}
