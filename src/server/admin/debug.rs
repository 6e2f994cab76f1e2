//! The few `DEBUG` subcommands that mean something here.

use std::time::Duration;

use crate::commands::{Error, Outcome, integer, lossy};
use crate::resp::number::parse_float;
use crate::server::{ClientKey, Server};

impl Server {
    pub(super) fn debug_command(&mut self, key: ClientKey, args: &[&[u8]]) -> Outcome {
        let client = &self.clients[key];
        if !client.is_internal && !self.config.enable_debug_command.allows(client.is_local) {
            return Err(Error::fixed(
                "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it \
                 from a local connection, otherwise you need to set this option in the configuration file, and then \
                 restart the server.",
            ));
        }
        match (args[1].to_ascii_lowercase().as_slice(), &args[2..]) {
            (b"sleep", [seconds]) => {
                let duration = parse_float(seconds).and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
                std::thread::sleep(duration.ok_or(Error::NOT_FLOAT)?);
            }
            (b"reload", []) => self.debug_reload()?,
            (b"set-active-expire", [flag]) => self.upkeep.skips_expiry = integer(flag)? == 0,
            (b"log", [message]) => tracing::warn!("DEBUG LOG: {}", lossy(message).escape_debug()),
            _ => {
                return Err(
                    "ERR DEBUG supports only SLEEP <seconds>, RELOAD, SET-ACTIVE-EXPIRE <0|1> and LOG <text>".into()
                );
            }
        }
        self.clients[key].out.ok();
        Ok(())
    }
}
