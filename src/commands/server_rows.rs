//! The rows of the commands that the server runs itself, because they need more than the keyspace.

use super::prelude::*;

/// The version of Redis that the server says it is: the newest whose commands clients may rely on.
pub const REDIS_VERSION: &str = "7.2.4";

/// The part of the server that runs a command, which it tells apart by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    Acl,
    Admin,
    Client,
    Command,
    Config,
    Connection,
    Disk,
    Function,
    Memory,
    Migrate,
    PubSub,
    Replication,
    /// `EVAL`, `FCALL` and their variants.
    RunScript,
    /// The `SCRIPT` subcommands.
    Script,
    SlowLog,
    Transaction,
}

/// Needs no data.
const ANYTIME: Flags = LOADING | STALE;
const SESSION: Flags = NO_SCRIPT | ANYTIME;
const OPERATE: Flags = ADMIN | SESSION;
const LOGIN: Flags = SESSION | FAST | NO_AUTH | ALLOW_BUSY | CONNECTION;

const fn run(area: Area, name: &'static str, arity: i32, flags: Flags) -> Row {
    keyed(area, name, arity, flags, &[])
}

const fn keyed(area: Area, name: &'static str, arity: i32, flags: Flags, keys: &'static [Keys]) -> Row {
    Row { name, arity, flags, keys, run: Run::Server(area), subcommands: &[] }
}

pub(super) const CONNECTION_ROWS: &[Row] = &[
    run(Area::Connection, "auth", -2, LOGIN),
    run(Area::Connection, "hello", -1, LOGIN),
    run(Area::Connection, "quit", -1, LOGIN),
    run(Area::Connection, "reset", 1, LOGIN),
    run(Area::Connection, "ping", -1, FAST | CONNECTION),
    run(Area::Connection, "echo", 2, ANYTIME | FAST | CONNECTION),
    run(Area::Connection, "select", 2, ANYTIME | FAST | CONNECTION),
    run(Area::Connection, "readonly", 1, ANYTIME | FAST | CONNECTION),
    run(Area::Connection, "readwrite", 1, ANYTIME | FAST | CONNECTION),
    run(Area::Connection, "asking", 1, FAST | CONNECTION),
    container(
        "client",
        &[
            run(Area::Client, "id", 2, SESSION | CONNECTION),
            run(Area::Client, "info", 2, SESSION | CONNECTION),
            run(Area::Client, "getname", 2, SESSION | CONNECTION),
            run(Area::Client, "setname", 3, SESSION | CONNECTION),
            run(Area::Client, "setinfo", 4, SESSION | CONNECTION),
            run(Area::Client, "reply", 3, SESSION | CONNECTION),
            run(Area::Client, "no-touch", 3, SESSION | CONNECTION),
            run(Area::Client, "tracking", -3, SESSION | CONNECTION),
            run(Area::Client, "caching", 3, SESSION | CONNECTION),
            run(Area::Client, "getredir", 2, SESSION | CONNECTION),
            run(Area::Client, "trackinginfo", 2, SESSION | CONNECTION),
            run(Area::Client, "list", -2, OPERATE | CONNECTION),
            run(Area::Client, "kill", -3, OPERATE | CONNECTION),
            run(Area::Client, "pause", -3, OPERATE | CONNECTION),
            run(Area::Client, "unpause", 2, OPERATE | CONNECTION),
            run(Area::Client, "unblock", -3, OPERATE | CONNECTION),
            run(Area::Client, "no-evict", 3, OPERATE | CONNECTION),
            help(
                CONNECTION,
                &[
                    "ID | INFO | GETNAME | SETNAME <name> | SETINFO LIB-NAME|LIB-VER <value>",
                    "REPLY ON|OFF|SKIP | NO-TOUCH ON|OFF | NO-EVICT ON|OFF",
                    "TRACKING ON|OFF [REDIRECT <id>] [BCAST] [PREFIX <prefix> ...] [OPTIN] [OPTOUT] [NOLOOP]",
                    "CACHING YES|NO | GETREDIR | TRACKINGINFO",
                    "LIST [TYPE NORMAL|MASTER|REPLICA|PUBSUB] [ID <id> ...]",
                    "KILL <ip:port> | KILL [ID|ADDR|LADDR|TYPE|USER|MAXAGE|SKIPME <value> ...]",
                    "PAUSE <milliseconds> [WRITE|ALL] | UNPAUSE | UNBLOCK <id> [TIMEOUT|ERROR]",
                ],
            ),
        ],
    ),
];

const IN_MULTI: Flags = SESSION | FAST | ALLOW_BUSY | TRANSACTION;

pub(super) const TRANSACTION_ROWS: &[Row] = &[
    run(Area::Transaction, "multi", 1, IN_MULTI),
    run(Area::Transaction, "exec", 1, SESSION | SKIP_SLOWLOG | TRANSACTION),
    run(Area::Transaction, "discard", 1, IN_MULTI),
    keyed(Area::Transaction, "watch", -2, IN_MULTI, &[keys(1, -1, RO)]),
    run(Area::Transaction, "unwatch", 1, IN_MULTI),
];

