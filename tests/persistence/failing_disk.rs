//! Errors that no ordinary disk gives on demand: `strace` makes the server's system calls fail.

use std::fs;
use std::process::{Child, Command};

use crate::support::{Digest, Kind, Server, eventually, eventually_eq};
use crate::{LOGGED, wait_for_disk, write_every_type};

/// While this lives, every sync of the server fails.
struct FailingSyncs(Child);

impl FailingSyncs {
    fn of(server: &Server) -> FailingSyncs {
        let pid = server.pid().to_string();
        let mut command = Command::new("strace");
        command.args(["-fqq", "-o", "/dev/null", "-e", "inject=fsync,fdatasync:error=EIO", "-p", &pid]);
        let tracer = FailingSyncs(command.spawn().expect("run strace"));
        eventually("strace holds every thread; that may need root", || {
            let mut threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
            threads.all(|thread| {
                fs::read_to_string(thread.path().join("status")).is_ok_and(|status| !status.contains("TracerPid:\t0"))
            })
        });
        // A traced thread is not yet one whose calls are changed.
        eventually("a snapshot cannot be synced", || server.run("SAVE").is_error());
        tracer
    }
}

impl Drop for FailingSyncs {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn a_write_whose_sync_fails_is_acknowledged_only_once_the_log_is_written_anew() {
    let mut server = Server::of(Kind::Replistore).flags(&LOGGED).flags(&["--appendfsync", "always"]).start();
    wait_for_disk(&server);
    let (mut writer, failing) = (server.client(), FailingSyncs::of(&server));
    writer.send("SET key held");
    eventually_eq(|| server.info("persistence").text("aof_last_write_status"), "err");
    server.run("SET key refused").assert_error("MISCONF");
    writer.stream().get_ref().set_nonblocking(true).unwrap();
    assert!(writer.try_read().is_err(), "the write is not on disk");
    writer.stream().get_ref().set_nonblocking(false).unwrap();

    drop(failing);
    assert_eq!(writer.read(), "OK");
    server.restart();
    assert_eq!(server.run("GET key"), "held");
}

#[test]
fn a_server_whose_last_sync_fails_does_not_stop() {
    let mut server = Server::of(Kind::Replistore).flags(&LOGGED).flags(&["--appendfsync", "no"]).start();
    wait_for_disk(&server);
    write_every_type(&server);
    let (before, failing) = (Digest::of(&server), FailingSyncs::of(&server));
    server.run("SHUTDOWN NOSAVE").assert_error("Errors trying to SHUTDOWN");

    drop(failing);
    server.stop();
    server.restart();
    Digest::of(&server).assert_same(&before);
}

#[test]
fn a_log_that_cannot_be_written_for_want_of_room_is_still_served() {
    for error in ["ENOSPC", "EDQUOT"] {
        let mut first = Server::of(Kind::Replistore).flags(&LOGGED).flags(&["--appendfsync", "no"]).start();
        wait_for_disk(&first);
        write_every_type(&first);
        let before = Digest::of(&first);
        first.kill();

        let fault = format!("inject=pwrite64:error={error}");
        let second = Server::of(Kind::Replistore)
            .wrapped_in(&["strace", "-Dfqq", "-o", "/dev/null", "-e", &fault])
            .flags(&LOGGED)
            .flags(&["--dir", first.dir().to_str().unwrap()])
            .start();
        Digest::of(&second).assert_same(&before);
        eventually_eq(|| second.info("persistence").text("aof_last_write_status"), "err");
    }
}
