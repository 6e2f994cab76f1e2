//! `CONFIG` and `ACL`: changing a running server.

use crate::commands::{Command, Outcome, globs, lossy};
use crate::server::clients::{Client, Peer};
use crate::server::config::{Config, set_failed};
use crate::server::tls::Tls;
use crate::server::{ClientKey, Server};
use crate::store::stream::BlockLimits;

impl Server {
    pub(in crate::server) fn config_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        match command.name {
            "get" => {
                let patterns = globs(&args[2..].iter().map(|it| it.to_ascii_lowercase()).collect::<Vec<_>>())?;
                let found = self.config.get(|name| patterns.iter().any(|pattern| pattern.matches(name.as_bytes())));
                let out = &mut self.clients[key].out;
                out.map(found.len());
                for (name, value) in found {
                    out.bulk(name);
                    out.bulk(value);
                }
                return Ok(());
            }
            "set" => {
                let changed = self.config.set(&args[2..], self.clients[key].is_local)?;
                // Setting a file name to what it was still reloads the certificates.
                let reload_tls = args[2..].iter().step_by(2).any(|name| name.to_ascii_lowercase().starts_with(b"tls-"));
                self.reconfigure(changed, reload_tls).map_err(|why| set_failed(&lossy(args[2]), &why))?;
            }
            "rewrite" => self.config.rewrite(&self.acl.user_lines(&self.config))?,
            _ => {
                self.stats.reset();
                self.context.stats = Default::default();
            }
        }
        self.clients[key].out.ok();
        Ok(())
    }

    /// Puts a configuration into effect, or changes nothing.
    fn reconfigure(&mut self, config: Config, reload_tls: bool) -> Result<(), String> {
        let tls = reload_tls.then(|| Tls::from_config(&config)).transpose()?;
        let old = std::mem::replace(&mut self.config, config);
        if let Err(error) = self.configure_disk() {
            self.config = old;
            return self.configure_disk().and(Err(error));
        }
        if let Some(tls) = tls {
            self.tls = tls;
        }
        // Tools write back what they read, which must not undo the passwords that ACL rules gave.
        if self.config.requirepass != old.requirepass {
            self.acl.set_default_password(self.config.requirepass.as_deref());
        }
        self.logging.set_level(self.config.loglevel);
        self.configure_commands();
        self.configure_replication();
        // Evicting here could put deletions in the middle of a transaction, so a lower limit takes effect right after.
        self.upkeep.is_out_of_memory &= self.is_over_maxmemory();
        self.upkeep.schedule();
        Ok(())
    }

    /// Copies the settings that commands read.
    pub(in crate::server) fn configure_commands(&mut self) {
        let (config, context) = (&self.config, &mut self.context);
        context.max_string_len = config.proto_max_bulk_len as usize;
        context.clock.counts_frequency = config.maxmemory_policy.counts_frequency();
        context.clock.log_factor = config.lfu_log_factor;
        context.clock.decay_minutes = (config.lfu_decay_time.as_secs() / 60) as u32;
        context.hll_sparse_max_bytes = config.hll_sparse_max_bytes as usize;
        context.stream_block_limits =
            BlockLimits { entries: config.stream_node_max_entries, bytes: config.stream_node_max_bytes as usize };
    }

    pub(in crate::server) fn acl_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        let client = &mut self.clients[key];
        self.acl.run(command, args, &client.user, &self.config, &mut client.out)?;
        if matches!(command.name, "setuser" | "deluser" | "load") {
            for key in self.clients.select(has_lost_rights) {
                self.disconnect(key, "its user was removed, or lost a channel that it listens to");
            }
        }
        Ok(())
    }
}

fn has_lost_rights(client: &Client) -> bool {
    let may_stay = |(channel, is_pattern)| client.user.may_subscribe(channel, is_pattern);
    client.peer != Peer::Primary && (client.user.is_removed() || !client.subscriptions.iter().all(may_stay))
}
