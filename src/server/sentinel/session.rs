//! The commands that a Sentinel's clients use. No I/O.

use std::collections::BTreeSet;

use super::Settings;
use super::topology::{Fields, Topology};
use crate::commands::{REDIS_VERSION, is};
use crate::resp::Reply;
use crate::store::Glob;

/// Channels and patterns of one connection, and the length of each and of the connection's name.
const SUBSCRIPTIONS: usize = 64;
const NAME_BYTES: usize = 256;
const NO_AUTH: &str = "NOAUTH Authentication required.";
const HELP: [&str; 7] = [
    "SENTINEL <subcommand> [<arg> ...]. This Sentinel serves discovery only. Subcommands are:",
    "GET-MASTER-ADDR-BY-NAME <master-name>",
    "MASTER <master-name>",
    "MASTERS",
    "MYID",
    "REPLICAS <master-name>",
    "SENTINELS <master-name>",
];

type Outcome = Result<(), String>;

/// What must be found out before a request can run.
#[derive(Debug, PartialEq, Eq)]
pub enum Need {
    Nothing,
    Primary,
    Login { user: Vec<u8>, password: Vec<u8> },
}

pub struct Session<'a> {
    pub reply: Reply,
    pub has_ended: bool,
    id: u64,
    settings: &'a Settings,
    topology: Topology,
    is_admitted: bool,
    name: Option<Vec<u8>>,
    channels: BTreeSet<Vec<u8>>,
    patterns: BTreeSet<Vec<u8>>,
}

impl<'a> Session<'a> {
    pub fn new(id: u64, settings: &'a Settings, topology: Topology) -> Self {
        Session {
            reply: Reply::new(false),
            has_ended: false,
            id,
            settings,
            topology,
            is_admitted: !settings.require_password,
            name: None,
            channels: BTreeSet::new(),
            patterns: BTreeSet::new(),
        }
    }

    pub fn is_subscribed(&self) -> bool {
        self.subscriptions() > 0
    }

    fn subscriptions(&self) -> usize {
        self.channels.len() + self.patterns.len()
    }

    /// Takes up a newer topology, and publishes the difference.
    pub fn observe(&mut self, topology: &Topology) {
        for event in topology.events_since(&self.topology, &self.settings.master_name) {
            let (channel, message) = (event.channel.as_bytes(), event.message.as_bytes());
            let mut push = |parts: &[&[u8]]| {
                self.reply.push(parts.len());
                parts.iter().for_each(|part| self.reply.bulk(part));
            };
            if self.channels.contains(channel) {
                push(&[b"message", channel, message]);
            }
            // A pattern that is over a limit is too wide for any of these channels.
            for pattern in self.patterns.iter().filter(|it| Glob::new(it).is_ok_and(|glob| glob.matches(channel))) {
                push(&[b"pmessage", pattern, channel, message]);
            }
        }
        self.topology = topology.clone();
    }

    pub fn need(&self, request: &[Vec<u8>]) -> Need {
        let login = |user: &[u8], password: &[u8]| Need::Login { user: user.into(), password: password.into() };
        match request {
            [command, password] if is(command, "auth") => login(b"default", password),
            [command, user, password] if is(command, "auth") => login(user, password),
            [command, _, options @ ..] if is(command, "hello") => match hello_options(options) {
                Ok(HelloOptions { login: Some((user, password)), .. }) => login(user, password),
                _ => Need::Nothing,
            },
            [command, ..] if self.is_admitted && is(command, "sentinel") => Need::Primary,
            _ => Need::Nothing,
        }
    }

    /// `is_login_valid` is the verdict on the request's [`Need::Login`].
    pub fn run(&mut self, request: &[Vec<u8>], is_login_valid: bool) {
        let Some((command, arguments)) = request.split_first() else { return };
        if let Err(error) = self.dispatch(&lowercase(command), arguments, is_login_valid) {
            self.reply.error(error);
        }
    }