pub(super) const PUBSUB_ROWS: &[Row] = &[
    run(Area::PubSub, "subscribe", -2, PUBSUB | SESSION),
    run(Area::PubSub, "psubscribe", -2, PUBSUB | SESSION),
    run(Area::PubSub, "ssubscribe", -2, PUBSUB | SESSION),
    run(Area::PubSub, "unsubscribe", -1, PUBSUB | SESSION),
    run(Area::PubSub, "punsubscribe", -1, PUBSUB | SESSION),
    run(Area::PubSub, "sunsubscribe", -1, PUBSUB | SESSION),
    run(Area::PubSub, "publish", 3, PUBSUB | ANYTIME | FAST | MAY_REPLICATE),
    run(Area::PubSub, "spublish", 3, PUBSUB | ANYTIME | FAST | MAY_REPLICATE),
    container(
        "pubsub",
        &[
            run(Area::PubSub, "channels", -2, PUBSUB | ANYTIME),
            run(Area::PubSub, "shardchannels", -2, PUBSUB | ANYTIME),
            run(Area::PubSub, "numsub", -2, PUBSUB | ANYTIME),
            run(Area::PubSub, "shardnumsub", -2, PUBSUB | ANYTIME),
            run(Area::PubSub, "numpat", 2, PUBSUB | ANYTIME),
            help(0, &["CHANNELS|SHARDCHANNELS [<pattern>]", "NUMSUB|SHARDNUMSUB [<channel> ...]", "NUMPAT"]),
        ],
    ),
];

const SCRIPT: Flags = NO_SCRIPT | SCRIPTING;
const EVAL: Flags = SCRIPT | STALE | SKIP_MONITOR;
const WRITTEN_KEYS: &[Keys] = &[counted_keys(2, RW | ACCESS | UPDATE)];
const READ_KEYS: &[Keys] = &[counted_keys(2, RO | ACCESS)];

pub(super) const SCRIPT_ROWS: &[Row] = &[
    keyed(Area::RunScript, "eval", -3, EVAL | MAY_REPLICATE, WRITTEN_KEYS),
    keyed(Area::RunScript, "evalsha", -3, EVAL | MAY_REPLICATE, WRITTEN_KEYS),
    keyed(Area::RunScript, "fcall", -3, EVAL | MAY_REPLICATE, WRITTEN_KEYS),
    keyed(Area::RunScript, "eval_ro", -3, EVAL | READONLY, READ_KEYS),
    keyed(Area::RunScript, "evalsha_ro", -3, EVAL | READONLY, READ_KEYS),
    keyed(Area::RunScript, "fcall_ro", -3, EVAL | READONLY, READ_KEYS),
    container(
        "script",
        &[
            run(Area::Script, "load", 3, SCRIPT | STALE),
            run(Area::Script, "exists", -3, SCRIPT),
            run(Area::Script, "flush", -2, SCRIPT),
            run(Area::Script, "kill", 2, SCRIPT | ALLOW_BUSY),
            run(Area::Script, "debug", 3, SCRIPT),
            help(SCRIPTING, &["LOAD <script>", "EXISTS <sha1> [<sha1> ...]", "FLUSH [ASYNC|SYNC]", "KILL"]),
        ],
    ),
    container(
        "function",
        &[
            run(Area::Function, "load", -3, SCRIPT | WRITE | DENY_OOM),
            run(Area::Function, "restore", -3, SCRIPT | WRITE | DENY_OOM),
            run(Area::Function, "delete", 3, SCRIPT | WRITE),
            run(Area::Function, "flush", -2, SCRIPT | WRITE),
            run(Area::Function, "dump", 2, SCRIPT),
            run(Area::Function, "list", -2, SCRIPT),
            run(Area::Function, "kill", 2, SCRIPT | ALLOW_BUSY),
            run(Area::Function, "stats", 2, SCRIPT | ALLOW_BUSY),
            help(
                SCRIPTING,
                &[
                    "LOAD [REPLACE] <code> | DELETE <library> | FLUSH [ASYNC|SYNC]",
                    "LIST [LIBRARYNAME <pattern>] [WITHCODE] | STATS | KILL",
                    "DUMP | RESTORE <payload> [FLUSH|APPEND|REPLACE]",
                ],
            ),
        ],
    ),
];

fn keys_of_migrate(args: &[&[u8]], found: &mut Vec<(usize, KeyUse)>) {
    let mut positions = 3..4;
    let mut at = 6;
    while at < args.len() && args[3].is_empty() {
        if is(args[at], "keys") {
            positions = at + 1..args.len();
            break;
        }
        at += 1 + usize::from(is(args[at], "auth")) + 2 * usize::from(is(args[at], "auth2"));
    }
    found.extend(positions.map(|at| (at, RW | ACCESS | DELETE)));
}

