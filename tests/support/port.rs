//! Loopback ports that parallel tests cannot collide on.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpStream};
use std::ops::Range;

/// Below the kernel's ephemeral range, so no outgoing connection takes a port while its server restarts.
const PORTS: Range<u16> = 20_000..30_000;

/// A port that is ours until dropped: every test process honours the same lock files.
pub struct Port {
    number: u16,
    _lock: File,
}

impl Port {
    pub fn reserve() -> Port {
        let folder = std::env::temp_dir().join(format!("replistore-test-ports-{}", rustix::process::getuid().as_raw()));
        fs::create_dir_all(&folder).expect("create the folder of port locks");
        for _ in 0..1000 {
            let number = fastrand::u16(PORTS);
            let lock = File::create(folder.join(number.to_string())).expect("create a port lock");
            if lock.try_lock().is_ok() && TcpStream::connect((Ipv4Addr::LOCALHOST, number)).is_err() {
                return Port { number, _lock: lock };
            }
        }
        panic!("no free port in {PORTS:?}");
    }

    pub fn number(&self) -> u16 {
        self.number
    }
}
