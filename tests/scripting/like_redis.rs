//! The same requests to us and to a real Redis 7.0.

use crate::library;
use crate::support::{Client, Kind, Server};

fn assert_same_replies(requests: &[Vec<&str>]) {
    for protocol in [|client| client, Client::resp3] {
        let servers = [Server::start(&[]), Server::peer(Kind::Redis7, &[])];
        let [mut ours, mut theirs] = [0, 1].map(|index| protocol(servers[index].client()));
        let compare = |request: &Vec<&str>| {
            let (got, expected) = (ours.call(request), theirs.call(request));
            (got != expected).then(|| format!("{request:?}\n  ours: {got:?}\n Redis: {expected:?}"))
        };
        let differences: Vec<_> = requests.iter().filter_map(compare).collect();
        assert!(differences.is_empty(), "{}", differences.join("\n"));
    }
}

#[test]
fn scripts() {
    let sources = include_str!("like_redis.txt").lines().filter(|line| !line.is_empty() && !line.starts_with("--"));
    assert_same_replies(&sources.map(|source| vec!["EVAL", source, "0"]).collect::<Vec<_>>());
}

#[test]
fn the_script_commands() {
    let sha = "e0e1f9fabfc9d4800c877a703b823ac0578ff8db";
    let write = "return redis.call('set', 'k', 1)";
    assert_same_replies(&[
        vec!["EVAL", "return {KEYS, ARGV}", "1", "k", "a", "b"],
        vec!["EVAL", "return 1", "2", "k"],
        vec!["EVAL", "return 1", "-1"],
        vec!["EVAL", "return 1", "x"],
        vec!["EVALSHA", sha, "0"],
        vec!["EVALSHA", "short", "x"],
        vec!["SCRIPT", "LOAD", "return 1"],
        vec!["EVALSHA_RO", &sha.to_uppercase(), "0"],
        vec!["SCRIPT", "EXISTS", sha, "other"],
        vec!["SCRIPT", "FLUSH", "SOON"],
        vec!["SCRIPT", "FLUSH"],
        vec!["SCRIPT", "EXISTS", sha],
        vec!["SCRIPT", "KILL"],
        vec!["SCRIPT", "DEBUG", "NO"],
        vec!["EVAL_RO", write, "0"],
        vec!["EVAL_RO", "return redis.call('publish', 'c', 1)", "0"],
        vec!["EVAL_RO", "#!lua\nreturn 1", "0"],
        vec!["EVAL", &format!("#!lua flags=no-writes\n{write}"), "0"],
        vec!["EVAL", "#!lua flags=nope\n", "0"],
        vec!["EVAL", "#!python\n", "0"],
        vec!["EVAL", "#!lua", "0"],
        vec!["EVAL", "redis.call('select', 1) return redis.call('set', 'k', 'one')", "0"],
        vec!["EXISTS", "k"],
        vec!["CONFIG", "SET", "min-replicas-to-write", "1"],
        vec!["EVAL", write, "0"],
        vec!["EVAL", "#!lua\nreturn 1", "0"],
        vec!["EVAL", "return 1", "0"],
        vec!["CONFIG", "SET", "min-replicas-to-write", "0", "maxmemory", "1"],
        vec!["EVAL", write, "0"],
        vec!["EVAL", &format!("redis.call('del', 'k') {write}"), "0"],
        vec!["EVAL", &format!("#!lua flags=allow-oom\n{write}"), "0"],
        vec!["EVAL", "#!lua\nreturn 1", "0"],
    ]);
}

#[test]
fn the_function_commands() {
    let described = "#!lua name=lib\nredis.register_function{function_name = 'F', description = 'about', \
                     flags = {'no-writes', 'allow-stale'}, callback = function(keys, args) return {keys, args} end}";
    assert_same_replies(&[
        vec!["FUNCTION", "LOAD", described],
        vec!["FUNCTION", "LOAD", described],
        vec!["FUNCTION", "LOAD", "REPLACE", described],
        vec!["FUNCTION", "LIST", "WITHCODE"],
        vec!["FUNCTION", "LIST", "LIBRARYNAME", "x*"],
        vec!["FUNCTION", "STATS"],
        vec!["FCALL_RO", "f", "1", "k", "a"],
        vec!["FCALL", "f", "x"],
        vec!["FCALL", "nope", "0"],
        vec!["FUNCTION", "LOAD", &library("f", "")],
        vec!["FUNCTION", "LOAD", &library("failing", "error('x')")],
        vec!["FCALL", "failing", "0"],
        vec!["FCALL_RO", "failing", "0"],
        vec!["FUNCTION", "LOAD", "return 1"],
        vec!["FUNCTION", "LOAD", "#!lua name=a\n+"],
        vec!["FUNCTION", "LOAD", "#!lua name=a\nredis.call('ping')"],
        vec!["FUNCTION", "LOAD", "#!lua name=a\nlocal nothing"],
        vec!["FUNCTION", "LOAD", "SOON", described],
        vec!["FUNCTION", "RESTORE", "junk"],
        vec!["FUNCTION", "RESTORE", "junk", "SOON"],
        vec!["FUNCTION", "DELETE", "lib"],
        vec!["FUNCTION", "DELETE", "lib"],
        vec!["FUNCTION", "KILL"],
        vec!["FUNCTION", "FLUSH", "SOON"],
        vec!["FUNCTION", "FLUSH", "ASYNC"],
        vec!["FUNCTION", "LIST"],
    ]);
}

#[test]
fn function_dumps_travel_both_ways() {
    let (ours, theirs) = (Server::start(&[]), Server::peer(Kind::Redis7, &[]));
    for (from, to, name) in [(&ours, &theirs, "there"), (&theirs, &ours, "back")] {
        from.client().call(&["FUNCTION", "LOAD", &library(name, "return 7")]);
        let dump = from.run("FUNCTION DUMP");
        assert_eq!(to.client().call(&[b"FUNCTION", &b"RESTORE"[..], dump.bytes(), b"REPLACE"]), "OK");
        assert_eq!(to.run(&format!("FCALL {name} 0")), 7);
    }
}