pub(super) const SERVER_ROWS: &[Row] = &[
    run(Area::Admin, "info", -1, ANYTIME | DANGEROUS),
    run(Area::Admin, "time", 1, ANYTIME | FAST),
    run(Area::Admin, "monitor", 1, OPERATE),
    run(Area::Admin, "shutdown", -1, OPERATE | NO_MULTI | ALLOW_BUSY),
    run(Area::Admin, "debug", -2, OPERATE),
    run(Area::Admin, "lolwut", -1, READONLY | FAST),
    run(Area::Admin, "cluster", -2, STALE | NO_SCRIPT),
    run(Area::Admin, "module", -2, ADMIN | NO_SCRIPT),
    run(Area::Admin, "latency", -2, OPERATE),
    run(Area::Disk, "save", 1, ADMIN | NO_SCRIPT | NO_MULTI),
    run(Area::Disk, "bgsave", -1, ADMIN | NO_SCRIPT),
    run(Area::Disk, "bgrewriteaof", 1, ADMIN | NO_SCRIPT),
    run(Area::Disk, "lastsave", 1, ANYTIME | FAST | ADMIN),
    run(Area::Replication, "replicaof", 3, ADMIN | NO_SCRIPT | STALE),
    run(Area::Replication, "slaveof", 3, ADMIN | NO_SCRIPT | STALE),
    run(Area::Replication, "failover", -1, ADMIN | NO_SCRIPT | STALE),
    run(Area::Replication, "replconf", -1, OPERATE | ALLOW_BUSY),
    run(Area::Replication, "psync", -3, ADMIN | NO_SCRIPT | NO_MULTI),
    run(Area::Replication, "sync", 1, ADMIN | NO_SCRIPT | NO_MULTI),
    run(Area::Replication, "role", 1, OPERATE | FAST),
    run(Area::Replication, "wait", 3, NO_SCRIPT | CONNECTION),
    run(Area::Replication, "waitaof", 4, NO_SCRIPT | CONNECTION),
    keyed(Area::Migrate, "migrate", -6, WRITE | KEYSPACE | DANGEROUS, &[Keys::Search(keys_of_migrate)]),
    container(
        "config",
        &[
            run(Area::Config, "get", -3, OPERATE),
            run(Area::Config, "set", -4, OPERATE),
            run(Area::Config, "rewrite", 2, OPERATE),
            run(Area::Config, "resetstat", 2, OPERATE),
            help(0, &["GET <pattern> [<pattern> ...]", "SET <directive> <value> [...]", "REWRITE", "RESETSTAT"]),
        ],
    ),
    container(
        "slowlog",
        &[
            run(Area::SlowLog, "get", -2, ADMIN | ANYTIME),
            run(Area::SlowLog, "len", 2, ADMIN | ANYTIME),
            run(Area::SlowLog, "reset", 2, ADMIN | ANYTIME),
            help(0, &["GET [<count>]", "LEN", "RESET"]),
        ],
    ),
    container(
        "memory",
        &[
            row("usage", -3, READONLY, &[key(2, RO)], super::object::memory_usage),
            run(Area::Memory, "stats", 2, 0),
            run(Area::Memory, "doctor", 2, 0),
            run(Area::Memory, "purge", 2, 0),
            run(Area::Memory, "malloc-stats", 2, 0),
            help(0, &["USAGE <key> [SAMPLES <count>]", "STATS", "DOCTOR", "PURGE"]),
        ],
    ),
    Row {
        subcommands: &[
            run(Area::Command, "count", 2, ANYTIME | CONNECTION),
            run(Area::Command, "list", -2, ANYTIME | CONNECTION),
            run(Area::Command, "info", -2, ANYTIME | CONNECTION),
            run(Area::Command, "docs", -2, ANYTIME | CONNECTION),
            run(Area::Command, "getkeys", -3, ANYTIME | CONNECTION),
            run(Area::Command, "getkeysandflags", -3, ANYTIME | CONNECTION),
            help(
                CONNECTION,
                &[
                    "COUNT | LIST [FILTERBY ACLCAT <category>|PATTERN <pattern>]",
                    "INFO [<command> ...] | DOCS [<command> ...]",
                    "GETKEYS|GETKEYSANDFLAGS <command> [<argument> ...]",
                ],
            ),
        ],
        ..run(Area::Command, "command", -1, ANYTIME | CONNECTION)
    },
    container(
        "acl",
        &[
            run(Area::Acl, "whoami", 2, SESSION),
            run(Area::Acl, "cat", -2, SESSION),
            run(Area::Acl, "genpass", -2, SESSION),
            run(Area::Acl, "setuser", -3, OPERATE),
            run(Area::Acl, "getuser", 3, OPERATE),
            run(Area::Acl, "deluser", -3, OPERATE),
            run(Area::Acl, "users", 2, OPERATE),
            run(Area::Acl, "list", 2, OPERATE),
            run(Area::Acl, "dryrun", -4, OPERATE),
            run(Area::Acl, "log", -2, OPERATE),
            run(Area::Acl, "load", 2, OPERATE),
            run(Area::Acl, "save", 2, OPERATE),
            help(
                0,
                &[
                    "WHOAMI | USERS | LIST | GETUSER <user> | CAT [<category>]",
                    "SETUSER <user> [<rule> ...] | DELUSER <user> [<user> ...] | GENPASS [<bits>]",
                    "DRYRUN <user> <command> [<argument> ...] | LOG [<count>|RESET] | LOAD | SAVE",
                ],
            ),
        ],
    ),
];
