//! `COMMAND`: the command table, as clients see it.

use crate::commands::row::{self, Flags, KeyUse, Keys};
use crate::commands::{Command, Error, Outcome, TABLE, glob, is};
use crate::resp::Reply;

const FLAG_NAMES: [(Flags, &str); 15] = [
    (row::WRITE, "write"),
    (row::READONLY, "readonly"),
    (row::DENY_OOM, "denyoom"),
    (row::ADMIN, "admin"),
    (row::PUBSUB, "pubsub"),
    (row::NO_SCRIPT, "noscript"),
    (row::BLOCKING, "blocking"),
    (row::LOADING, "loading"),
    (row::STALE, "stale"),
    (row::SKIP_MONITOR, "skip_monitor"),
    (row::SKIP_SLOWLOG, "skip_slowlog"),
    (row::FAST, "fast"),
    (row::NO_AUTH, "no_auth"),
    (row::NO_MULTI, "no_multi"),
    (row::ALLOW_BUSY, "allow_busy"),
];

const KEY_USE_NAMES: [(KeyUse, &str); 8] = [
    (row::RO, "RO"),
    (row::RW, "RW"),
    (row::OW, "OW"),
    (row::RM, "RM"),
    (row::ACCESS, "access"),
    (row::UPDATE, "update"),
    (row::INSERT, "insert"),
    (row::DELETE, "delete"),
];

pub fn run(command: &Command, args: &[&[u8]], out: &mut Reply) -> Outcome {
    let top_level = || TABLE.commands().iter().filter(|command| command.parent.is_none()).collect::<Vec<_>>();
    match (command.name, args.get(2..).unwrap_or_default()) {
        ("command" | "info", []) => {
            out.array(top_level().len());
            top_level().into_iter().for_each(|command| write_info(command, out));
        }
        ("info", names) => {
            out.array(names.len());
            for name in names {
                match TABLE.find_by_full_name(name) {
                    Some(command) if !out.is_overflowing() => write_info(command, out),
                    _ => out.null(),
                }
            }
        }
        ("count", _) => out.integer(top_level().len()),
        ("list", filter) => out.bulks(list(filter)?),
        ("docs", []) => write_docs(&top_level(), out),
        ("docs", names) => {
            write_docs(&names.iter().filter_map(|name| TABLE.find_by_full_name(name)).collect::<Vec<_>>(), out)
        }
        (name, request) => write_keys(request, name == "getkeysandflags", out)?,
    }
    Ok(())
}

fn list(filter: &[&[u8]]) -> Outcome<Vec<&'static str>> {
    let wanted: &dyn Fn(&Command) -> bool = match *filter {
        [] => &|_| true,
        [word, ..] if !is(word, "filterby") => return Err(Error::SYNTAX),
        [_, kind, _] if is(kind, "module") => &|_| false,
        [_, kind, name] if is(kind, "aclcat") => {
            &move |command| command.categories().any(|category| is(name, category))
        }
        [_, kind, pattern] if is(kind, "pattern") => {
            let pattern = glob(&pattern.to_ascii_lowercase())?;
            &move |command| pattern.matches(command.full_name.as_bytes())
        }
        _ => return Err(Error::SYNTAX),
    };
    Ok(TABLE.commands().iter().filter(|command| wanted(command)).map(|command| command.full_name.as_str()).collect())
}

fn write_keys(request: &[&[u8]], with_use: bool, out: &mut Reply) -> Outcome {
    let command = TABLE.resolve(request).map_err(|_| "ERR Invalid command specified")?;
    if command.keys.is_empty() {
        return Err("ERR The command has no key arguments".into());
    }
    if !command.accepts(request.len()) {
        return Err("ERR Invalid number of arguments specified for command".into());
    }
    let keys = command.keys_of(request);
    if keys.is_empty() && !command.has(row::SCRIPTING) {
        return Err("ERR Invalid arguments specified for command".into());
    }
    out.array(keys.len());
    for (position, usage) in keys {
        if with_use {
            out.array(2);
        }
        out.bulk(request[position]);
        if with_use {
            write_key_use(usage, out);
        }
    }
    Ok(())
}

fn write_words(words: impl Iterator<Item = impl AsRef<[u8]>>, out: &mut Reply) {
    let words: Vec<_> = words.collect();
    out.set(words.len());
    words.into_iter().for_each(|word| out.status(word));
}

