//! `MONITOR` and `SLOWLOG`.

use crate::support::Server;

const WITH_SECRETS: [&str; 5] = [
    "AUTH someone hunter2",
    "HELLO 2 AUTH someone hunter2",
    "CONFIG SET hz 10 masterauth hunter2",
    "ACL SETUSER someone >hunter2",
    "MIGRATE 127.0.0.1 1 absent 0 1 AUTH2 someone hunter2",
];

#[test]
fn neither_shows_a_password() {
    let server = Server::start(&["--slowlog-log-slower-than", "0"]);
    let mut monitor = server.client();
    monitor.ok("MONITOR");
    server.client().pipeline(WITH_SECRETS.into_iter().chain(["ECHO done"]));
    let seen: String =
        std::iter::repeat_with(|| monitor.read().text()).take_while(|line| !line.contains("done")).collect();
    for shown in [seen, format!("{:?}", server.run("SLOWLOG GET -1"))] {
        assert!(shown.contains("(redacted)") && !shown.contains("hunter2"), "{shown}");
    }
}

#[test]
fn a_monitor_sees_a_script_and_then_its_commands() {
    let server = Server::start(&[]);
    let mut monitor = server.client();
    monitor.ok("MONITOR");
    server.client().call(&["EVAL", "redis.call('echo', ARGV[1])", "0", "a\"\r\n\u{e9}"]);
    assert!(monitor.read().text().contains("\"EVAL\" \"redis.call('echo', ARGV[1])\""));
    assert!(monitor.read().text().ends_with(r#" [0 lua] "echo" "a\"\r\n\xc3\xa9""#));
}
