//! The command line.

use std::process::ExitCode;

/// Runs the `replistore` command line.
pub fn main() -> ExitCode {
    let _ = rustls::crypto::ring::default_provider().install_default();
    match crate::server::run(std::env::args_os().skip(2).collect()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("replistore: {error:#}");
            ExitCode::FAILURE
        }
    }
}
