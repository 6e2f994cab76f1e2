//! What the tests back up.

use crate::support::{Kind, Server};

pub const MIB: u64 = 1 << 20;

/// A server with every type of value, and `mebibytes` of bytes that do not compress.
pub fn server(kind: Kind, mebibytes: u64) -> Server {
    let server = Server::peer(kind, &[]);
    let mut client = server.client();
    for line in [
        "SET text hello EX 100000",
        "RPUSH list a b c",
        "SADD set 1 2 x",
        "HSET hash field value",
        "ZADD ranks 1.5 a 2 b",
        "XADD stream 1-1 field value",
        "XGROUP CREATE stream readers 0",
        "XREADGROUP GROUP readers alice STREAMS stream >",
        "SELECT 3",
        "SET elsewhere 3",
    ] {
        client.ok(line);
    }
    let library = "#!lua name=lib\nredis.register_function('one', function() return 1 end)";
    assert_eq!(client.call(&["FUNCTION", "LOAD", library]), "lib");
    let mut noise = vec![0; (MIB + mebibytes) as usize];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    for n in 0..mebibytes as usize {
        assert_eq!(client.call(&[b"SET", format!("noise:{n}").as_bytes(), &noise[n..n + MIB as usize]]), "OK");
    }
    server
}

pub fn sha256(bytes: &[u8]) -> String {
    ring::digest::digest(&ring::digest::SHA256, bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The file that `SAVE` writes.
pub fn dump(server: &Server) -> Vec<u8> {
    server.client().ok("SAVE");
    std::fs::read(server.dir().join("dump.rdb")).unwrap()
}
