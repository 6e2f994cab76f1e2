//! `CLIENT LIST` and `CLIENT KILL`: describing and choosing other connections.

use std::os::fd::AsRawFd;

use crate::commands::{Error, Outcome, integer, is, lossy};
use crate::resp::number::parse_integer;
use crate::server::clients::{Client, Life, Peer};
use crate::server::run::{Transaction, WaitingFor};
use crate::server::{ClientKey, Server};

#[derive(Clone, Copy, PartialEq, Eq)]
enum ClientType {
    Normal,
    PubSub,
    Replica,
    Primary,
}

impl ClientType {
    fn of(client: &Client) -> ClientType {
        match client.peer {
            Peer::Replica => ClientType::Replica,
            Peer::Primary => ClientType::Primary,
            Peer::Normal if client.subscriptions.is_empty() => ClientType::Normal,
            Peer::Normal => ClientType::PubSub,
        }
    }

    fn parse(name: &[u8]) -> Outcome<ClientType> {
        match name.to_ascii_lowercase().as_slice() {
            b"normal" => Ok(ClientType::Normal),
            b"pubsub" => Ok(ClientType::PubSub),
            b"replica" | b"slave" => Ok(ClientType::Replica),
            b"master" | b"primary" => Ok(ClientType::Primary),
            _ => Err(format!("ERR Unknown client type '{}'", lossy(name)).into()),
        }
    }
}

/// Whether the client is in a blocking command, as opposed to waiting for its turn.
pub fn is_blocked(client: &Client) -> bool {
    client.wait.as_ref().is_some_and(|wait| !matches!(wait.reason, WaitingFor::Admission))
}

impl Server {
    /// The client's line in `CLIENT LIST`. Fields about Redis's own buffers are there for parsers that expect them.
    pub(in crate::server) fn describe_client(&self, key: ClientKey) -> String {
        let client = &self.clients[key];
        let Client { id, address, local_address, db, .. } = client;
        let fd = client.socket.as_ref().map_or(-1, |socket| socket.descriptor().as_raw_fd());
        let [name, lib_name, lib_version, user] =
            [&client.name[..], &client.library[0], &client.library[1], client.user.name()].map(String::from_utf8_lossy);
        let [age, idle] =
            [client.connected_at, client.last_heard].map(|at| self.now.saturating_duration_since(at).as_secs());
        let flags = self.client_flags(client);
        let [sub, psub, ssub] = client.subscriptions.counts();
        let multi = client.transaction.as_ref().map_or(-1, |transaction| transaction.len() as i64);
        let multi_memory = client.transaction.as_ref().map_or(0, Transaction::bytes);
        let (input, input_free) =
            (client.input.len() - client.input_start, client.input.capacity() - client.input.len());
        let (unsent, reply_bytes) = (client.unsent(), client.out.len());
        let memory = size_of::<Client>() + client.input.capacity() + reply_bytes + multi_memory;
        let events = if client.output.is_stalled { "rw" } else { "r" };
        let command = client.last_command.map_or("NULL", |command| &command.full_name);
        let (redirect, resp) = (self.tracking.redirection(*id), 2 + u8::from(client.out.is_resp3()));
        format!(
            "id={id} addr={address} laddr={local_address} fd={fd} name={name} age={age} idle={idle} flags={flags} \
             db={db} sub={sub} psub={psub} ssub={ssub} multi={multi} qbuf={input} qbuf-free={input_free} argv-mem=0 \
             multi-mem={multi_memory} rbs={reply_bytes} rbp={reply_bytes} obl=0 oll=0 omem={unsent} tot-mem={memory} \
             events={events} cmd={command} user={user} redir={redirect} resp={resp} lib-name={lib_name} \
             lib-ver={lib_version}"
        )
    }

    fn client_flags(&self, client: &Client) -> String {
        let flags = [
            ('O', client.is_monitor),
            ('S', client.peer == Peer::Replica),
            ('M', client.peer == Peer::Primary),
            ('P', !client.subscriptions.is_empty()),
            ('x', client.transaction.is_some()),
            ('b', client.wait.is_some()),
            ('t', self.tracking.redirection(client.id) >= 0),
            ('d', client.watch.is_broken),
            ('c', client.life == Life::Closing),
            ('e', client.no_evict),
            ('T', client.no_touch),
        ];
        let set: String = flags.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
        if set.is_empty() { "N".into() } else { set }
    }

