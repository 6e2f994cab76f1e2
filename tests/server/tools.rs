//! Redis's own command-line tools.

use std::process::Command;

use crate::support::*;

fn output_of(tool: &str, server: &Server, arguments: &str) -> String {
    let mut command = Command::new(tool);
    command.args(["-h", "127.0.0.1", "-p", &server.port().to_string()]).args(arguments.split(' '));
    let output = command.output().unwrap_or_else(|error| panic!("{tool}: {error}; run tests/support/get-peers"));
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && complaints.is_empty(), "{complaints}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn redis_cli_works() {
    let server = Server::start(&[]);
    assert_eq!(output_of("redis-cli", &server, "-3 -n 15 SET greeting hello"), "OK\n");
    assert_eq!(output_of("redis-cli", &server, "-n 15 --scan"), "greeting\n");
    assert!(output_of("redis-cli", &server, "-n 15 --memkeys").contains("Biggest string found '\"greeting\"'"));
}

#[test]
fn redis_benchmark_works() {
    let server = Server::start(&[]);
    let report = output_of("redis-benchmark", &server, "-n 320 -c 4 -P 8 --csv");
    assert!(report.contains("\"LRANGE_600") && report.contains("\"MSET"), "{report}");
    assert_eq!(server.run("GET counter:__rand_int__"), "320");
    assert_eq!(server.info("stats").number("total_error_replies"), 0);
}
