//! Logging in, and the commands that concern only the connection that sends them.

use super::NO_CLUSTER;
use super::client::checked_name;
use crate::commands::{Command, Error, Outcome, REDIS_VERSION, integer, is, lossy};
use crate::resp::number::parse_integer;
use crate::server::clients::{Peer, ReplyMode};
use crate::server::{ClientKey, Server, acl};

impl Server {
    pub(in crate::server) fn connection_command(
        &mut self,
        key: ClientKey,
        command: &Command,
        args: &[&[u8]],
    ) -> Outcome {
        let client = &mut self.clients[key];
        match (command.name, &args[1..]) {
            ("ping", message @ ([] | [_])) if !client.subscriptions.is_empty() && !client.out.is_resp3() => {
                client.out.bulks([b"pong", message.first().copied().unwrap_or_default()]);
            }
            ("ping", []) => client.out.raw(b"+PONG\r\n"),
            ("ping" | "echo", [message]) => client.out.bulk(message),
            ("ping", _) => return Err(Error::arity("ping")),
            ("select", [db]) => {
                let db = usize::try_from(integer(db)?).ok().filter(|&db| db < self.config.databases);
                client.db = db.ok_or(Error::NO_SUCH_DB)?;
                client.out.ok();
            }
            ("auth", [_]) if self.acl.default_has_no_password() => {
                return Err(Error::fixed(
                    "ERR AUTH <password> called without any password configured for the default user. Are you sure \
                     your configuration is correct?",
                ));
            }
            ("auth", [password]) => self.log_in(key, b"default", password).map(|()| self.clients[key].out.ok())?,
            ("auth", [user, password]) => self.log_in(key, user, password).map(|()| self.clients[key].out.ok())?,
            ("auth", _) => return Err(Error::SYNTAX),
            ("hello", options) => self.hello(key, options)?,
            ("reset", _) => self.reset_connection(key)?,
            ("quit", _) => {
                client.out.ok();
                self.close_after_replies(key);
            }
            _ => return Err(NO_CLUSTER),
        }
        Ok(())
    }

    fn log_in(&mut self, key: ClientKey, name: &[u8], password: &[u8]) -> Outcome {
        let internal = self.managed.as_ref().and_then(|managed| managed.login(name, password));
        let is_internal = internal.is_some();
        let Some(user) = internal.or_else(|| self.acl.authenticate(name, password)) else {
            let event = acl::Event::failed_login(name, acl::Context::TopLevel);
            self.acl.log.record(event, self.describe_client(key), self.config.acllog_max_len);
            return Err("WRONGPASS invalid username-password pair or user is disabled.".into());
        };
        let client = &mut self.clients[key];
        (client.user, client.is_authenticated, client.is_internal) = (user, true, is_internal);
        client.is_over_limit &= !is_internal;
        Ok(())
    }

    fn hello(&mut self, key: ClientKey, mut options: &[&[u8]]) -> Outcome {
        let resp3 = match options.split_off_first().map(|version| parse_integer(version)) {
            None => self.clients[key].out.is_resp3(),
            Some(Some(version @ (2 | 3))) => version == 3,
            Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
            Some(None) => return Err("ERR Protocol version is not an integer or out of range".into()),
        };
        let (mut login, mut name) = (None, None);
        loop {
            options = match options {
                [] => break,
                [option, user, password, rest @ ..] if is(option, "auth") => {
                    login = Some((user, password));
                    rest
                }
                [option, given, rest @ ..] if is(option, "setname") => {
                    name = Some(checked_name(given, "Client names")?);
                    rest
                }
                [option, ..] => return Err(format!("ERR Syntax error in HELLO option '{}'", lossy(option)).into()),
            };
        }
        if let Some((user, password)) = login {
            self.log_in(key, user, password)?;
        }
        let client = &mut self.clients[key];
        if client.must_log_in(&self.acl) {
            return Err(Error::fixed(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO AUTH <user> \
                 <pass> option can be used to authenticate the client and select the RESP protocol version at the \
                 same time",
            ));
        }
        if let Some(name) = name {
            client.name = name;
        }

        let (out, role) = (&mut client.out, if self.replication.is_primary() { "master" } else { "replica" });
        out.set_resp3(resp3);
        out.map(7);
        ["server", "redis", "version", REDIS_VERSION, "proto"].into_iter().for_each(|word| out.bulk(word));
        out.integer(2 + u8::from(resp3));
        out.bulk("id");
        out.integer(client.id);
        ["mode", "standalone", "role", role, "modules"].into_iter().for_each(|word| out.bulk(word));
        out.array(0);
        Ok(())
    }

    fn reset_connection(&mut self, key: ClientKey) -> Outcome {
        if self.clients[key].peer != Peer::Normal {
            return Err("ERR can only reset normal client connections".into());
        }
        self.release_client(key);
        let client = &mut self.clients[key];
        (client.user, client.is_authenticated) = (self.acl.default_user(), !self.acl.default_needs_login());
        (client.is_internal, client.no_touch, client.no_evict) = (false, false, false);
        (client.transaction, client.db, client.reply_mode) = (None, 0, ReplyMode::On);
        client.name.clear();
        client.out.set_resp3(false);
        client.out.status("RESET");
        Ok(())
    }
}
