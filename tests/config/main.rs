//! Configuration files, flags and `CONFIG`, against what real servers take and say.

#[path = "../support/mod.rs"]
mod support;

use std::collections::BTreeMap;
use std::fs;

use support::{Kind, Server, peer_file};

fn settings(server: &Server) -> BTreeMap<String, String> {
    server.run("CONFIG GET *").pairs().iter().map(|(name, value)| (name.text(), value.text())).collect()
}

#[test]
fn every_directive_of_every_peer_loads_at_its_default() {
    for kind in Kind::PEERS {
        let mut file = String::new();
        for (name, value) in settings(&Server::peer(kind, &[])) {
            file += &format!("{name} {value:?}\n");
        }
        assert!(file.lines().count() > 150);
        let file: String =
            file.lines().filter(|line| !line.starts_with("dir ")).flat_map(|line| [line, "\n"]).collect();
        assert_eq!(Server::of(Kind::Replistore).config(file).start().run("PING"), "PONG");
    }
}

#[test]
fn defaults_are_redis_s_except_where_documented() {
    let (ours, theirs) = (settings(&Server::start(&[])), settings(&Server::peer(Kind::Redis7, &[])));
    let different: Vec<_> =
        theirs.iter().filter(|&(name, value)| ours.get(name) != Some(value)).map(|it| it.0).collect();
    assert_eq!(different, ["dir", "port", "repl-backlog-size", "sanitize-dump-payload"]);
}

#[test]
fn the_stock_files_load_and_the_log_names_what_has_no_effect() {
    for name in ["redis-7.conf", "redis-8.conf", "redis-8.8.conf", "valkey-8.conf"] {
        let stock = fs::read_to_string(peer_file(name)).unwrap();
        // These name places outside the test's folder.
        let is_local = |line: &&str| !["dir ", "logfile ", "pidfile "].iter().any(|name| line.starts_with(name));
        let stock = stock.lines().filter(is_local).collect::<Vec<_>>().join("\n");
        assert!(stock.lines().count() > 2000);

        // Debian's files have this.
        if stock.lines().any(|line| line == "daemonize yes") {
            let output = Server::of(Kind::Replistore).config(&stock).stopped().fail_to_start();
            assert!(output.contains("--daemonize no"), "{name}: {output}");
        }
        let server = Server::of(Kind::Replistore).config(&stock).flags(&["--daemonize", "no"]).start();
        server.wait_for_log("have no effect: hash-max-listpack-entries");
    }
}

#[test]
fn a_misspelt_directive_gets_its_line_and_a_suggestion() {
    let output = Server::of(Kind::Replistore).config("hz 10\n\nappendonyl yes\n").stopped().fail_to_start();
    assert!(output.contains("line 3: unknown directive 'appendonyl'; did you mean 'appendonly'?"), "{output}");
}

#[test]
fn config_get_and_set_answer_as_redis_does() {
    let servers = [Server::start(&[]), Server::peer(Kind::Redis7, &[])];
    let changes: &[&[&str]] = &[
        &["maxmemory", "1gb"],
        &["maxmemory", "2G", "timeout", "x"],
        &["maxmemory", "-1"],
        &["MaxClients", "0"],
        &["hz", "5", "hz", "6"],
        &["slave-read-only", "NO"],
        &["appendfsync", "sometimes"],
        &["maxmemory-policy", "ALLKEYS-LFU"],
        &["maxmemory-policy", "none"],
        &["protected-mode", "true"],
        &["databases", "1"],
        &["dbfilename", "other.rdb"],
        &["nonsense", "1"],
        &["hz", "1000"],
        &["hz", "5", "timeout"],
        &["save", "1000 100 5000 1"],
        &["save", "1"],
        &["save", ""],
        &["notify-keyspace-events", "KEA"],
        &["notify-keyspace-events", "Elg$m"],
        &["notify-keyspace-events", "?"],
        &["client-output-buffer-limit", "replica 1mb 1kb 5"],
        &["client-output-buffer-limit", "master 1 1 1"],
        &["client-output-buffer-limit", "normal 1"],
        &["proto-max-bulk-len", "1"],
        &["slowlog-log-slower-than", "-2"],
        &["lua-time-limit", "100"],
        &["hash-max-ziplist-entries", "7"],
        &["slave-priority", "5", "replica-priority", "6"],
    ];
    for change in changes {
        let [ours, theirs] = [0, 1].map(|index| {
            let reply = servers[index].client().call(&[&["CONFIG", "SET"], *change].concat());
            (reply, servers[index].run(&format!("CONFIG GET {}", change[0].to_lowercase())))
        });
        assert_eq!(ours, theirs, "{change:?}");
    }
}

#[test]
fn a_rewrite_finds_an_include_that_comes_before_dir() {
    // The server starts in the folder above `data`.
    let launch = Server::of(Kind::Replistore).file("more.conf", "hz 30\n");
    let mut server = launch.config("hz 20\ninclude data/more.conf\n").start();
    assert_eq!(server.run("CONFIG SET hz 40"), "OK");
    assert_eq!(server.run("CONFIG REWRITE"), "OK");
    server.restart();
    assert_eq!(server.run("CONFIG GET hz"), ["hz", "40"]);
}

#[test]
fn a_rewritten_file_gives_the_same_settings() {
    let mut server = Server::of(Kind::Replistore).config("# keep me\r\nmaxmemory 1gb\r\n").start();
    let changes =
        ["CONFIG", "SET", "maxmemory", "2gb", "masterauth", "a \"b\"\nport 1", "save", "900 9", "io-threads", "4"];
    assert_eq!(server.client().call(&changes), "OK");
    assert_eq!(server.run("CONFIG REWRITE"), "OK");
    let before = settings(&server);
    server.restart();
    assert_eq!(settings(&server), before);
    assert!(fs::read_to_string(server.config_path()).unwrap().starts_with("# keep me\nmaxmemory 2147483648\n"));
    Server::start(&[]).run("CONFIG REWRITE").assert_error("without a config file");
}
