//! The `CLIENT` command.

use std::time::Duration;

use crate::commands::{Command, Error, Outcome, integer, is, lossy};
use crate::resp::number::parse_integer;
use crate::server::clients::ReplyMode;
use crate::server::{ClientKey, Server};

const MAX_NAME_LENGTH: usize = 4096;

impl Server {
    pub(in crate::server) fn client_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        let client = &mut self.clients[key];
        let (id, rest) = (client.id, &args[2..]);
        match command.name {
            "id" => client.out.integer(id),
            "getname" => client.out.optional_bulk(Some(&client.name).filter(|name| !name.is_empty())),
            "getredir" => client.out.integer(self.tracking.redirection(id)),
            "trackinginfo" => self.tracking.describe(id, &mut client.out),
            "info" => {
                let line = self.describe_client(key) + "\n";
                self.clients[key].out.verbatim(line);
            }
            "list" => self.list_clients(key, rest)?,
            "kill" => self.kill_clients(key, rest)?,
            "unblock" => {
                let unblocked = self.unblock_client(rest)?;
                self.clients[key].out.flag(unblocked);
            }
            _ => self.change_client(key, command, rest).map(|()| self.clients[key].out.ok())?,
        }
        Ok(())
    }

    /// The subcommands that answer `OK`.
    fn change_client(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        let client = &mut self.clients[key];
        let id = client.id;
        match (command.name, args) {
            ("setname", [name]) => client.name = checked_name(name, "Client names")?,
            ("setinfo", [attribute, value]) => {
                let index = ["lib-name", "lib-ver"].iter().position(|known| is(attribute, known));
                let index = index.ok_or_else(|| format!("ERR Unrecognized option '{}'", lossy(attribute)))?;
                client.library[index] = checked_name(value, &lossy(attribute))?;
            }
            ("no-touch", [word]) => client.no_touch = on_or_off(word)?,
            ("no-evict", [word]) => client.no_evict = on_or_off(word)?,
            ("reply", [word]) if is(word, "skip") => {
                if client.reply_mode != ReplyMode::Off {
                    client.reply_mode = ReplyMode::Skip(2);
                }
            }
            ("reply", [word]) => client.reply_mode = if on_or_off(word)? { ReplyMode::On } else { ReplyMode::Off },
            ("tracking", _) => self.tracking.configure(id, args, |target| self.clients.by_id(target).is_some())?,
            ("caching", [answer]) => self.tracking.set_caching(id, answer)?,
            ("pause", [timeout]) => self.pause_clients(timeout, true)?,
            ("pause", [timeout, mode]) if is(mode, "all") || is(mode, "write") => {
                self.pause_clients(timeout, is(mode, "all"))?;
            }
            ("pause", [_, _]) => return Err("ERR CLIENT PAUSE mode must be WRITE or ALL".into()),
            ("unpause", _) => self.pauses.by_client = None,
            _ => return Err(Error::SYNTAX),
        }
        Ok(())
    }

    /// A pause can only be made longer and stricter.
    fn pause_clients(&mut self, timeout: &[u8], all: bool) -> Outcome {
        let millis = parse_integer(timeout).ok_or("ERR timeout is not an integer or out of range")?;
        let duration = Duration::from_millis(millis.try_into().map_err(|_| "ERR timeout is negative")?);
        let until = self.now.checked_add(duration).ok_or("ERR timeout is out of range")?;
        let (earlier, was_all) = self.pauses.by_client.unwrap_or((until, all));
        self.pauses.by_client = Some((until.max(earlier), all || was_all));
        Ok(())
    }

    fn unblock_client(&mut self, args: &[&[u8]]) -> Outcome<bool> {
        let error = match args[1..] {
            [] => None,
            [reason] if is(reason, "timeout") => None,
            [reason] if is(reason, "error") => Some(Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
            _ => return Err("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR".into()),
        };
        let target = self.clients.by_id(integer(args[0])? as u64);
        Ok(target.is_some_and(|target| self.unblock(target, error.as_ref())))
    }
}

/// Names appear in `CLIENT LIST`, whose fields are separated by spaces. `what` starts the error message.
pub fn checked_name(name: &[u8], what: &str) -> Outcome<Vec<u8>> {
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err(format!("ERR {what} cannot contain spaces, newlines or special characters.").into());
    }
    if name.len() > MAX_NAME_LENGTH {
        return Err(format!("ERR {what} cannot be longer than {MAX_NAME_LENGTH} bytes.").into());
    }
    Ok(name.into())
}

fn on_or_off(word: &[u8]) -> Outcome<bool> {
    if is(word, "on") || is(word, "off") { Ok(is(word, "on")) } else { Err(Error::SYNTAX) }
}
