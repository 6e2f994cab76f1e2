use crate::support::{Kind, Port, Server, wait_for_sync};

#[test]
fn keys_move_with_their_expiry_and_replicas_see_them_go() {
    let (source, target) = (Server::start(&[]), Server::peer(Kind::Redis7, &[]));
    let replica = Server::of(Kind::Replistore).replica_of(source.port()).start();
    wait_for_sync(&source, &replica);
    let mut there = target.client();
    there.pipeline(["SELECT 3", "SET taken theirs", "CONFIG SET requirepass secret"]);
    let mut here = source.client();
    here.pipeline(["SET text v EX 1000", "RPUSH list a b", "SET taken ours"]);
    let port = target.port().to_string();
    let mut migrate = |rest: &[&str]| here.call(&[&["MIGRATE", "127.0.0.1", &port, "", "3", "30000"], rest].concat());

    migrate(&["AUTH", "wrong", "KEYS", "text"]).assert_error("WRONGPASS");
    assert_eq!(migrate(&["AUTH", "secret", "KEYS", "absent"]), "NOKEY");
    migrate(&["AUTH", "secret", "KEYS", "text", "taken", "list"]).assert_error("BUSYKEY");
    assert_eq!(there.run("LRANGE list 0 -1"), ["a", "b"]);
    assert!((500..=1000).contains(&there.run("TTL text").integer()));
    assert_eq!(migrate(&["COPY", "REPLACE", "AUTH2", "default", "secret", "KEYS", "taken"]), "OK");
    assert_eq!(there.run("GET taken"), "ours");
    wait_for_sync(&source, &replica);
    assert_eq!((source.run("KEYS *").items().len(), replica.run("KEYS *")), (1, source.run("KEYS *")));
}

#[test]
fn a_key_stays_when_the_target_is_absent_or_silent() {
    let server = Server::start(&[]);
    server.run("SET k v");
    let (absent, silent) = (Port::reserve(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    for port in [absent.number(), silent.local_addr().unwrap().port()] {
        server.run(&format!("MIGRATE 127.0.0.1 {port} k 0 50")).assert_error("IOERR");
        assert_eq!(server.run("GET k"), "v");
    }
}
