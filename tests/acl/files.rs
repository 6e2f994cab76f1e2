//! Users in the configuration file and in the ACL file.

use std::fs;

use crate::logged_in;
use crate::support::{Kind, Server};

fn with_acl_file(content: &str) -> crate::support::Launch {
    Server::of(Kind::Replistore).file("users.acl", content).flags(&["--aclfile", "users.acl"])
}

#[test]
fn a_saved_file_loads_here_and_in_redis() {
    let mut server = with_acl_file("\u{feff}# ours\r\nuser a on >it's +get ~k\r\n").start();
    server.client().pipeline(["ACL SETUSER b on >two %R~x &c +@read -get (+set ~y)", "ACL SAVE"]);
    let before = server.run("ACL LIST");
    server.restart();
    assert_eq!(server.run("ACL LIST"), before);

    let saved = fs::read(server.dir().join("users.acl")).unwrap();
    let redis = Server::of(Kind::Redis7).file("users.acl", saved).flags(&["--aclfile", "users.acl"]).start();
    for server in [&server, &redis] {
        logged_in(server, "a", "it's").ok("GET k");
        let mut b = logged_in(server, "b", "two");
        b.ok("SET y 1");
        b.run("GET x").assert_error("NOPERM");
    }
}

#[test]
fn a_reload_is_all_or_nothing() {
    let server = with_acl_file("user stays on >one +ping\nuser goes on >two +ping\n").start();
    let (mut stays, mut goes) = (logged_in(&server, "stays", "one"), logged_in(&server, "goes", "two"));
    let path = server.dir().join("users.acl");
    fs::write(&path, "user stays on >one +echo\nuser other +nope\n").unwrap();
    server.run("ACL LOAD").assert_error("line 2: '+nope'");
    assert_eq!(goes.run("PING"), "PONG");

    fs::write(&path, "user stays on >one +echo\n").unwrap();
    assert_eq!(server.run("ACL LOAD"), "OK");
    assert_eq!(stays.run("ECHO x"), "x");
    assert!(goes.is_closed());
}

#[test]
fn a_bad_user_stops_the_start_without_showing_its_password() {
    for (content, expected) in [("user a on >hunter2 hunter2", "line 1"), ("user a\nuser a", "Duplicate user 'a'")] {
        for launch in [with_acl_file(content), Server::of(Kind::Replistore).config(content)] {
            let output = launch.stopped().fail_to_start();
            assert!(output.contains(expected) && !output.contains("hunter2"), "{output}");
        }
    }
}

#[test]
fn an_acl_file_does_not_cancel_requirepass() {
    let server = with_acl_file("user a on >one\n").flags(&["--requirepass", "secret"]).start();
    server.run("GET k").assert_error("NOAUTH");
    logged_in(&server, "default", "secret").ok("GET k");
}

#[test]
fn config_rewrite_keeps_users() {
    let mut server = Server::of(Kind::Replistore).config("user old on >one +get ~*\n").start();
    server.client().pipeline(["ACL DELUSER old", "ACL SETUSER new on >two +get ~\"quoted (+set ~y)", "CONFIG REWRITE"]);
    let before = server.run("ACL LIST");
    server.restart();
    assert_eq!(server.run("ACL USERS"), ["default", "new"]);
    assert_eq!(server.run("ACL LIST"), before);
}

#[test]
fn config_rewrite_does_not_repeat_included_users() {
    let included = "user default on nopass ~* &* +@all\nuser a on >one +get ~*\n";
    let launch = Server::of(Kind::Replistore).file("users.conf", included);
    let mut server = launch.config("include data/users.conf\n").start();
    assert_eq!(server.run("ACL SETUSER b on >two"), "OK");
    assert_eq!(server.run("CONFIG REWRITE"), "OK");
    let before = server.run("ACL LIST");
    for change in ["ACL SETUSER a +set", "ACL DELUSER a"] {
        server.client().ok(change);
        server.run("CONFIG REWRITE").assert_error("users.conf, line 2: the user 'a' has changed");
    }
    server.restart();
    assert_eq!(server.run("ACL LIST"), before);
}

#[test]
fn a_user_from_a_flag_loads_after_config_rewrite() {
    let launch = Server::of(Kind::Replistore).config("user a on >one\n");
    let mut server = launch.flags(&["--user", "b", "on", ">two"]).start();
    assert_eq!(server.run("CONFIG REWRITE"), "OK");
    let before = server.run("ACL LIST");
    server.restart();
    assert_eq!(server.run("ACL LIST"), before);
}
