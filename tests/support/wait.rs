//! Waiting for conditions, since no test may depend on how fast the machine is.

use std::fmt::Debug;
use std::time::{Duration, Instant};

use super::Server;

/// How long anything may take before a test fails. Only failing tests wait this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

fn poll<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + PATIENCE;
    let mut pause = Duration::from_millis(2);
    while Instant::now() < deadline {
        if let Some(found) = probe() {
            return Some(found);
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(50));
    }
    None
}

/// Waits until `probe` finds something.
#[track_caller]
pub fn eventually_some<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    let Some(found) = poll(probe) else { panic!("gave up waiting until {what}") };
    found
}

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    eventually_some(what, || condition().then_some(()));
}

/// Waits until `probe` gives `expected`; a failure shows what it gave last.
#[track_caller]
pub fn eventually_eq<T: PartialEq<E> + Debug, E: Debug>(mut probe: impl FnMut() -> T, expected: E) {
    if poll(|| (probe() == expected).then_some(())).is_none() {
        assert_eq!(probe(), expected, "gave up waiting");
    }
}

/// Waits until `replica` is linked and has applied all that `primary` has written, in the same history.
#[track_caller]
pub fn wait_for_sync(primary: &Server, replica: &Server) {
    let (mut primary, mut replica) = (primary.client(), replica.client());
    let mut last = None;
    let synced = poll(|| {
        let (ahead, behind) = (primary.info("replication"), replica.info("replication"));
        let synced = behind.get("master_link_status") == Some("up")
            && behind.text("master_replid") == ahead.text("master_replid")
            && behind.number("slave_repl_offset") >= ahead.number("master_repl_offset");
        last = Some((ahead, behind));
        synced.then_some(())
    });
    assert!(synced.is_some(), "the replica did not catch up; primary and replica: {last:#?}");
}
