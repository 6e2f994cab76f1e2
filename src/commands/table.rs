//! The table of all commands, and finding a request's row in it.

use std::ops::Deref;
use std::sync::LazyLock;

use super::row::*;
use super::{Error, Outcome, lossy};

/// Each family with the name of its group in Redis's documentation.
const FAMILIES: &[(&str, &[Row])] = &[
    ("string", super::string::ROWS),
    ("string", super::lcs::ROWS),
    ("generic", super::key::ROWS),
    ("generic", super::expiry::ROWS),
    ("generic", super::scan::ROWS),
    ("generic", super::object::ROWS),
    ("generic", super::dump::ROWS),
    ("generic", super::sort::ROWS),
    ("list", super::list::ROWS),
    ("set", super::set::ROWS),
    ("hash", super::hash::ROWS),
    ("sorted-set", super::sorted_set::ROWS),
    ("geo", super::geo::ROWS),
    ("stream", super::stream::ROWS),
    ("bitmap", super::bitmap::ROWS),
    ("hyperloglog", super::hyperloglog::ROWS),
    ("connection", super::server_rows::CONNECTION_ROWS),
    ("transactions", super::server_rows::TRANSACTION_ROWS),
    ("pubsub", super::server_rows::PUBSUB_ROWS),
    ("scripting", super::server_rows::SCRIPT_ROWS),
    ("server", super::server_rows::SERVER_ROWS),
];

/// The ACL categories, in Redis's order, each with whether a row with these flags is in it.
type Category = (&'static str, fn(Flags) -> bool);
const CATEGORIES: [Category; 21] = [
    ("keyspace", |flags| flags & KEYSPACE != 0),
    ("read", |flags| flags & READONLY != 0 && flags & SCRIPTING == 0),
    ("write", |flags| flags & WRITE != 0),
    ("set", |flags| flags & SET != 0),
    ("sortedset", |flags| flags & SORTED_SET != 0),
    ("list", |flags| flags & LIST != 0),
    ("hash", |flags| flags & HASH != 0),
    ("string", |flags| flags & STRING != 0),
    ("bitmap", |flags| flags & BITMAP != 0),
    ("hyperloglog", |flags| flags & HYPERLOGLOG != 0),
    ("geo", |flags| flags & GEO != 0),
    ("stream", |flags| flags & STREAM != 0),
    ("pubsub", |flags| flags & PUBSUB != 0),
    ("admin", |flags| flags & ADMIN != 0),
    ("fast", |flags| flags & FAST != 0),
    ("slow", |flags| flags & FAST == 0),
    ("blocking", |flags| flags & BLOCKING != 0),
    ("dangerous", |flags| flags & (DANGEROUS | ADMIN) != 0),
    ("connection", |flags| flags & CONNECTION != 0),
    ("transaction", |flags| flags & TRANSACTION != 0),
    ("scripting", |flags| flags & SCRIPTING != 0),
];

const SLOTS: usize = 2048;
const VACANT: u16 = u16::MAX;

pub static TABLE: LazyLock<Table> = LazyLock::new(Table::build);

/// A row, with its place in the table.
pub struct Command {
    row: &'static Row,
    /// Its index in [`Table::commands`]. A command's subcommands come right after it.
    pub id: usize,
    /// Such as `get` or `config|get`.
    pub full_name: String,
    pub parent: Option<usize>,
    pub group: &'static str,
}

impl Deref for Command {
    type Target = Row;

    #[inline]
    fn deref(&self) -> &Row {
        self.row
    }
}

impl Command {
    /// Whether it has any of these flags.
    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.flags & flags != 0
    }

    #[inline]
    pub fn accepts(&self, arguments: usize) -> bool {
        let arity = self.arity.unsigned_abs() as usize;
        if self.arity < 0 { arguments >= arity } else { arguments == arity }
    }

    /// The position and use of each key among `args`.
    pub fn keys_of(&self, args: &[&[u8]]) -> Vec<(usize, KeyUse)> {
        let mut found = Vec::new();
        self.keys.iter().for_each(|keys| keys.locate(args, &mut found));
        found
    }

    /// The names of its ACL categories.
    pub fn categories(&self) -> impl Iterator<Item = &'static str> + use<> {
        let flags = self.flags;
        CATEGORIES.into_iter().filter(move |(_, includes)| includes(flags)).map(|(name, _)| name)
    }

    pub fn children(&self) -> &'static [Command] {
        &TABLE.commands[self.id + 1..][..self.subcommands.len()]
    }

    pub fn child(&self, name: &[u8]) -> Option<&'static Command> {
        self.children().iter().find(|child| super::is(name, child.name))
    }
}

pub struct Table {
    commands: Vec<Command>,
    slots: Vec<u16>,
}

#[inline]
fn first_slot(name: &[u8]) -> usize {
    name.iter().take(24).fold(0usize, |hash, byte| hash.wrapping_mul(37) ^ usize::from(byte | 0x20)) % SLOTS
}

impl Table {
    fn build() -> Table {
        let mut table = Table { commands: Vec::new(), slots: vec![VACANT; SLOTS] };
        for (group, row) in FAMILIES.iter().flat_map(|(group, rows)| rows.iter().map(move |row| (*group, row))) {
            assert!(table.find(row.name.as_bytes()).is_none(), "{} has two rows", row.name);
            let id = table.commands.len();
            let mut slot = first_slot(row.name.as_bytes());
            while table.slots[slot] != VACANT {
                slot = (slot + 1) % SLOTS;
            }
            table.slots[slot] = id as u16;
            table.commands.push(Command { row, id, full_name: row.name.into(), parent: None, group });
            for child in row.subcommands {
                let full_name = format!("{}|{}", row.name, child.name);
                table.commands.push(Command {
                    row: child,
                    id: table.commands.len(),
                    full_name,
                    parent: Some(id),
                    group,
                });
            }
        }
        table
    }

    /// Every command and subcommand.
    pub fn commands(&self) -> &[Command] {
        &self.commands
    }

    pub fn category_names(&self) -> impl Iterator<Item = &'static str> + use<> {
        CATEGORIES.into_iter().map(|(name, _)| name)
    }

    /// A top-level command, by its name in any letter case.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<&Command> {
        let mut slot = first_slot(name);
        loop {
            let command = self.commands.get(usize::from(self.slots[slot]))?;
            if super::is(name, command.name) {
                return Some(command);
            }
            slot = (slot + 1) % SLOTS;
        }
    }

    /// A command by a name such as `get` or `config|get`.
    pub fn find_by_full_name(&self, name: &[u8]) -> Option<&Command> {
        match memchr::memchr(b'|', name) {
            Some(bar) => self.find(&name[..bar])?.child(&name[bar + 1..]),
            None => self.find(name),
        }
    }

    /// The command or subcommand that a request names, whatever its arity. `args` is not empty.
    #[inline]
    pub fn resolve(&self, args: &[&[u8]]) -> Outcome<&Command> {
        let command = self.find(args[0]).ok_or_else(|| unknown_command(args))?;
        if command.subcommands.is_empty() || args.len() == 1 {
            return Ok(command);
        }
        command.child(args[1]).ok_or_else(|| {
            format!("ERR unknown subcommand '{}'. Try {} HELP.", lossy(args[1]), command.name.to_uppercase()).into()
        })
    }
}

#[cold]
fn unknown_command(args: &[&[u8]]) -> Error {
    let mut shown = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = 128usize.checked_sub(shown.len()) else { break };
        shown += &format!("'{}' ", lossy(&arg[..arg.len().min(room)]));
    }
    format!("ERR unknown command '{}', with args beginning with: {shown}", lossy(args[0])).into()
}
