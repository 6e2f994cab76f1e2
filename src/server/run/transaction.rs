//! `MULTI`, `EXEC` and `WATCH`.

use std::collections::HashMap;

use super::{borrowed, owned};
use crate::commands::row::*;
use crate::commands::{Command, Outcome};
use crate::server::{ClientKey, Server, acl};

type DbKey = (usize, Vec<u8>);

#[derive(Default)]
pub struct Transaction {
    queue: Vec<(&'static Command, Vec<Vec<u8>>)>,
    /// A command was refused while queuing.
    pub is_doomed: bool,
    /// The flags that some queued command has, and that some lacks.
    present: Flags,
    absent: Flags,
    bytes: usize,
}

impl Transaction {
    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn queued(&self) -> impl Iterator<Item = &Vec<Vec<u8>>> {
        self.queue.iter().map(|(_, args)| args)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// `EXEC` needs whatever any command needs, and is allowed only where all are.
    pub fn flags(&self) -> Flags {
        let allowances = LOADING | STALE;
        (self.present & !allowances) | (allowances & !self.absent)
    }
}

/// What one client watches.
#[derive(Default)]
pub struct Watch {
    /// Each key, and whether it was alive then. Removing one that was not is no change.
    keys: HashMap<DbKey, bool>,
    pub is_broken: bool,
}

impl Watch {
    /// Whether it has a say in the next `EXEC`.
    pub fn is_in_force(&self) -> bool {
        !self.keys.is_empty() || self.is_broken
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }
}

#[derive(Default)]
pub struct Watchers(HashMap<DbKey, Vec<ClientKey>>);

impl Watchers {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Server {
    pub(super) fn transaction_command(&mut self, key: ClientKey, command: &Command, args: &[&[u8]]) -> Outcome {
        match (command.name, self.clients[key].transaction.is_some()) {
            ("multi", true) => return Err("ERR MULTI calls can not be nested".into()),
            ("multi", false) => self.clients[key].transaction = Some(Transaction::default()),
            ("exec", _) => return self.exec(key),
            ("discard", false) => return Err("ERR DISCARD without MULTI".into()),
            ("discard", true) => self.discard_transaction(key),
            ("watch", true) => return Err("ERR WATCH inside MULTI is not allowed".into()),
            ("watch", false) => args[1..].iter().for_each(|name| self.watch(key, name)),
            _ => self.unwatch(key),
        }
        self.clients[key].out.ok();
        Ok(())
    }

    /// Queues the command, unless it is one that acts on the transaction itself.
    pub(super) fn enqueue(&mut self, key: ClientKey, command: &'static Command, args: &[&[u8]]) -> bool {
        if matches!(&command.full_name[..], "exec" | "discard" | "multi" | "watch" | "quit" | "reset") {
            return false;
        }
        let flags = self.effective_flags(key, command, args);
        let client = &mut self.clients[key];
        if let Some(transaction) = client.transaction.as_mut().filter(|transaction| !transaction.is_doomed) {
            transaction.queue.push((command, owned(args)));
            transaction.present |= flags;
            transaction.absent |= !flags;
            transaction.bytes += args.iter().map(|arg| arg.len() + size_of::<Vec<u8>>()).sum::<usize>();
        }
        client.last_command = Some(command);
        client.out.raw(b"+QUEUED\r\n");
        true
    }

    pub fn discard_transaction(&mut self, key: ClientKey) {
        self.clients[key].transaction = None;
        self.unwatch(key);
    }

    fn exec(&mut self, key: ClientKey) -> Outcome {
        let transaction = self.clients[key].transaction.take().ok_or("ERR EXEC without MULTI")?;
        let watch = &self.clients[key].watch;
        let is_broken =
            watch.is_broken || watch.keys.iter().any(|(name, &was_alive)| was_alive && !self.is_alive(name));
        self.unwatch(key);
        if transaction.is_doomed {
            return Err("EXECABORT Transaction discarded because of previous errors.".into());
        }
        if is_broken {
            self.clients[key].out.null_array();
            return Ok(());
        }
        self.clients[key].out.array(transaction.len());
        for (command, args) in &transaction.queue {
            let args = borrowed(args);
            self.context.may_block = false;
            self.refresh_observers();
            if let Err(denial) = self.check_permission(key, command, &args, acl::Context::Transaction) {
                self.reply_error(key, &denial.error(command, &args).into());
            } else {
                let _ = self.call(key, command, &args, None);
            }
        }
        self.finish_deferred_demotion();
        Ok(())
    }

    fn is_alive(&self, (db, name): &DbKey) -> bool {
        self.keyspace[*db].get(name).is_some_and(|entry| entry.expires_at.is_none_or(|time| time >= self.context.now))
    }

    fn watch(&mut self, key: ClientKey, name: &[u8]) {
        let name = (self.clients[key].db, name.to_vec());
        if !self.clients[key].watch.keys.contains_key(&name) {
            let is_alive = self.is_alive(&name);
            self.clients[key].watch.keys.insert(name.clone(), is_alive);
            self.watchers.0.entry(name).or_default().push(key);
        }
    }

    pub fn unwatch(&mut self, key: ClientKey) {
        for (name, _) in std::mem::take(&mut self.clients[key].watch).keys {
            if let Some(watchers) = self.watchers.0.get_mut(&name) {
                watchers.retain(|&watcher| watcher != key);
                if watchers.is_empty() {
                    self.watchers.0.remove(&name);
                }
            }
        }
    }

    pub(super) fn touch_watchers(&mut self, db: usize, name: &[u8], only_if_it_was_alive: bool) {
        if self.watchers.is_empty() {
            return;
        }
        let name = (db, name.to_vec());
        for &key in self.watchers.0.get(&name).into_iter().flatten() {
            let watch = &mut self.clients[key].watch;
            watch.is_broken |= !only_if_it_was_alive || watch.keys.get(&name) == Some(&true);
        }
    }

    /// After a database's contents were replaced: a key that was absent before and after has not changed.
    pub(super) fn touch_all_watchers(&mut self, db: usize) {
        for name in self.watchers.0.keys().filter(|name| name.0 == db).cloned().collect::<Vec<_>>() {
            self.touch_watchers(db, &name.1, !self.is_alive(&name));
        }
    }
}
