//! Scripts that run long or grow large.

use crate::support::{Client, Server, encode, eventually};
use crate::{eval, library};

/// Starts the request on a connection of its own, and waits until others are turned away.
fn make_busy(server: &Server, request: &[&str]) -> Client {
    let mut client = server.client();
    client.send_raw(&encode(request));
    eventually("the server is busy", || server.run("PING").is_error());
    server.run("GET k").assert_error("BUSY");
    client
}

#[test]
fn a_script_that_only_reads_can_be_killed() {
    let server = Server::start(&["--busy-reply-threshold", "10"]);
    let mut runner = make_busy(&server, &["EVAL", "while true do pcall(redis.call, 'get', 'k') end", "0"]);
    runner.send("ECHO next");
    server.run("FUNCTION KILL").assert_error("You can only call SCRIPT KILL");
    assert_eq!(server.run("SCRIPT KILL"), "OK");
    runner.read().assert_error("Script killed by user");
    assert_eq!(runner.read(), "next");
    assert_eq!(server.run("PING"), "PONG");
}

#[test]
fn a_running_function_is_shown_and_can_be_killed() {
    let server = Server::start(&["--busy-reply-threshold", "10"]);
    server.client().call(&["FUNCTION", "LOAD", &library("spin", "while true do end")]);
    let mut runner = make_busy(&server, &["FCALL", "spin", "0", "x"]);
    assert_eq!(server.run("FUNCTION STATS").field("running_script").field("command"), ["FCALL", "spin", "0", "x"]);
    assert_eq!(server.run("FUNCTION KILL"), "OK");
    runner.read().assert_error("killed");
}

#[test]
fn a_script_that_wrote_ends_only_with_the_server_and_leaves_no_half_result() {
    let mut server = Server::start(&["--busy-reply-threshold", "10", "--appendonly", "yes", "--appendfsync", "always"]);
    assert_eq!(server.run("SET k before"), "OK");
    let _runner = make_busy(&server, &["EVAL", "redis.call('set', 'k', 'half') while true do end", "0"]);
    server.run("SCRIPT KILL").assert_error("UNKILLABLE");
    server.run("SHUTDOWN").assert_error("BUSY");
    assert!(server.client().try_run("SHUTDOWN NOSAVE").is_err());
    server.restart();
    assert_eq!(server.run("GET k"), "before");
}

#[test]
fn a_script_goes_on_when_its_client_leaves() {
    let server = Server::start(&["--busy-reply-threshold", "10"]);
    drop(make_busy(&server, &["EVAL", "while true do redis.call('get', 'k') end", "0"]));
    assert_eq!(server.run("SCRIPT KILL"), "OK");
    eventually("the script has ended", || server.run("PING") == "PONG");
}

#[test]
fn the_memory_limit_applies_at_once() {
    let server = Server::start(&[]);
    let mut client = server.client();
    let source = "return #string.rep('x', 4e6)";
    assert_eq!(eval(&mut client, source), 4_000_000);
    client.ok("CONFIG SET lua-memory-limit 2mb");
    eval(&mut client, source).assert_error("lua-memory-limit");
    assert_eq!(eval(&mut client, "return 1"), 1);
}

#[test]
fn a_library_that_is_replaced_or_deleted_gives_its_memory_back() {
    let server = Server::start(&[]);
    let source = "#!lua name=hoard\nlocal kept = {}
                  redis.register_function('fill', function() for i = 1, 5e5 do kept[i] = i end return #kept end)";
    let heap = || server.info("memory").number("used_memory_vm_functions");
    assert_eq!(server.client().call(&["FUNCTION", "LOAD", source]), "hoard");
    for request in [vec!["FUNCTION", "LOAD", "REPLACE", source], vec!["FUNCTION", "DELETE", "hoard"]] {
        assert_eq!(server.run("FCALL fill 0"), 500_000);
        assert!(heap() > 4_000_000);
        assert!(!server.client().call(request.as_slice()).is_error());
        assert!(heap() < 1_000_000, "after {request:?}");
    }
}

#[test]
fn a_library_cannot_stall_the_server_while_it_loads() {
    let server = Server::start(&[]);
    server
        .client()
        .call(&["FUNCTION", "LOAD", "#!lua name=a\nwhile true do end"])
        .assert_error("FUNCTION LOAD timeout");
}
