//! Who may do what in a managed store. The application's users can change no role, and no setting that a promise
//! rests on.

use std::rc::Rc;

use super::secrets::matches;
use super::{Managed, Role};
use crate::commands::{Command, Outcome, is};
use crate::failover::Duty;
use crate::failover::launch::{OPERATOR_SECRET, OPERATOR_USER, OWNED_DIRECTIVES, REPLICATION_SECRET, REPLICATION_USER};
use crate::server::acl::User;
use crate::server::clients::Client;

/// The `REPLCONF` options with which a member introduces itself.
const TERM_OPTION: &str = "replistore-term";
const RUN_OPTION: &str = "replistore-run";

/// Set when the server is started or from the store's spec, beside those that follow from the record.
const GUARDED_DIRECTIVES: &[&str] = &[
    "aclfile",
    "appenddirname",
    "appendfilename",
    "appendfsync",
    "appendonly",
    "bind",
    "dbfilename",
    "dir",
    "no-appendfsync-on-rewrite",
    "port",
    "replica-ignore-maxmemory",
    "requirepass",
    "slave-ignore-maxmemory",
];
const HARMLESS_DEBUG: &[&str] = &["sleep"];

impl Managed {
    /// The built-in user that these credentials name, if they are right.
    pub fn login(&self, user: &[u8], password: &[u8]) -> Option<Rc<User>> {
        let users = [(OPERATOR_USER, OPERATOR_SECRET), (REPLICATION_USER, REPLICATION_SECRET)];
        let (user, secret) = users.into_iter().find(|(name, _)| name.as_bytes() == user)?;
        let secret = self.plane.secrets.read(secret).inspect_err(|error| tracing::error!("{error:#}")).ok()?;
        matches(password, &secret).then(|| User::internal(user))
    }

    /// Judges an administrative command from one of the application's users.
    pub fn restrict(&self, command: &Command, args: &[&[u8]]) -> Outcome {
        let among = |word: &[u8], names: &[&str]| names.iter().any(|name| is(word, name));
        let refused = match &command.full_name[..] {
            "config|set" => {
                let owned = |name: &&&[u8]| {
                    among(name, OWNED_DIRECTIVES)
                        || among(name, GUARDED_DIRECTIVES)
                        || name.to_ascii_lowercase().starts_with(b"tls-")
                };
                let Some(name) = args.iter().skip(2).step_by(2).find(owned) else { return Ok(()) };
                format!("the setting '{}'", name.to_ascii_lowercase().escape_ascii())
            }
            "replicaof" | "slaveof" | "failover" => "roles".to_owned(),
            "shutdown" => "stopping a server".to_owned(),
            "config|rewrite" => "the configuration file".to_owned(),
            "acl|setuser" | "acl|deluser" | "acl|load" | "acl|save" => "users".to_owned(),
            name if name.starts_with("debug") && !args.get(1).is_some_and(|word| among(word, HARMLESS_DEBUG)) => {
                "this DEBUG command".to_owned()
            }
            _ => return Ok(()),
        };
        Err(format!("NOPERM This server is part of a ReplicatedStore, whose operator is in charge of {refused}").into())
    }

    /// Judges a request to replicate. Outsiders, such as `redis-cli --rdb`, are fed too, but count for nothing.
    pub fn admit_replica(&self, client: &Client) -> Outcome {
        let is_admitted = match (&self.role, member_run_id(client)) {
            (Role::Subordinate(Duty::Idle), _) | (Role::Subordinate(_), Some(_)) => false,
            (_, None) => true,
            (Role::Leader(leadership), Some(run_id)) => {
                option(client, TERM_OPTION) == Some(&self.term(leadership.lead.epoch))
                    && leadership.lead.replicas.iter().any(|replica| replica == run_id)
            }
        };
        // This code makes a replica try again later.
        if is_admitted { Ok(()) } else { Err("NOMASTERLINK This server has not been told to feed you".into()) }
    }

    pub(super) fn introduction(&self, epoch: u64, run_id: String) -> Vec<(String, String)> {
        vec![(TERM_OPTION.to_owned(), self.term(epoch)), (RUN_OPTION.to_owned(), run_id)]
    }

    fn term(&self, epoch: u64) -> String {
        format!("{}/{epoch}", self.store)
    }
}

/// The run ID of a replica that has proven to be a member.
pub fn member_run_id(client: &Client) -> Option<&str> {
    option(client, RUN_OPTION).filter(|_| client.is_internal)
}

fn option<'a>(client: &'a Client, name: &str) -> Option<&'a str> {
    let extras = &client.introduction.as_ref()?.extras;
    extras.iter().find(|(option, _)| option == name).map(|(_, value)| value.as_str())
}