    pub(super) fn list_clients(&mut self, key: ClientKey, filter: &[&[u8]]) -> Outcome {
        let mut chosen = match filter {
            [] => self.clients.select(|_| true),
            [word, name] if is(word, "type") => {
                let wanted = ClientType::parse(name)?;
                self.clients.select(|client| ClientType::of(client) == wanted)
            }
            [word, ids @ ..] if is(word, "id") && !ids.is_empty() => {
                let ids: Option<Vec<_>> = ids.iter().map(|id| parse_integer(id)).collect();
                ids.ok_or("ERR Invalid client ID")?.into_iter().filter_map(|id| self.clients.by_id(id as u64)).collect()
            }
            _ => return Err(Error::SYNTAX),
        };
        chosen.sort_by_key(|&key| self.clients[key].id);
        chosen.dedup();
        let lines: String = chosen.into_iter().map(|key| self.describe_client(key) + "\n").collect();
        self.clients[key].out.verbatim(lines);
        Ok(())
    }

    pub(super) fn kill_clients(&mut self, key: ClientKey, args: &[&[u8]]) -> Outcome {
        let by_address_alone = args.len() == 1;
        let chosen = match args {
            [address] => self.clients_matching(key, &[b"addr", address, b"skipme", b"no"])?,
            filters => self.clients_matching(key, filters)?,
        };
        match chosen.len() {
            0 if by_address_alone => return Err("ERR No such client".into()),
            _ if by_address_alone => self.clients[key].out.ok(),
            count => self.clients[key].out.integer(count),
        }
        chosen.into_iter().for_each(|victim| self.disconnect(victim, "CLIENT KILL"));
        Ok(())
    }

    /// Closes a connection, but lets the one whose command is running get its reply first.
    pub(super) fn disconnect(&mut self, key: ClientKey, reason: &str) {
        if self.current == Some(key) { self.close_after_replies(key) } else { self.close_client(key, reason) }
    }

    fn clients_matching(&self, asker: ClientKey, filters: &[&[u8]]) -> Outcome<Vec<ClientKey>> {
        let (filters, []) = filters.as_chunks() else { return Err(Error::SYNTAX) };
        // An application must not be able to cut the store's own links.
        let is_privileged = self.managed.is_none() || self.clients[asker].is_internal;
        let may_kill = |client: &Client| is_privileged || !(client.is_internal || client.peer == Peer::Primary);
        let mut chosen = self.clients.select(may_kill);
        let mut skip_self = true;
        for &[name, value] in filters {
            let mut keep = |wanted: &dyn Fn(&Client) -> bool| chosen.retain(|&key| wanted(&self.clients[key]));
            match name.to_ascii_lowercase().as_slice() {
                b"id" => {
                    let id =
                        parse_integer(value).filter(|&id| id > 0).ok_or("ERR client-id should be greater than 0")?;
                    keep(&|client| client.id == id as u64);
                }
                b"type" => {
                    let wanted = ClientType::parse(value)?;
                    keep(&|client| ClientType::of(client) == wanted);
                }
                b"user" => {
                    self.acl.find(value).ok_or_else(|| format!("ERR No such user '{}'", lossy(value)))?;
                    keep(&|client| client.user.name() == value);
                }
                b"maxage" => {
                    let age = integer(value)?.max(0) as u64;
                    keep(&|client| self.now.saturating_duration_since(client.connected_at).as_secs() >= age);
                }
                b"addr" => keep(&|client| client.address.as_bytes() == value),
                b"laddr" => keep(&|client| client.local_address.as_bytes() == value),
                b"skipme" if is(value, "yes") || is(value, "no") => skip_self = is(value, "yes"),
                _ => return Err(Error::SYNTAX),
            }
        }
        chosen.retain(|&key| !(skip_self && key == asker));
        Ok(chosen)
    }
}
