//! Client-side caching: which clients to tell when a key changes.
//!
//! In the default mode a client is told once about each key that it read; in broadcast mode, about every key under
//! its prefixes. Keys are not told apart by database. Messages collect here until the server takes them, which it does
//! between commands, so that none lands inside a reply.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::commands::{Error, Outcome, integer, is, lossy};
use crate::resp::Reply;

const MAX_PREFIXES_PER_CLIENT: usize = 1024;

type ClientId = u64;
type Key = Vec<u8>;

/// A message for one tracking client.
pub struct Invalidation {
    pub client: ClientId,
    /// `None` stands for every key.
    pub keys: Option<Vec<Key>>,
}

#[derive(Default)]
pub struct Tracker {
    /// The connection that gets the messages, if not the client's own.
    pub redirect: Option<ClientId>,
    pub redirect_is_broken: bool,
    broadcast: bool,
    prefixes: Vec<Key>,
    opt_in: bool,
    opt_out: bool,
    /// Not told of its own changes.
    no_loop: bool,
    /// `CLIENT CACHING` turned the opt-in or opt-out around for the next command.
    exception: bool,
}

impl Tracker {
    fn hears(&self, own_id: ClientId, change_by: Option<ClientId>) -> bool {
        !(self.no_loop && change_by == Some(own_id))
    }
}

#[derive(Default)]
pub struct Tracking {
    trackers: HashMap<ClientId, Tracker>,
    /// May name clients that have gone; they are dropped with the key.
    readers: BTreeMap<Key, BTreeSet<ClientId>>,
    reader_count: usize,
    /// Eviction goes round the keys in order, and goes on after this one.
    last_evicted: Key,
    listeners: BTreeMap<Key, BTreeSet<ClientId>>,
    /// The changed keys by listener and prefix.
    broadcasts: BTreeMap<(ClientId, Key), BTreeSet<Key>>,
    pending: Vec<Invalidation>,
}