fn write_key_use(usage: KeyUse, out: &mut Reply) {
    write_words(KEY_USE_NAMES.iter().filter(|(bit, _)| usage & bit != 0).map(|(_, name)| name), out);
}

/// Redis's two commands whose key has a fixed place but whose use depends on the options.
fn has_fixed_searched_key(command: &Command) -> bool {
    matches!(&command.full_name[..], "set" | "bitfield")
}

/// The first key, the last key and the step, as clients from before key specifications read them; and whether there
/// can be other keys.
fn key_range(command: &Command) -> ([i64; 3], bool) {
    match &command.full_name[..] {
        _ if has_fixed_searched_key(command) => return ([1, 1, 1], false),
        "sort" | "sort_ro" | "georadius" | "georadiusbymember" => return ([1, 1, 1], true),
        "migrate" => return ([3, 3, 1], true),
        _ => {}
    }
    let (mut range, mut movable) = ([0; 3], false);
    for keys in command.keys {
        match (*keys, range) {
            (Keys::Range { first, last, step, .. }, [0, ..]) => range = [first as i64, last as i64, step as i64],
            (Keys::Range { first, last, step: 1, .. }, [_, end, 1]) if first as i64 == end + 1 => {
                range[1] = last as i64
            }
            _ => movable = true,
        }
    }
    (range, movable)
}

fn write_info(command: &Command, out: &mut Reply) {
    let (range, movable) = key_range(command);
    out.array(10);
    out.bulk(&command.full_name);
    out.integer(command.arity);
    let flags = FLAG_NAMES.iter().filter(|(flag, _)| command.has(*flag)).map(|&(_, name)| name);
    let keys_are_optional = command.has(row::SCRIPTING) && !command.keys.is_empty();
    write_words(
        flags.chain(keys_are_optional.then_some("no_mandatory_keys")).chain(movable.then_some("movablekeys")),
        out,
    );
    range.into_iter().for_each(|number| out.integer(number));
    write_words(command.categories().map(|category| format!("@{category}")), out);
    // Tips are for cluster clients.
    out.set(0);
    out.set(command.keys.len());
    for &keys in command.keys {
        let fixed = row::key(1, row::RW | row::ACCESS | row::UPDATE);
        write_key_specification(if has_fixed_searched_key(command) { fixed } else { keys }, out);
    }
    out.array(command.children().len());
    command.children().iter().for_each(|child| write_info(child, out));
}

fn write_key_specification(keys: Keys, out: &mut Reply) {
    type Step<'a> = (&'a str, &'a [(&'a str, i64)]);
    let (usage, begin, find): (_, Step, Step) = match keys {
        Keys::Range { first, last, step, usage } => {
            let last = if last < 0 { last } else { last - first as isize } as i64;
            (
                usage,
                ("index", &[("index", first as i64)]),
                ("range", &[("lastkey", last), ("keystep", step as i64), ("limit", 0)]),
            )
        }
        Keys::Counted { count_at, usage } => (
            usage,
            ("index", &[("index", count_at as i64)]),
            ("keynum", &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]),
        ),
        Keys::Search(_) => (0, ("unknown", &[]), ("unknown", &[])),
    };
    out.map(3);
    out.bulk("flags");
    write_key_use(usage, out);
    for (name, (kind, fields)) in [("begin_search", begin), ("find_keys", find)] {
        out.bulk(name);
        out.map(2);
        ["type", kind, "spec"].into_iter().for_each(|word| out.bulk(word));
        out.map(fields.len());
        for &(field, value) in fields {
            out.bulk(field);
            out.integer(value);
        }
    }
}

/// The table holds no prose, so a command's documentation is its group and its subcommands.
fn write_docs(commands: &[&Command], out: &mut Reply) {
    out.map(commands.len());
    for command in commands {
        let children: Vec<_> = command.children().iter().collect();
        out.bulk(&command.full_name);
        out.map(if children.is_empty() { 3 } else { 4 });
        // redis-cli's `help` prints these two without checking that they are there.
        ["summary", "", "since", "", "group", command.group].into_iter().for_each(|word| out.bulk(word));
        if !children.is_empty() {
            out.bulk("subcommands");
            write_docs(&children, out);
        }
    }
}
