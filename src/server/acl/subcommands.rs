//! The `ACL` command.

use std::path::Path;

use ring::rand::{SecureRandom, SystemRandom};

use super::command_rules::in_category;
use super::rules::{RuleError, Rules};
use super::selector::Selector;
use super::{Acl, DEFAULT_USER, User, check_user_name, starts_with_all_channels};
use crate::commands::{Command, Error, Outcome, TABLE, integer, is, lossy, subcommand_usage};
use crate::resp::Reply;
use crate::resp::number::hex;
use crate::server::config::Config;

impl Acl {
    /// Runs a subcommand for `caller`. After `SETUSER`, `DELUSER` and `LOAD`, connections must be checked again.
    pub fn run(
        &mut self,
        command: &Command,
        args: &[&[u8]],
        caller: &User,
        config: &Config,
        out: &mut Reply,
    ) -> Outcome {
        match (command.name, &args[2..]) {
            ("whoami", _) => out.bulk(caller.name()),
            ("users", _) => out.bulks(self.users.keys()),
            ("list", _) => out.bulks(self.users.values().map(|user| user.declaration().join(&b' '))),
            ("cat", []) => out.bulks(TABLE.category_names().collect::<Vec<_>>()),
            ("cat", [name]) => {
                let commands = in_category(name).ok_or_else(|| format!("ERR Unknown category '{}'", lossy(name)))?;
                out.bulks(commands.iter().map(|command| &command.full_name));
            }
            ("genpass", []) => out.bulk(generate_password(256)?),
            ("genpass", [bits]) => out.bulk(generate_password(integer(bits)?)?),
            ("setuser", [name, rules @ ..]) => self.set_user(name, rules, config).map(|()| out.ok())?,
            ("getuser", [name]) => match self.find(name) {
                Some(user) => describe(&user.rules(), out),
                None => out.null(),
            },
            ("deluser", names) if names.contains(&DEFAULT_USER) => {
                return Err("ERR The 'default' user cannot be removed".into());
            }
            ("deluser", names) => out.integer(names.iter().filter(|name| self.remove(name)).count()),
            ("dryrun", [name, request @ ..]) => self.dry_run(name, request, out)?,
            ("log", []) => self.log.write(10, out),
            ("log", [word]) if is(word, "reset") => {
                self.log.clear();
                out.ok();
            }
            ("log", [count]) => self.log.write(integer(count)?.max(0) as usize, out),
            ("load", _) => {
                acl_file(config)?;
                self.reload(config).map_err(|reason| format!("ERR {reason}. No user was changed"))?;
                out.ok();
            }
            ("save", _) => {
                self.save(acl_file(config)?).map_err(|error| format!("ERR Cannot save the ACL file: {error}"))?;
                out.ok();
            }
            _ => return Err(subcommand_usage(args)),
        }
        Ok(())
    }

    fn set_user(&mut self, name: &[u8], words: &[&[u8]], config: &Config) -> Outcome {
        check_user_name(name).map_err(|reason| format!("ERR {reason}"))?;
        let all_channels = starts_with_all_channels(config);
        let old = self.find(name).map_or_else(|| Rules::new(all_channels), |user| user.rules().clone());
        let new = old.with(words, all_channels).map_err(|error| match error {
            RuleError::Invalid { rule, reason } => {
                format!("ERR Error in ACL SETUSER modifier '{}': {reason}", lossy(&rule))
            }
            RuleError::UnclosedSelector { start } => {
                format!("ERR Unmatched parenthesis in acl selector starting at '{}'.", lossy(&start))
            }
        })?;
        self.set(name, new);
        Ok(())
    }

    fn dry_run(&self, name: &[u8], request: &[&[u8]], out: &mut Reply) -> Outcome {
        let user = self.find(name).ok_or_else(|| format!("ERR User '{}' not found", lossy(name)))?;
        let command = TABLE.resolve(request).map_err(|_| format!("ERR Command '{}' not found", lossy(request[0])))?;
        if !command.accepts(request.len()) {
            return Err(Error::arity(&command.full_name));
        }
        match user.check(command, request).map_err(|denial| denial.object(command, request)) {
            Ok(()) => out.ok(),
            Err((kind, object)) => {
                let verb = if kind == "command" { "run" } else { "access" };
                out.bulk(format!("This user has no permissions to {verb} the '{}' {kind}", lossy(object)));
            }
        }
        Ok(())
    }
}

fn acl_file(config: &Config) -> Outcome<&Path> {
    config.aclfile.as_deref().ok_or(Error::fixed(
        "ERR This Redis instance is not configured to use an ACL file. You may want to specify users via the ACL \
         SETUSER command and then issue a CONFIG REWRITE (assuming you have a Redis configuration file set) in order \
         to store users in the Redis configuration.",
    ))
}

fn generate_password(bits: i64) -> Outcome<String> {
    if !(1..=4096).contains(&bits) {
        return Err(Error::fixed(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    let mut bytes = vec![0; (bits as usize).div_ceil(8)];
    SystemRandom::new().fill(&mut bytes).map_err(|_| "ERR The system has no source of randomness")?;
    Ok(hex(&bytes)[..(bits as usize).div_ceil(4)].into())
}

fn describe(rules: &Rules, out: &mut Reply) {
    out.map(6);
    out.bulk("flags");
    out.set(rules.flags().len());
    rules.flags().into_iter().for_each(|flag| out.bulk(flag));
    out.bulk("passwords");
    out.bulks(&rules.passwords);
    describe_selector(&rules.root, out);
    out.bulk("selectors");
    out.array(rules.further.len());
    for selector in &rules.further {
        out.map(3);
        describe_selector(selector, out);
    }
}

fn describe_selector(selector: &Selector, out: &mut Reply) {
    let parts = [selector.commands.words(), selector.key_words(), selector.channel_words()];
    for (field, words) in ["commands", "keys", "channels"].into_iter().zip(parts) {
        out.bulk(field);
        out.bulk(words.join(&b' '));
    }
}
