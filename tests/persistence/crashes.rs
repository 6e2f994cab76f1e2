//! `kill -9` at random moments of writing, saving and compaction. Power cuts are simulated in the unit tests.

use std::thread;
use std::time::Duration;

use crate::support::{Client, Reply, Server, encode};
use crate::write_kilobytes;

const WRITERS: usize = 3;
const BALLAST_KEYS: usize = 500;

/// Appends 0, 1, 2, … to a list and counts them in the same transaction, until the server dies.
/// Returns how many were acknowledged.
fn keep_writing(mut client: Client, writer: usize, mut count: i64) -> i64 {
    let (list, counter) = (format!("list{writer}"), format!("count{writer}"));
    for _ in 0..100_000 {
        let push = encode(&["RPUSH", &list, &count.to_string()]);
        let transaction = [encode(&["MULTI"]), push, encode(&["INCR", &counter]), encode(&["EXEC"])].concat();
        let sent = std::io::Write::write_all(client.stream().get_mut(), &transaction);
        match sent.and_then(|()| (0..4).try_fold(Reply::Nil, |_, _| client.try_read())) {
            Ok(reply) => assert_eq!(reply, [count + 1, count + 1]),
            Err(_) => break,
        }
        count += 1;
    }
    count
}

/// How far a writer got, after checking that nothing is missing, doubled or half done.
fn recovered(server: &Server, writer: usize) -> i64 {
    let list = server.run(&format!("LRANGE list{writer} 0 -1"));
    assert!(list.items().iter().enumerate().all(|(index, item)| *item == index.to_string()), "{list}");
    let count = list.items().len() as i64;
    assert_eq!(server.run(&format!("INCRBY count{writer} 0")), count);
    count
}

/// Kills the server again and again under load, with `commands` issued just before, and has `check` compare what
/// was acknowledged with what came back.
fn crash_repeatedly(seed: u64, flags: &[&str], commands: &[&str], check: impl Fn(i64, i64)) -> i64 {
    let mut luck = fastrand::Rng::with_seed(seed);
    let mut server = Server::start(flags);
    write_kilobytes(&server, "ballast", BALLAST_KEYS);
    server.client().ok("SAVE");
    let mut counts = [0; WRITERS];
    for round in 0..15 {
        println!("seed {seed}, round {round}");
        let writers = [0, 1, 2].map(|writer| {
            let (client, count) = (server.client(), counts[writer]);
            thread::spawn(move || keep_writing(client, writer, count))
        });
        for _ in 0..luck.u8(1..6) {
            server.run(luck.choice(commands).unwrap());
            thread::sleep(Duration::from_micros(luck.u64(..30_000)));
        }
        server.restart();
        for (writer, thread) in writers.into_iter().enumerate() {
            let (acknowledged, found) = (thread.join().unwrap(), recovered(&server, writer));
            assert!((counts[writer]..=acknowledged + 1).contains(&found), "{found} after {acknowledged}");
            check(acknowledged, found);
            counts[writer] = found;
        }
        assert_eq!(server.run("KEYS ballast*").items().len(), BALLAST_KEYS);
        let names: Vec<_> = server.dir().read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
        assert!(names.iter().all(|name| name == "dump.rdb" || name == "appendonlydir"), "{names:?}");
    }
    counts.iter().sum()
}

#[test]
fn kills_during_compaction_lose_no_acknowledged_write() {
    for (seed, policy) in [(1, "always"), (2, "everysec"), (3, "no")] {
        let flags = ["--appendonly", "yes", "--appendfsync", policy];
        let commands = ["BGREWRITEAOF", "BGREWRITEAOF", "BGSAVE", "INCR unrelated"];
        let written = crash_repeatedly(seed, &flags, &commands, |acknowledged, found| assert!(found >= acknowledged));
        assert!(written > 0);
    }
}

#[test]
fn kills_during_saving_leave_a_consistent_snapshot() {
    assert!(crash_repeatedly(4, &[], &["BGSAVE", "BGSAVE", "SAVE"], |_, _| ()) > 0);
}
