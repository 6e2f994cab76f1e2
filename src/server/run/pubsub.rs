//! Publish and subscribe. Shard channels are a namespace of their own, as on a Redis that is not in a cluster.

use std::collections::{BTreeSet, HashMap};

use crate::commands::{Command, Outcome, glob, globs, subcommand_usage};
use crate::resp::Reply;
use crate::server::{ClientKey, Server};
use crate::store::Glob;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Space {
    Channel,
    Pattern,
    Shard,
}

const SPACES: [Space; 3] = [Space::Channel, Space::Pattern, Space::Shard];

/// What one client listens to.
#[derive(Default)]
pub struct Subscriptions([BTreeSet<Vec<u8>>; 3]);

impl Subscriptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().all(BTreeSet::is_empty)
    }

    /// Of channels, patterns and shard channels.
    pub fn counts(&self) -> [usize; 3] {
        self.0.each_ref().map(BTreeSet::len)
    }

    /// Each name, and whether it is a pattern.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], bool)> {
        SPACES
            .into_iter()
            .flat_map(|space| self.0[space as usize].iter().map(move |name| (&name[..], space == Space::Pattern)))
    }
}

/// Who listens to what.
#[derive(Default)]
pub struct Channels {
    names: [HashMap<Vec<u8>, BTreeSet<ClientKey>>; 3],
    /// One for each name in [`Space::Pattern`].
    globs: HashMap<Vec<u8>, Glob>,
}

impl Channels {
    pub fn is_empty(&self) -> bool {
        self.names.iter().all(HashMap::is_empty)
    }

    /// Of channels, patterns and shard channels.
    pub fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(HashMap::len)
    }

    fn listeners(&self, space: Space, name: &[u8]) -> Vec<ClientKey> {
        self.names[space as usize].get(name).into_iter().flatten().copied().collect()
    }

    fn remove(&mut self, space: Space, name: &[u8], key: ClientKey) {
        let names = &mut self.names[space as usize];
        if names.get_mut(name).is_some_and(|listeners| listeners.remove(&key) && listeners.is_empty()) {
            names.remove(name);
            if space == Space::Pattern {
                self.globs.remove(name);
            }
        }
    }
}

impl Server {
    pub(super) fn pubsub_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        let space = match command.name {
            "psubscribe" | "punsubscribe" | "numpat" => Space::Pattern,
            "ssubscribe" | "sunsubscribe" | "spublish" | "shardchannels" | "shardnumsub" => Space::Shard,
            _ => Space::Channel,
        };
        let (names, out) = (&self.channels.names[space as usize], &mut self.clients[key].out);
        match command.name {
            "publish" | "spublish" => {
                let receivers = match space {
                    Space::Shard => {
                        self.broadcast(self.channels.listeners(space, args[1]), &[b"smessage", args[1], args[2]])
                    }
                    _ => self.publish(args[1], args[2]),
                };
                self.propagate(key, args);
                self.clients[key].out.integer(receivers);
            }
            "channels" | "shardchannels" if args.len() > 3 => return Err(subcommand_usage(args)),
            "channels" | "shardchannels" => {
                let pattern = glob(args.get(2).copied().unwrap_or(b"*"))?;
                out.bulks(names.keys().filter(|name| pattern.matches(name)).collect::<Vec<_>>());
            }
            "numsub" | "shardnumsub" => {
                out.array((args.len() - 2) * 2);
                for &name in &args[2..] {
                    out.bulk(name);
                    out.integer(names.get(name).map_or(0, BTreeSet::len));
                }
            }
            "numpat" => out.integer(names.len()),
            "subscribe" | "psubscribe" | "ssubscribe" => {
                if space == Space::Pattern {
                    self.channels.globs.extend(super::owned(&args[1..]).into_iter().zip(globs(&args[1..])?));
                }
                for &name in &args[1..] {
                    self.clients[key].subscriptions.0[space as usize].insert(name.to_vec());
                    self.channels.names[space as usize].entry(name.to_vec()).or_default().insert(key);
                    self.confirm(key, command, space, Some(name));
                }
            }
            _ => self.unsubscribe(key, command, space, &args[1..]),
        }
        Ok(())
    }

    fn unsubscribe(&mut self, key: ClientKey, command: &Command, space: Space, names: &[&[u8]]) {
        let names = match names {
            [] => self.clients[key].subscriptions.0[space as usize].iter().cloned().collect(),
            _ => super::owned(names),
        };
        if names.is_empty() {
            self.confirm(key, command, space, None);
        }
        for name in names {
            self.clients[key].subscriptions.0[space as usize].remove(&name);
            self.channels.remove(space, &name, key);
            self.confirm(key, command, space, Some(&name));
        }
    }

    fn confirm(&mut self, key: ClientKey, command: &Command, space: Space, name: Option<&[u8]>) {
        let client = &mut self.clients[key];
        let [channels, patterns, shards] = client.subscriptions.counts();
        client.out.push(3);
        client.out.bulk(command.name);
        client.out.optional_bulk(name);
        client.out.integer(if space == Space::Shard { shards } else { channels + patterns });
    }

    pub fn unsubscribe_from_all(&mut self, key: ClientKey) {
        for (space, names) in SPACES.into_iter().zip(std::mem::take(&mut self.clients[key].subscriptions).0) {
            names.iter().for_each(|name| self.channels.remove(space, name, key));
        }
    }

    /// Returns how many subscriptions got the message.
    pub fn publish(&mut self, channel: &[u8], message: &[u8]) -> usize {
        let patterns = self.channels.globs.iter().filter(|(_, glob)| glob.matches(channel));
        let patterns: Vec<Vec<u8>> = patterns.map(|(pattern, _)| pattern.clone()).collect();
        let mut receivers =
            self.broadcast(self.channels.listeners(Space::Channel, channel), &[b"message", channel, message]);
        for pattern in patterns {
            let listeners = self.channels.listeners(Space::Pattern, &pattern);
            receivers += self.broadcast(listeners, &[b"pmessage", &pattern, channel, message]);
        }
        receivers
    }

    fn broadcast(&mut self, listeners: Vec<ClientKey>, parts: &[&[u8]]) -> usize {
        if !listeners.is_empty() {
            let mut body = Reply::default();
            parts.iter().for_each(|part| body.bulk(part));
            for &key in &listeners {
                self.push_to(key, |out| {
                    out.push(parts.len());
                    out.raw(body.bytes());
                });
            }
        }
        listeners.len()
    }
}
