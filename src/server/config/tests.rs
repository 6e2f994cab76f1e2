use std::fs;
use std::path::Path;
use std::time::Duration;

use super::*;

fn load(arguments: &[&str]) -> Result<Config, String> {
    Config::from_arguments(arguments.iter().map(Into::into).collect()).map_err(|error| format!("{error:#}"))
}

fn load_file(folder: &Path, content: impl AsRef<[u8]>, flags: &[&str]) -> Result<Config, String> {
    let path = folder.join("redis.conf");
    fs::write(&path, content).unwrap();
    load(&[&[path.to_str().unwrap()], flags].concat())
}

fn load_text(content: impl AsRef<[u8]>) -> Result<Config, String> {
    load_file(tempfile::tempdir().unwrap().path(), content, &[])
}

fn value(config: &Config, name: &str) -> String {
    String::from_utf8(config.get(|it| it == name).remove(0).1).unwrap()
}

#[test]
fn every_default_is_shown_as_written_and_survives_a_file() {
    let defaults = Config::default();
    let mut file = String::new();
    for directive in Directive::all() {
        assert_eq!(directive.show(&defaults), directive.default.as_bytes(), "{}", directive.name);
        file += &(directive.line(directive.default.as_bytes()) + "\n");
    }
    let loaded = Config { dir: ".".into(), ..load_text(file).unwrap() };
    assert_eq!(loaded.get(|_| true), defaults.get(|_| true));
}

#[test]
fn no_name_is_used_twice() {
    let mut seen = std::collections::HashSet::new();
    for name in Directive::all().flat_map(Directive::names) {
        assert!(seen.insert(name), "{name}");
    }
}

#[test]
fn files_load_however_they_were_saved() {
    let plain = "# caf\u{e9}\nPORT\t7000\n  SlaveOf 'db.example' \"6380\"  \nrequirepass \"p\u{e4}ss word\"\n";
    let marked = format!("\u{feff}{plain}");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
    let variants = [
        plain.into(),
        marked.clone().into(),
        plain.replace('\n', "\r\n").into(),
        plain.replace('\n', "\r").into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(plain, u16::to_le_bytes),
        marked.chars().flat_map(|letter| u32::from(letter).to_le_bytes()).collect(),
        [b"# caf\xe9 'unclosed\n", plain.as_bytes()].concat(),
    ];
    for variant in variants {
        let config = load_text(&variant).unwrap();
        assert_eq!(config.port, 7000);
        assert_eq!(config.replicaof, Some(PrimaryAddress { host: "db.example".into(), port: 6380 }));
        assert_eq!(config.requirepass.unwrap(), "p\u{e4}ss word".as_bytes());
    }
}

