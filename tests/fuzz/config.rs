//! Configuration files, flags, `CONFIG SET`, the operator's settings and ACL rules.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use super::{Check, Scratch, owned};
use crate::commands::TABLE;
use crate::resp::Reply;
use crate::server::acl::Acl;
use crate::server::config::{Config, check_setting, text};

pub const CHECKS: &[Check] = &[
    Check { run: file, seeds: files },
    Check { run: flags, seeds: || owned(&["--port=1\n--save\n--hz 5\n--bind\n::1\n-*\n--user\na\non"]) },
    Check { run: setting, seeds: settings },
    Check { run: rules, seeds: || RULES.iter().map(|rules| format!("a {rules}").into()).collect() },
    Check { run: acl_file, seeds: || RULES.iter().map(|rules| format!("# a\nuser a {rules}\n").into()).collect() },
];

const RULES: [&str; 4] = [
    "on >secret <secret nopass ~a* %R~b %W~b &c +@read -get +config|get +select|0",
    "reset allkeys allchannels allcommands -@admin +client -client|kill skip-sanitize-payload",
    "off resetpass (~a resetchannels +set) (+@all -@write %RW~*) clearselectors (&*)",
    "#0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef resetkeys nocommands +sort",
];

fn settings() -> Vec<Vec<u8>> {
    let defaults = Config::default().get(|_| true).into_iter();
    let lines = defaults.map(|(name, value)| [name.as_bytes(), &value].join(&b' '));
    lines
        .chain(owned(&["replicaof a 1", "notify-keyspace-events KEA", "tls-protocols TLSv1.2", "maxmemory 1Gi"]))
        .collect()
}

fn files() -> Vec<Vec<u8>> {
    let plain = "\u{feff}# note\r\nSave 1 1\nsave 2 2\rrequirepass 'a b'\nmasterauth \"\\xff\"\nuser a on (+get ~*)\n";
    let mixed = "bind * -::1\nshutdown-on-sigint default\noom-score-adj-values 1 2 3\nacl-pubsub-default allchannels\n";
    vec![
        plain.into(),
        mixed.into(),
        plain.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        "hz 1".chars().flat_map(|letter| u32::from(letter).to_be_bytes()).collect(),
    ]
}

/// Loading would follow these words out of the scratch folder.
fn names_other_files(words: &[Vec<u8>]) -> bool {
    let mentions =
        |word: &[u8], name: &str| memchr::memmem::find(&word.to_ascii_lowercase(), name.as_bytes()).is_some();
    words.iter().any(|word| ["include", "dir", "aclfile"].iter().any(|name| mentions(word, name)))
}

fn everything(config: &Config) -> Vec<(&'static str, Vec<u8>)> {
    config.get(|_| true)
}

/// After `CONFIG REWRITE`, a restart has the same settings and users.
fn assert_survives_a_restart(config: &Config, acl: &Acl) -> Acl {
    let users = acl.user_lines(config);
    config.rewrite(&users).unwrap();
    let reloaded = Config::from_arguments(vec![config.file.clone().unwrap().into()]).unwrap();
    assert_eq!(everything(&reloaded), everything(config));
    let reloaded_acl = Acl::new(&reloaded).unwrap();
    assert_eq!(reloaded_acl.user_lines(&reloaded), users);
    reloaded_acl
}

fn file(input: &[u8]) -> bool {
    let scratch = Scratch::new();
    let path = scratch.write("redis.conf", input);
    let Ok(decoded) = text::read_file(&path) else { return false };
    if text::lines(&decoded).any(|line| text::words(line).is_ok_and(|words| names_other_files(&words))) {
        return false;
    }
    let Ok(config) = Config::from_arguments(vec![path.into()]) else { return false };
    Acl::new(&config).map(|acl| assert_survives_a_restart(&config, &acl)).is_ok()
}

/// One argument on each line.
fn flags(input: &[u8]) -> bool {
    let arguments = owned(&input.split(|&byte| byte == b'\n').collect::<Vec<_>>());
    let reads_a_file = |argument: &Vec<u8>| {
        let words = crate::resp::split_words(argument).unwrap_or_default();
        argument == b"-" || names_other_files(&words)
    };
    input.starts_with(b"--")
        && !names_other_files(&arguments)
        && !arguments.iter().any(reads_a_file)
        && Config::from_arguments(arguments.into_iter().map(OsString::from_vec).collect()).is_ok()
}

fn from_an_empty_file(scratch: &Scratch) -> Config {
    Config::from_arguments(vec![scratch.write("redis.conf", "").into()]).unwrap()
}

/// A name, a space and a value, as `spec.config` and `CONFIG SET` take them.
fn setting(input: &[u8]) -> bool {
    let Some((name, value)) = str::from_utf8(input).ok().and_then(|text| text.split_once(' ')) else { return false };
    let Ok(setting) = check_setting(name, value) else { return false };
    if matches!(setting.name, "dir" | "aclfile") {
        return true;
    }
    let scratch = Scratch::new();
    let loaded = Config::from_arguments(vec![scratch.write("line.conf", &setting.line).into()]).unwrap();
    assert_eq!(loaded.get(|name| name == setting.name), [(setting.name, setting.value.clone().into())]);
    if setting.live {
        let config = from_an_empty_file(&scratch).set(&[name.as_bytes(), setting.value.as_bytes()], false).unwrap();
        assert_eq!(everything(&config), everything(&loaded));
        assert_survives_a_restart(&config, &Acl::new(&config).unwrap());
    }
    true
}

fn run(acl: &mut Acl, config: &Config, args: &[&[u8]]) -> bool {
    let (command, caller) = (TABLE.resolve(args).unwrap(), acl.default_user());
    command.accepts(args.len()) && acl.run(command, args, &caller, config, &mut Reply::default()).is_ok()
}

/// Which commands the user `name` may run on the key or channel `0`.
fn rights(acl: &Acl, name: &[u8]) -> Vec<bool> {
    let user = acl.find(name).expect("the user is there");
    let may_run = |command: &crate::commands::Command| {
        user.check(command, &vec![&b"0"[..]; command.arity.unsigned_abs() as usize]).is_ok()
    };
    TABLE.commands().iter().map(may_run).collect()
}

/// The arguments of `ACL SETUSER`. A restart changes nothing that the user may do.
fn rules(input: &[u8]) -> bool {
    let scratch = Scratch::new();
    let config = from_an_empty_file(&scratch);
    let mut acl = Acl::new(&config).unwrap();
    let args: Vec<&[u8]> = [&b"ACL"[..], b"SETUSER"].into_iter().chain(input.split(|&byte| byte == b' ')).collect();
    if !run(&mut acl, &config, &args) {
        return false;
    }
    assert!(rights(&assert_survives_a_restart(&config, &acl), args[2]) == rights(&acl, args[2]));
    true
}

fn acl_file(input: &[u8]) -> bool {
    let scratch = Scratch::new();
    let mut config = Config::default();
    config.aclfile = Some(scratch.write("users.acl", input));
    let Ok(mut acl) = Acl::new(&config) else { return false };
    assert!(run(&mut acl, &config, &[b"ACL", b"SAVE"]));
    assert_eq!(Acl::new(&config).unwrap().user_lines(&config), acl.user_lines(&config));
    true
}
