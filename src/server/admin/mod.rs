//! The commands about connections and about the server itself.

mod client;
mod client_list;
mod connection;
mod debug;
mod diagnostics;
mod info;
mod settings;

use std::time::SystemTime;

use super::clients::Peer;
use super::{ClientKey, Server};
use crate::commands::{Command, Error, Outcome, is};

const NO_CLUSTER: Error = Error::fixed("ERR This instance has cluster support disabled");

impl Server {
    pub(super) fn admin_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        let client = &mut self.clients[key];
        match command.name {
            "info" => {
                let text = self.info(&args[1..]);
                self.clients[key].out.verbatim(text);
            }
            "time" => {
                let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                client.out.bulks([now.as_secs().to_string(), now.subsec_micros().to_string()]);
            }
            "monitor" if !self.context.may_block || client.peer != Peer::Normal => {
                return Err("ERR MONITOR isn't allowed for DENY BLOCKING client".into());
            }
            "monitor" => {
                client.out.ok();
                if !std::mem::replace(&mut client.is_monitor, true) {
                    self.monitors.push(key);
                }
            }
            "shutdown" => self.shutdown_command(key, args)?,
            "debug" => self.debug_command(key, args)?,
            "latency" => self.latency_command(key, args)?,
            "lolwut" => client.out.verbatim(concat!("Replistore ver. ", env!("CARGO_PKG_VERSION"), "\n")),
            "module" if is(args[1], "list") => client.out.array(0),
            "module" => return Err("ERR Modules are not supported".into()),
            _ => return Err(NO_CLUSTER),
        }
        Ok(())
    }
}
