//! The command line.

mod commands;
mod plugin;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

/// Runs the `replistore` command line.
pub fn main() -> ExitCode {
    match run(std::env::args_os().collect()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "replistore: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(mut arguments: Vec<OsString>) -> anyhow::Result<()> {
    // The server's arguments follow redis-server's grammar, which clap would mangle.
    let asks_about_it =
        arguments.get(2).is_some_and(|first| ["-h", "--help", "-v", "--version"].iter().any(|it| first == it));
    if arguments.get(1).is_some_and(|command| command == "server") && !asks_about_it {
        return crate::server::run(arguments.split_off(2));
    }
    commands::run(arguments)
}