    fn dispatch(&mut self, command: &str, arguments: &[Vec<u8>], is_login_valid: bool) -> Outcome {
        if !self.is_admitted && !matches!(command, "auth" | "hello" | "quit") {
            return Err(NO_AUTH.into());
        }
        let only_listens = self.is_subscribed() && !self.reply.is_resp3();
        match (command, arguments) {
            ("quit", _) => {
                self.has_ended = true;
                self.reply.ok();
            }
            ("subscribe" | "psubscribe", [_, ..]) => self.subscribe(command, arguments)?,
            ("unsubscribe" | "punsubscribe", _) => self.unsubscribe(command, arguments),
            ("ping", [] | [_]) if only_listens => {
                self.reply.bulks([&b"pong"[..], arguments.first().map_or(&[], Vec::as_slice)]);
            }
            ("ping", []) => self.reply.status("PONG"),
            ("ping", [text]) => self.reply.bulk(text),
            ("ping" | "subscribe" | "psubscribe", _) => return Err(wrong_arity(command)),
            _ if only_listens => {
                let allowed = "only (P)SUBSCRIBE / (P)UNSUBSCRIBE / PING / QUIT are allowed in this context";
                return Err(format!("ERR Can't execute '{command}': {allowed}"));
            }
            ("auth", [_] | [_, _]) => {
                self.log_in(is_login_valid)?;
                self.reply.ok();
            }
            ("hello", _) => self.hello(arguments, is_login_valid)?,
            ("client", [subcommand, arguments @ ..]) => self.client(&lowercase(subcommand), arguments)?,
            ("sentinel", [subcommand, arguments @ ..]) => self.sentinel(&lowercase(subcommand), arguments)?,
            ("info", _) => self.info(arguments),
            ("role", []) => {
                self.reply.array(2);
                self.reply.bulk("sentinel");
                self.reply.bulks([&self.settings.master_name]);
            }
            ("auth" | "client" | "sentinel" | "role", _) => return Err(wrong_arity(command)),
            _ => return Err(format!("ERR unknown command '{command}': this port serves Sentinel discovery only")),
        }
        Ok(())
    }

    fn sentinel(&mut self, subcommand: &str, arguments: &[Vec<u8>]) -> Outcome {
        let Settings { master_name, run_id, .. } = self.settings;
        let is_ours = |name: &[u8]| name == master_name.as_bytes();
        let master = self.topology.master(master_name, run_id);
        match (subcommand, arguments) {
            ("get-master-addr-by-name", [name]) => match self.topology.master_address().filter(|_| is_ours(name)) {
                Some(address) => self.reply.bulks([address.ip().to_string(), address.port().to_string()]),
                None => self.reply.null_array(),
            },
            ("masters", []) => self.records(master.as_slice()),
            ("master" | "replicas" | "slaves" | "sentinels", [name]) if !is_ours(name) => {
                return Err("ERR No such master with that name".into());
            }
            ("master", [_]) => self.record(&master.ok_or("MASTERDOWN This member has not yet heard of a primary")?),
            ("replicas" | "slaves", [_]) => self.records(&self.topology.replicas()),
            ("sentinels", [_]) => self.records(&self.topology.other_sentinels(run_id)),
            ("myid", []) => self.reply.bulk(run_id),
            ("help", []) => {
                self.reply.array(HELP.len());
                HELP.iter().for_each(|line| self.reply.status(line));
            }
            ("get-master-addr-by-name" | "masters" | "master" | "replicas" | "slaves" | "sentinels" | "myid", _) => {
                return Err(wrong_arity(&format!("sentinel|{subcommand}")));
            }
            ("failover" | "monitor" | "remove" | "reset" | "set" | "config" | "flushconfig", _) => {
                return Err("NOPERM This Sentinel serves discovery only: the store's operator is in charge of roles. \
                            To move the primary, run `kubectl replistore switchover`"
                    .into());
            }
            _ => return Err(format!("ERR unknown subcommand '{subcommand}'. Try SENTINEL HELP.")),
        }
        Ok(())
    }

    fn records(&mut self, records: &[Fields]) {
        self.reply.array(records.len());
        records.iter().for_each(|fields| self.record(fields));
    }

    fn record(&mut self, fields: &Fields) {
        self.reply.map(fields.len());
        for (name, value) in fields {
            self.reply.bulk(name);
            self.reply.bulk(value);
        }
    }

    fn info(&mut self, wanted: &[Vec<u8>]) {
        let Settings { master_name, run_id, .. } = self.settings;
        let server = format!("# Server\r\nredis_version:{REDIS_VERSION}\r\nredis_mode:sentinel\r\nrun_id:{run_id}\r\n");
        let master = self.topology.master_address().map(|address| {
            let status = if self.topology.is_sure() { "ok" } else { "odown" };
            let (replicas, all) = (self.topology.replicas().len(), self.topology.other_sentinels(run_id).len() + 1);
            format!(
                "master0:name={master_name},status={status},address={address},slaves={replicas},sentinels={all}\r\n"
            )
        });
        let count = usize::from(master.is_some());
        let sentinel = format!("# Sentinel\r\nsentinel_masters:{count}\r\n{}", master.unwrap_or_default());

        let names = |section| ["all", "default", "everything", section];
        let is_wanted = |section| wanted.iter().any(|word| names(section).iter().any(|name| is(word, name)));
        let sections = [("server", server), ("sentinel", sentinel)].into_iter();
        let texts = sections.filter(|(section, _)| wanted.is_empty() || is_wanted(*section)).map(|(_, text)| text);
        self.reply.verbatim(texts.collect::<Vec<_>>().join("\r\n"));
    }