#[test]
fn mistakes_name_their_line_and_their_fix() {
    for (line, expected) in [
        ("maxmemroy 1gb", "unknown directive 'maxmemroy'; did you mean 'maxmemory'?"),
        ("maxmemory 1 gb", "takes one value"),
        ("maxmemory 1.5gb", "must be a memory value"),
        ("port = 1", "no sign between"),
        ("port 7000 # ours", "a comment needs a line of its own"),
        ("port 70000", "between 0 and 65535"),
        ("requirepass \"hunter2", "unbalanced quotes"),
        ("requirepass hunter2 hunter2", "takes one value"),
        ("requirepass=hunter2", "did you mean 'requirepass'"),
        ("masterauth\"hunter2\"", "did you mean 'masterauth'"),
        ("cluster-enabled yes", "cluster mode is not supported"),
        ("loadmodule json.so", "modules cannot be loaded"),
        ("dir /no/such/folder", "/no/such/folder"),
    ] {
        let error = load_text(format!("\r\n# first\r\n{line}\r\n")).err().unwrap();
        assert!(error.contains("redis.conf, line 3") && error.contains(expected), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}

#[test]
fn flags_override_the_file() {
    let folder = tempfile::tempdir().unwrap();
    let flags = ["--daemonize", "no", "--port=2", "--hz 20", "--save", "--requirepass", "--x", "--slaveof", "a 1"];
    let config = load_file(folder.path(), "daemonize yes\nport 1\nsave 1 1\n", &flags).unwrap();
    assert_eq!((config.port, config.hz, config.save.len()), (2, 20, 0));
    assert_eq!((value(&config, "requirepass"), value(&config, "replicaof")), ("--x".into(), "a 1".into()));
}

#[test]
fn save_lines_add_up_and_buffer_limits_merge() {
    let config = load_text("save 900 1\nsave 300 10\nclient-output-buffer-limit replica 1mb 1k 5\n").unwrap();
    assert_eq!(value(&config, "save"), "900 1 300 10");
    let limits = config.client_output_buffer_limit;
    assert_eq!(limits.replica, OutputLimit { hard: 1 << 20, soft: 1000, soft_time: Duration::from_secs(5) });
    assert_eq!(limits.pubsub.hard, 32 << 20);
}

#[test]
fn includes_follow_dir_and_patterns_and_cannot_loop() {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path();
    fs::create_dir(dir.join("conf.d")).unwrap();
    fs::write(dir.join("conf.d/1.conf"), "port 1\nhz 1").unwrap();
    fs::write(dir.join("conf.d/2.conf"), "port 2").unwrap();
    let config = load_file(dir, format!("dir {dir:?}\ninclude conf.d/*.conf\ninclude none/*\n"), &[]).unwrap();
    assert_eq!((config.port, config.hz), (2, 1));
    let error = load_file(dir, format!("dir {dir:?}\ninclude redis.conf\n"), &[]).err().unwrap();
    assert!(error.contains("includes itself"), "{error}");
}

#[test]
fn rewrite_keeps_comments_beats_includes_and_is_stable() {
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path();
    fs::write(dir.join("more.conf"), "hz 30\nsave 5 5\n").unwrap();
    let file = format!("# mine\nhz 20\nslave-priority 1\ninclude {:?}\n", dir.join("more.conf"));
    let changes: [&[u8]; 8] = [b"hz", b"40", b"save", b"7 7", b"masterauth", b"a\"\n\xff", b"slave-priority", b"2"];
    let config = load_file(dir, file, &[]).unwrap().set(&changes, false).unwrap();
    let path = dir.join("redis.conf");
    let mut versions = Vec::new();
    for _ in 0..3 {
        config.rewrite(&["user a on".into()]).unwrap();
        let reloaded = load(&[path.to_str().unwrap()]).unwrap();
        assert_eq!(reloaded.get(|_| true), config.get(|_| true));
        assert_eq!(reloaded.users.len(), 1);
        versions.push(fs::read_to_string(&path).unwrap());
    }
    assert!(versions[0].starts_with("# mine\nhz 40\nreplica-priority 2\n"), "{}", versions[0]);
    assert_eq!(versions[1], versions[2]);
}

#[test]
fn rewrite_does_not_make_a_file_look_like_utf16() {
    let folder = tempfile::tempdir().unwrap();
    load_file(folder.path(), "\u{feff}#\0\nhz 7\n", &[]).unwrap().rewrite(&[]).unwrap();
    assert_eq!(load(&[folder.path().join("redis.conf").to_str().unwrap()]).unwrap().hz, 7);
}

#[test]
fn rewrite_never_writes_a_file_that_would_not_load() {
    let folder = tempfile::tempdir().unwrap();
    let mut config = load_file(folder.path(), "hz 7\n", &[]).unwrap();
    config.replicaof = Some(PrimaryAddress { host: "redis://db".into(), port: 6379 });
    let error = config.rewrite(&[]).unwrap_err();
    assert!(error.contains("'replicaof'"), "{error}");
    assert_eq!(fs::read_to_string(folder.path().join("redis.conf")).unwrap(), "hz 7\n");
}

#[test]
fn a_setting_cannot_smuggle_in_another() {
    for directive in Directive::all().filter(|directive| directive.name != "dir") {
        for attack in ["1\nport 1", "x\" \nport 1\n\"", "1\rport 1", "x\\"] {
            if let Ok(setting) = check_setting(directive.name, attack) {
                let config = load_text(&setting.line).unwrap();
                assert_eq!((config.port, value(&config, setting.name)), (6379, setting.value));
            }
        }
    }
    assert_eq!(check_setting("AppendFsync", "false").unwrap().line, "appendfsync no");
    assert!(!check_setting("databases", "4").unwrap().live);
    assert!(check_setting("include", "/etc/passwd").is_err());
}

#[test]
fn the_manual_has_every_directive_in_its_section() {
    let manual = include_str!("../../../docs/configuration.md");
    let (honoured, rest) = manual.split_once("## Refused").unwrap();
    let (refused, without_effect) = rest.split_once("## Accepted, with no effect").unwrap();
    for (section, directives) in
        [(honoured, table::HONOURED), (refused, inert::RESTRICTED), (without_effect, inert::INERT)]
    {
        for directive in directives {
            assert!(section.contains(&format!("`{}`", directive.name)), "{}", directive.name);
            assert_eq!(section.contains(&format!("`{}` †", directive.name)), directive.change == Change::Restart);
        }
    }
}