impl Tracking {
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.trackers.is_empty()
    }

    pub fn tracker(&mut self, client: ClientId) -> Option<&mut Tracker> {
        self.trackers.get_mut(&client)
    }

    /// Notes the keys that a client has read.
    pub fn remember<'a>(&mut self, client: ClientId, keys: impl Iterator<Item = &'a [u8]>) {
        let Some(tracker) = self.trackers.get(&client) else { return };
        if tracker.broadcast || (tracker.opt_in && !tracker.exception) || (tracker.opt_out && tracker.exception) {
            return;
        }
        for key in keys {
            let readers = self.readers.entry(key.into()).or_default();
            // A key that never changes would otherwise collect every client that ever read it.
            if readers.len() > 2 * self.trackers.len() {
                self.reader_count -= readers.extract_if(.., |reader| !self.trackers.contains_key(reader)).count();
            }
            self.reader_count += usize::from(readers.insert(client));
        }
    }

    /// Ends the reach of `CLIENT CACHING`. Call it after each of the client's other commands, outside a transaction.
    pub fn end_exception(&mut self, client: ClientId) {
        if let Some(tracker) = self.tracker(client) {
            tracker.exception = false;
        }
    }

    /// `by` is the client that made the change; expiry and eviction have none.
    pub fn key_changed(&mut self, key: &[u8], by: Option<ClientId>) {
        for (prefix, listeners) in self.listeners.iter().filter(|(prefix, _)| key.starts_with(prefix)) {
            for &client in listeners.iter().filter(|&&client| self.trackers[&client].hears(client, by)) {
                self.broadcasts.entry((client, prefix.clone())).or_default().insert(key.into());
            }
        }
        self.forget_key(key, by);
    }

    fn forget_key(&mut self, key: &[u8], by: Option<ClientId>) {
        let readers = self.readers.remove(key).unwrap_or_default();
        self.reader_count -= readers.len();
        for client in readers {
            if self.trackers.get(&client).is_some_and(|it| !it.broadcast && it.hears(client, by)) {
                self.pending.push(Invalidation { client, keys: Some(vec![key.into()]) });
            }
        }
    }

    /// After a database was flushed, swapped or replaced by a full sync.
    pub fn everything_changed(&mut self) {
        self.readers.clear();
        self.reader_count = 0;
        self.pending.extend(self.trackers.keys().map(|&client| Invalidation { client, keys: None }));
    }

    /// Takes the messages that are due, after invalidating the keys beyond `tracking-table-max-keys`.
    pub fn take_messages(&mut self, max_keys: usize) -> Vec<Invalidation> {
        while max_keys > 0 && self.readers.len() > max_keys {
            let mut next = self.readers.range(self.last_evicted.clone()..).chain(&self.readers);
            let key = next.next().map(|(key, _)| key.clone()).unwrap_or_default();
            self.forget_key(&key, None);
            self.last_evicted = key;
        }
        let mut messages = std::mem::take(&mut self.pending);
        for ((client, _), keys) in std::mem::take(&mut self.broadcasts) {
            messages.push(Invalidation { client, keys: Some(keys.into_iter().collect()) });
        }
        messages
    }

    /// Turns tracking off, as when the client goes or is reset.
    pub fn remove_client(&mut self, client: ClientId) {
        for prefix in self.trackers.remove(&client).into_iter().flat_map(|tracker| tracker.prefixes) {
            if self.listeners.get_mut(&prefix).is_some_and(|others| others.remove(&client) && others.is_empty()) {
                self.listeners.remove(&prefix);
            }
        }
        if self.trackers.is_empty() {
            *self = Tracking::default();
        }
    }

    /// `CLIENT TRACKING`, given what follows those two words.
    pub fn configure(&mut self, client: ClientId, args: &[&[u8]], exists: impl Fn(ClientId) -> bool) -> Outcome {
        let mut new = parse_options(&args[1..], exists)?;
        if is(args[0], "off") {
            self.remove_client(client);
            return Ok(());
        }
        if !is(args[0], "on") {
            return Err(Error::SYNTAX);
        }
        let old = self.trackers.get(&client);
        check_modes(&new, old)?;
        let old_prefixes = old.map_or(&[][..], |old| &old.prefixes);
        check_prefixes(&new.prefixes, old_prefixes)?;
        if new.broadcast && new.prefixes.is_empty() && old_prefixes.is_empty() {
            new.prefixes.push(Key::new());
        }
        new.prefixes.extend_from_slice(old_prefixes);
        for prefix in &new.prefixes {
            self.listeners.entry(prefix.clone()).or_default().insert(client);
        }
        self.trackers.insert(client, new);
        Ok(())
    }

    /// `CLIENT CACHING`.
    pub fn set_caching(&mut self, client: ClientId, answer: &[u8]) -> Outcome {
        let tracker = self.tracker(client).ok_or(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        )?;
        match (is(answer, "yes"), is(answer, "no")) {
            (true, _) if !tracker.opt_in => {
                Err("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.".into())
            }
            (_, true) if !tracker.opt_out => {
                Err("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.".into())
            }
            (false, false) => Err(Error::SYNTAX),
            _ => {
                tracker.exception = true;
                Ok(())
            }
        }
    }

    /// `CLIENT GETREDIR`: -1 when tracking is off, 0 without a redirection.
    pub fn redirection(&self, client: ClientId) -> i64 {
        self.trackers.get(&client).map_or(-1, |tracker| tracker.redirect.unwrap_or(0) as i64)
    }

    /// `CLIENT TRACKINGINFO`.
    pub fn describe(&self, client: ClientId, out: &mut Reply) {
        let (state, off) = (self.trackers.get(&client), Tracker::default());
        let tracker = state.unwrap_or(&off);
        let flags = [
            (true, if state.is_some() { "on" } else { "off" }),
            (tracker.broadcast, "bcast"),
            (tracker.opt_in, "optin"),
            (tracker.opt_out, "optout"),
            (tracker.exception, if tracker.opt_in { "caching-yes" } else { "caching-no" }),
            (tracker.no_loop, "noloop"),
            (tracker.redirect_is_broken, "broken_redirect"),
        ];
        out.map(3);
        out.bulk("flags");
        out.set(flags.iter().filter(|(on, _)| *on).count());
        flags.iter().filter(|(on, _)| *on).for_each(|(_, name)| out.bulk(name));
        out.bulk("redirect");
        out.integer(self.redirection(client));
        out.bulk("prefixes");
        out.bulks(&tracker.prefixes);
    }

    pub fn client_count(&self) -> usize {
        self.trackers.len()
    }

    /// The fields of `INFO stats`.
    pub fn statistics(&self) -> [(&'static str, usize); 3] {
        [
            ("tracking_total_keys", self.readers.len()),
            ("tracking_total_items", self.reader_count),
            ("tracking_total_prefixes", self.listeners.len()),
        ]
    }
}