    fn log_in(&mut self, is_login_valid: bool) -> Outcome {
        if !is_login_valid {
            return Err("WRONGPASS invalid username-password pair or user is disabled.".into());
        }
        self.is_admitted = true;
        Ok(())
    }

    fn hello(&mut self, arguments: &[Vec<u8>], is_login_valid: bool) -> Outcome {
        let is_resp3 = match arguments.first().map(Vec::as_slice) {
            None => self.reply.is_resp3(),
            Some(b"2") => false,
            Some(b"3") => true,
            Some(_) => return Err("NOPROTO unsupported protocol version".into()),
        };
        let options = hello_options(arguments.get(1..).unwrap_or_default())?;
        if options.login.is_some() {
            self.log_in(is_login_valid)?;
        }
        if !self.is_admitted {
            return Err(NO_AUTH.into());
        }
        if let Some(name) = options.name {
            self.set_name(name)?;
        }
        let reply = &mut self.reply;
        reply.set_resp3(is_resp3);
        reply.map(6);
        ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
        reply.integer(if is_resp3 { 3 } else { 2 });
        reply.bulk("id");
        reply.integer(self.id);
        ["mode", "sentinel", "modules"].iter().for_each(|word| reply.bulk(word));
        reply.array(0);
        Ok(())
    }

    fn client(&mut self, subcommand: &str, arguments: &[Vec<u8>]) -> Outcome {
        match (subcommand, arguments) {
            ("id", []) => self.reply.integer(self.id),
            ("getname", []) => self.reply.optional_bulk(self.name.as_ref()),
            ("setname", [name]) => {
                self.set_name(name)?;
                self.reply.ok();
            }
            // Only CLIENT LIST would show it.
            ("setinfo", [_, _]) => self.reply.ok(),
            ("id" | "getname" | "setname" | "setinfo", _) => return Err(wrong_arity(&format!("client|{subcommand}"))),
            _ => {
                return Err(format!("ERR unknown subcommand '{subcommand}': this port serves Sentinel discovery only"));
            }
        }
        Ok(())
    }

    fn set_name(&mut self, name: &[u8]) -> Outcome {
        check_length(name)?;
        self.name = (!name.is_empty()).then(|| name.into());
        Ok(())
    }

    fn subscribed(&mut self, command: &str) -> &mut BTreeSet<Vec<u8>> {
        if command.starts_with('p') { &mut self.patterns } else { &mut self.channels }
    }

    fn subscribe(&mut self, command: &str, names: &[Vec<u8>]) -> Outcome {
        names.iter().try_for_each(|name| check_length(name))?;
        let added = names.iter().filter(|name| !self.subscribed(command).contains(*name)).count();
        if self.subscriptions() + added > SUBSCRIPTIONS {
            return Err(format!("ERR a connection can have at most {SUBSCRIPTIONS} subscriptions"));
        }
        for name in names {
            self.subscribed(command).insert(name.clone());
            self.confirm(command, Some(name));
        }
        Ok(())
    }

    fn unsubscribe(&mut self, command: &str, names: &[Vec<u8>]) {
        let names = if names.is_empty() { self.subscribed(command).iter().cloned().collect() } else { names.to_vec() };
        if names.is_empty() {
            self.confirm(command, None);
        }
        for name in &names {
            self.subscribed(command).remove(name);
            self.confirm(command, Some(name));
        }
    }

    fn confirm(&mut self, command: &str, name: Option<&Vec<u8>>) {
        self.reply.push(3);
        self.reply.bulk(command);
        self.reply.optional_bulk(name);
        self.reply.integer(self.subscriptions());
    }
}

#[derive(Default)]
struct HelloOptions<'a> {
    login: Option<(&'a [u8], &'a [u8])>,
    name: Option<&'a [u8]>,
}

fn hello_options(mut words: &[Vec<u8>]) -> Result<HelloOptions<'_>, String> {
    let mut options = HelloOptions::default();
    loop {
        match words {
            [] => return Ok(options),
            [option, user, password, rest @ ..] if is(option, "auth") => {
                (options.login, words) = (Some((&user[..], &password[..])), rest);
            }
            [option, name, rest @ ..] if is(option, "setname") => (options.name, words) = (Some(&name[..]), rest),
            [option, ..] => return Err(format!("ERR Syntax error in HELLO option '{}'", lowercase(option))),
        }
    }
}

fn check_length(name: &[u8]) -> Outcome {
    if name.len() <= NAME_BYTES { Ok(()) } else { Err(format!("ERR a name can have at most {NAME_BYTES} bytes")) }
}

/// Printable, since errors quote it.
fn lowercase(word: &[u8]) -> String {
    word[..word.len().min(NAME_BYTES)].to_ascii_lowercase().escape_ascii().to_string()
}

fn wrong_arity(command: &str) -> String {
    format!("ERR wrong number of arguments for '{command}' command")
}
