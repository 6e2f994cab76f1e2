//! `REPLICAOF`, `REPLCONF`, `PSYNC` and their kin.

use super::{Upstream, random_id};
use crate::commands::{Command, Error, Outcome, integer, is};
use crate::replication::ReplicationId;
use crate::resp::number::parse_integer;
use crate::server::clients::Peer;
use crate::server::config::PrimaryAddress;
use crate::server::managed::RESUME_OPTION;
use crate::server::{ClientKey, Server};

impl Server {
    pub fn replication_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        match command.name {
            "replconf" => self.replconf(key, &args[1..]),
            "psync" | "sync" if self.clients[key].peer == Peer::Replica => Ok(()),
            "psync" => self.psync(key, args),
            "sync" => self.attach_replica(key, None, true),
            "role" => {
                self.reply_role(key);
                Ok(())
            }
            "wait" => self.wait(key, None, args[1], args[2]),
            "waitaof" => self.wait(key, Some(args[1]), args[2], args[3]),
            "failover" => self.failover(key, &args[1..]),
            _ => self.replicaof(key, args[1], args[2]),
        }
    }

    fn replicaof(&mut self, key: ClientKey, host: &[u8], port: &[u8]) -> Outcome {
        if self.replication.handover.is_some() {
            return Err("ERR REPLICAOF not allowed while failing over.".into());
        }
        if is(host, "no") && is(port, "one") {
            (self.replication.deferred_upstream, self.config.replicaof) = (None, None);
            if !self.replication.is_primary() {
                // What a transaction did while this was a replica belongs in no stream.
                self.end_unit();
                self.promote(random_id());
            }
            self.clients[key].out.ok();
            return Ok(());
        }
        if self.clients[key].peer == Peer::Replica {
            return Err("ERR Command is not valid when client is a replica.".into());
        }
        let port = parse_integer(port).and_then(|port| port.try_into().ok()).ok_or("ERR Invalid master port")?;
        let is_name = (1..=255).contains(&host.len()) && host.iter().all(u8::is_ascii_graphic);
        let host = is_name.then(|| String::from_utf8_lossy(host).into_owned()).ok_or("ERR Invalid master host")?;
        let current = self.replication.link().map(|link| &link.upstream);
        if current.is_some_and(|current| current.host.eq_ignore_ascii_case(&host) && current.port == port) {
            self.clients[key].out.status("OK Already connected to specified master");
            return Ok(());
        }
        if self.replication.is_primary() && !self.context.may_block {
            // The transaction's later writes would be in the data but in no stream, which no partial resync repairs.
            self.config.replicaof = Some(PrimaryAddress { host: host.clone(), port });
            self.replication.deferred_upstream = Some(Upstream::at(host, port));
        } else {
            self.follow(Upstream::at(host, port));
        }
        self.clients[key].out.ok();
        Ok(())
    }

    /// Carries out a `REPLICAOF` that a primary was given inside a transaction.
    pub fn finish_deferred_demotion(&mut self) {
        if let Some(upstream) = self.replication.deferred_upstream.take() {
            self.follow(upstream);
        }
    }

    fn replconf(&mut self, key: ClientKey, args: &[&[u8]]) -> Outcome {
        let (pairs, []) = args.as_chunks() else { return Err(Error::SYNTAX) };
        let offset = |arg| parse_integer(arg).and_then(|offset| u64::try_from(offset).ok());
        for (number, &[option, value]) in pairs.iter().enumerate() {
            if is(option, "ack") {
                let fsynced = pairs.get(number + 1).filter(|[option, _]| is(option, "fack"));
                if let Some(applied) = offset(value) {
                    self.note_acknowledgement(key, applied, fsynced.and_then(|[_, value]| offset(value)));
                }
                return Ok(());
            }
            if is(option, RESUME_OPTION) {
                return self.resume_session(key, value);
            }
            if is(option, "getack") {
                return Ok(());
            }
            self.clients[key].introduction.get_or_insert_default().learn(option, value)?;
        }
        self.clients[key].out.ok();
        Ok(())
    }

    fn psync(&mut self, key: ClientKey, args: &[&[u8]]) -> Outcome {
        let (id, next_byte) = (ReplicationId::parse(args[1]), integer(args[2])?);
        if args.get(3).is_some_and(|word| is(word, "failover")) {
            if self.managed.is_some() {
                return Err("ERR PSYNC FAILOVER is not allowed: the operator chooses the primary".into());
            }
            if self.replication.is_primary() {
                return Err("ERR PSYNC FAILOVER can't be sent to a master.".into());
            }
            if id != Some(self.replication.history.id) {
                return Err("ERR PSYNC FAILOVER replid must match my replid.".into());
            }
            self.promote(random_id());
        }
        if self.replication.handover.is_some() {
            return Err("NOMASTERLINK Can't SYNC while failing over".into());
        }
        self.attach_replica(key, id.zip(u64::try_from(next_byte).ok().and_then(|next| next.checked_sub(1))), false)
    }
}
