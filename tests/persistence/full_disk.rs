//! A disk that really fills up: a small tmpfs in a private mount namespace.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::support::{Digest, Kind, Launch, Reply, Server, assert_same_data, eventually, eventually_eq, wait_for_sync};
use crate::{LOGGED, wait_for_disk, write_every_type, write_kilobytes};

/// The namespace lives as long as `holder`, so servers can be restarted in it.
struct SmallDisk {
    holder: Child,
    mount_point: tempfile::TempDir,
}

impl SmallDisk {
    fn new(megabytes: u32) -> SmallDisk {
        let mount_point = tempfile::tempdir().unwrap();
        let script = format!("mount -t tmpfs -o size={megabytes}m tmpfs \"$0\" && echo mounted && read -r _");
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", &script]).arg(mount_point.path());
        let mut holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("run unshare");
        let mut answer = String::new();
        BufReader::new(holder.stdout.take().unwrap()).read_line(&mut answer).unwrap();
        assert_eq!(answer, "mounted\n", "this test needs user namespaces, or root");
        SmallDisk { holder, mount_point }
    }

    fn server(&self) -> Launch {
        let target = self.holder.id().to_string();
        Server::of(Kind::Replistore)
            .wrapped_in(&["nsenter", "--target", &target, "--user", "--mount", "--preserve-credentials"])
            .flags(&["--dir", self.mount_point.path().to_str().unwrap()])
    }

    fn ballast(&self) -> PathBuf {
        format!("/proc/{}/root{}/ballast", self.holder.id(), self.mount_point.path().display()).into()
    }

    fn free_bytes(&self) -> u64 {
        let status = rustix::fs::statvfs(self.ballast().parent().unwrap()).unwrap();
        status.f_bavail * status.f_frsize
    }

    fn fill(&self) {
        let mut ballast = fs::File::create(self.ballast()).unwrap();
        while ballast.write_all(&[1; 4096]).is_ok() {}
    }

    fn free(&self) {
        fs::remove_file(self.ballast()).unwrap();
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = self.holder.kill();
        let _ = self.holder.wait();
    }
}

#[test]
fn a_full_disk_refuses_writes_and_loses_nothing() {
    for policy in ["always", "everysec"] {
        let disk = SmallDisk::new(24);
        let mut server = disk.server().flags(&LOGGED).flags(&["--appendfsync", policy]).start();
        write_every_type(&server);
        disk.fill();
        let (mut client, value) = (server.client(), "v".repeat(100_000));
        let (accepted, refusal) = (0..1000)
            .map(|index| (index, client.call(&["RPUSH", "big", &value])))
            .find(|(_, reply)| reply.is_error())
            .expect("the disk fills up");
        refusal.assert_error("MISCONF");
        refusal.assert_error("No space left on device");
        assert_eq!(client.run("LLEN big"), accepted);
        assert_eq!(server.info("persistence").text("aof_last_write_status"), "err");
        let before = Digest::of(&server);

        server.restart();
        Digest::of(&server).assert_same(&before);
        server.run("SET key value").assert_error("MISCONF");
        disk.free();
        eventually_eq(|| server.run("SET key value"), "OK");
        let after = Digest::of(&server);
        server.restart();
        Digest::of(&server).assert_same(&after);
    }
}

#[test]
fn a_write_that_does_not_fit_is_acknowledged_only_once_it_does() {
    let disk = SmallDisk::new(32);
    let mut server = disk.server().flags(&LOGGED).flags(&["--enable-debug-command", "yes"]).start();
    server.client().pipeline(["SET small 1", "DEBUG SET-ACTIVE-EXPIRE 0", "SET brief 1 PX 1"]);
    disk.fill();
    let mut writer = server.client();
    writer.send(&format!("SET large {}", "v".repeat(8 << 20)));
    eventually_eq(|| server.info("persistence").text("aof_last_write_status"), "err");
    assert_eq!(server.run("GET small"), "1");
    // These two add to the stream, yet nobody is told that they are stored.
    assert!(server.run("GET brief").is_nil());
    assert_eq!(server.run("PUBLISH channel message"), 0);
    writer.stream().get_ref().set_nonblocking(true).unwrap();
    assert!(writer.try_read().is_err(), "the write is not on disk");
    writer.stream().get_ref().set_nonblocking(false).unwrap();
    disk.free();
    assert_eq!(writer.read(), "OK");
    server.restart();
    assert_eq!(server.run("STRLEN large"), 8 << 20);
}

