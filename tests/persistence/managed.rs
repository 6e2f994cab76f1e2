//! A server that is started as a member of a store, with no operator at hand.

use std::fs;

use crate::support::{Kind, Port, Server};
use crate::{LOGGED, flip_middle_byte, log_files, log_folder, wait_for_disk, write_kilobytes};

#[test]
fn a_member_sets_a_damaged_log_aside_and_starts_empty() {
    let secrets = tempfile::tempdir().unwrap();
    ["operator", "replication"].iter().for_each(|name| fs::write(secrets.path().join(name), "a-password").unwrap());
    let ports = ["PRIMARY", "CONTROL", "HTTP"].map(|name| (format!("REPLISTORE_{name}_PORT"), Port::reserve()));

    for extension in ["log", "rdb"] {
        let mut plain = Server::start(&LOGGED);
        (0..20).for_each(|_| write_kilobytes(&plain, "key", 1));
        plain.client().ok("SAVE");
        plain.stop();
        let dir = plain.dir().display().to_string();
        let launch = (Server::of(Kind::Replistore).flags(&LOGGED).flags(&["--dir", &dir]))
            .env("REPLISTORE_STORE_UID", "store")
            .env("REPLISTORE_POD_NAME", "store-0")
            .env("REPLISTORE_POD_UID", "pod")
            .env("REPLISTORE_SECRETS_DIR", secrets.path().to_str().unwrap())
            .env("REPLISTORE_VOLUME_DIR", &dir)
            .env("REPLISTORE_LISTEN_IP", "127.0.0.1");
        let mut member = ports.iter().fold(launch, |it, (name, port)| it.env(name, &port.number().to_string())).start();
        assert!(member.info("keyspace").text("db0").starts_with("keys=1,"));
        member.kill();

        let path = log_files(&plain, extension).pop().unwrap();
        flip_middle_byte(&path);
        let damaged = fs::read(&path).unwrap();
        member.restart();
        assert!(member.log().contains(&format!("{} is damaged at byte", path.display())));
        assert_eq!(member.info("keyspace").get("db0"), None, "the older dump.rdb is no substitute");
        let kept = log_folder(&plain).with_added_extension("damaged").join(path.file_name().unwrap());
        assert_eq!(fs::read(kept).unwrap(), damaged);

        wait_for_disk(&member);
        member.restart();
        assert_eq!(member.info("keyspace").get("db0"), None);
    }
}