fn parse_options(mut rest: &[&[u8]], exists: impl Fn(ClientId) -> bool) -> Outcome<Tracker> {
    let mut tracker = Tracker::default();
    while let Some(option) = rest.split_off_first() {
        match option.to_ascii_lowercase().as_slice() {
            b"bcast" => tracker.broadcast = true,
            b"optin" => tracker.opt_in = true,
            b"optout" => tracker.opt_out = true,
            b"noloop" => tracker.no_loop = true,
            b"prefix" => tracker.prefixes.push(rest.split_off_first().ok_or(Error::SYNTAX)?.to_vec()),
            b"redirect" => {
                let target = integer(rest.split_off_first().ok_or(Error::SYNTAX)?)? as ClientId;
                if tracker.redirect.replace(target).is_some() {
                    return Err("ERR A client can only redirect to a single other client".into());
                }
                if !exists(target) {
                    return Err("ERR The client ID you want redirect to does not exist".into());
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(tracker)
}

fn check_modes(new: &Tracker, old: Option<&Tracker>) -> Outcome {
    let switch = |mode: &str| {
        Err(format!(
            "ERR You can't switch {mode} before disabling tracking for this client, and then re-enabling it with a \
             different mode."
        )
        .into())
    };
    match old {
        _ if !new.broadcast && !new.prefixes.is_empty() => {
            Err("ERR PREFIX option requires BCAST mode to be enabled".into())
        }
        Some(old) if old.broadcast != new.broadcast => switch("BCAST mode on/off"),
        _ if new.broadcast && (new.opt_in || new.opt_out) => {
            Err("ERR OPTIN and OPTOUT are not compatible with BCAST".into())
        }
        _ if new.opt_in && new.opt_out => Err("ERR You can't use both OPTIN and OPTOUT".into()),
        Some(old) if (old.opt_in && new.opt_out) || (old.opt_out && new.opt_in) => switch("OPTIN/OPTOUT mode"),
        _ => Ok(()),
    }
}

fn check_prefixes(new: &[Key], old: &[Key]) -> Outcome {
    if new.len() + old.len() > MAX_PREFIXES_PER_CLIENT {
        return Err(format!("ERR A client can track {MAX_PREFIXES_PER_CLIENT} prefixes at most").into());
    }
    for (index, prefix) in new.iter().enumerate() {
        for (others, kind) in [(old, "an existing"), (&new[index + 1..], "another provided")] {
            if let Some(other) = others.iter().find(|other| other.starts_with(prefix) || prefix.starts_with(other)) {
                let (prefix, other) = (lossy(prefix), lossy(other));
                return Err(format!(
                    "ERR Prefix '{prefix}' overlaps with {kind} prefix '{other}'. Prefixes for a single client must not \
                     overlap."
                )
                .into());
            }
        }
    }
    Ok(())
}