#[test]
fn saving_and_compaction_that_do_not_fit_leave_the_old_files() {
    let disk = SmallDisk::new(24);
    let mut server = disk.server().flags(&LOGGED).start();
    server.client().pipeline(["SET key saved", "SAVE"]);
    write_kilobytes(&server, "logged", 6000);
    let logged = Digest::of(&server);
    disk.fill();
    server.run("SAVE").assert_error("No space left on device");
    server.client().ok("BGREWRITEAOF");
    eventually_eq(|| server.info("persistence").text("aof_last_bgrewrite_status"), "err");
    server.restart();
    Digest::of(&server).assert_same(&logged);
    server.kill();
    server.set_flags(&["--dir", disk.mount_point.path().to_str().unwrap()]);
    server.restart();
    assert_eq!(server.run("KEYS *"), ["key"]);
}

#[test]
fn a_replica_with_a_full_disk_keeps_up_but_acknowledges_only_what_it_has_stored() {
    let disk = SmallDisk::new(32);
    let primary = Server::start(&[]);
    let mut replica = disk.server().flags(&LOGGED).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    wait_for_disk(&replica);
    disk.fill();
    // More than the replica will keep in memory for its disk, so it has to start its log afresh.
    let (mut client, value) = (primary.client(), "v".repeat(1 << 20));
    (0..80).for_each(|_| assert_eq!(client.call(&["SET", "key", &value]), "OK"));
    client.ok("SET last 1");
    wait_for_sync(&primary, &replica);
    assert_eq!(client.run("WAIT 1 300"), Reply::Integer(0));
    disk.free();
    eventually("the replica acknowledges", || client.run("WAIT 1 100") == 1);
    replica.kill();
    replica.set_flags(&["--appendonly", "yes", "--dir", disk.mount_point.path().to_str().unwrap()]);
    replica.restart();
    assert_same_data(&primary, &replica);
}

#[test]
fn stopping_does_not_acknowledge_a_write_that_never_fitted() {
    for policy in ["always", "everysec"] {
        let disk = SmallDisk::new(32);
        let mut server = disk.server().flags(&LOGGED).flags(&["--appendfsync", policy]).start();
        server.client().ok("SET small 1");
        disk.fill();
        let mut writer = server.client();
        writer.send(&format!("SET large {}", "v".repeat(8 << 20)));
        eventually_eq(|| server.info("persistence").text("aof_last_write_status"), "err");
        server.stop();
        assert!(writer.try_read().is_err());
        server.restart();
        assert_eq!(server.run("KEYS *"), ["small"]);
    }
}

#[test]
fn compaction_that_keeps_failing_piles_up_no_files() {
    let disk = SmallDisk::new(48);
    let mut server = disk.server().flags(&LOGGED).flags(&["--rdbcompression", "no"]).start();
    wait_for_disk(&server);
    // Little for the log, and too much for a snapshot.
    server.client().ok("SETRANGE large 60000000 x");
    let descriptors = |server: &Server| fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count();
    let (mut client, before) = (server.client(), descriptors(&server));
    for _ in 0..20 {
        client.ok("BGREWRITEAOF");
        wait_for_disk(&server);
    }
    assert_eq!(server.info("persistence").text("aof_last_bgrewrite_status"), "err");
    eventually("few files are open", || descriptors(&server) < before + 10);
    eventually_eq(|| client.run("DEL large"), 1);
    // The last attempt's file is freed in the background.
    eventually("there is room again", || disk.free_bytes() > 32 << 20);
    crate::compact(&server);
    server.restart();
    assert_eq!(server.run("DBSIZE"), 0);
}
