//! The command table against Redis's, and the compatibility page that is made from it.

use std::collections::BTreeMap;
use std::fmt::Write;

use crate::support::{Kind, Reply, Server};

/// `COMMAND`'s entries by name, subcommands included.
fn table(server: &Server) -> BTreeMap<String, Vec<Reply>> {
    let commands = server.run("COMMAND");
    let all = commands.items().iter().flat_map(|command| std::iter::once(command).chain(command.items()[9].items()));
    all.map(|entry| (entry.items()[0].text(), entry.items().to_vec())).collect()
}

/// Categories decide what an ACL grants, so a difference there is a difference in security.
#[test]
fn arity_keys_and_categories_are_redis_s() {
    let (ours, theirs) = (table(&Server::start(&[])), table(&Server::peer(Kind::Redis7, &[])));
    let facts = |entry: &[Reply]| {
        let telling = ["write", "readonly", "denyoom", "noscript", "movablekeys"];
        let flags: Vec<_> = telling.into_iter().filter(|flag| entry[2].items().iter().any(|it| it == flag)).collect();
        format!("arity {}, {flags:?}, keys {:?}, {:?}", entry[1], &entry[3..6], entry[6].clone().sorted())
    };
    // These have a later Redis's arity, lack subcommands, or take shard channels for keys only in cluster mode.
    let different = "zrank zrevrank command|getkeys command|getkeysandflags cluster latency module \
                     spublish ssubscribe sunsubscribe";
    let differences: Vec<_> = theirs
        .iter()
        .filter_map(|(name, entry)| Some((name, facts(ours.get(name)?), facts(entry))))
        .filter(|(name, ours, theirs)| (ours != theirs) != different.split(' ').any(|known| known == *name))
        .map(|(name, ours, theirs)| format!("{name}\n  ours: {ours}\n Redis: {theirs}"))
        .collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

fn spelled<'a>(names: impl Iterator<Item = &'a String>) -> String {
    names.map(|name| format!("`{}`", name.to_uppercase().replace('|', " "))).collect::<Vec<_>>().join(", ")
}

fn generated_part() -> String {
    let server = Server::start(&[]);
    let (ours, redis7) = (table(&server), table(&Server::peer(Kind::Redis7, &[])));
    let mut groups: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (name, docs) in server.run("COMMAND DOCS").pairs() {
        groups.entry(docs.field("group").text()).or_default().push(name.text());
    }

    let mut page = String::from("\n## Commands\n\n| Group | Commands |\n|---|---|\n");
    for (group, mut names) in groups {
        names.sort();
        writeln!(page, "| {group} | {} |", spelled(names.iter())).unwrap();
    }
    let newer = ours.keys().filter(|name| !redis7.contains_key(*name));
    writeln!(page, "\nBeyond Redis 7.0: {}.", spelled(newer)).unwrap();

    page += "\n## Not implemented\n\n| First in | Commands |\n|---|---|\n";
    let mut listed = ours.clone();
    for (kind, title) in Kind::PEERS.into_iter().zip(["Redis 7.0", "Redis 8.2", "Valkey 9.1"]) {
        let theirs = table(&Server::peer(kind, &[]));
        // The page describes these three as a whole, and a missing container stands for its subcommands.
        let is_missing = |name: &&String| match name.split_once('|') {
            Some((parent, _)) => {
                !listed.contains_key(*name)
                    && ours.contains_key(parent)
                    && !matches!(parent, "cluster" | "module" | "latency")
            }
            None => !listed.contains_key(*name),
        };
        let missing = spelled(theirs.keys().filter(is_missing));
        if !missing.is_empty() {
            writeln!(page, "| {title} | {missing} |").unwrap();
        }
        listed.extend(theirs);
    }
    page
}

#[test]
fn the_compatibility_page_is_current() {
    const MARK: &str = "<!-- The rest is generated: UPDATE_DOCS=1 cargo test --test introspection compatibility -->\n";
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/compatibility.md");
    let page = std::fs::read_to_string(path).unwrap();
    let current = format!("{}{MARK}{}", page.split_once(MARK).expect("the page has its mark").0, generated_part());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        return std::fs::write(path, current).unwrap();
    }
    assert!(page == current, "docs/compatibility.md is stale. {MARK}");
}
