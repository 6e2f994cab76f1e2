//! The rules about which module may use what, checked on the source text.

use std::fs;
use std::path::{Path, PathBuf};

fn source_root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The top-level modules, from the bottom up.
fn modules() -> Vec<String> {
    let root = fs::read_to_string(source_root().join("lib.rs")).unwrap();
    let product = root.lines().take_while(|line| !line.starts_with("pub use "));
    let modules: Vec<_> = product.filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';')).collect();
    assert!(modules.contains(&"server"), "lib.rs no longer lists its modules as expected");
    modules.into_iter().map(String::from).collect()
}

fn files_under(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_under(entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.extension().is_some_and(|it| it == "rs").then_some(path)),
    }
}

/// Each file of a module, without its comment lines.
fn code_of(module: &str) -> Vec<(PathBuf, String)> {
    let folder = source_root().join(module);
    let files = files_under(if folder.is_dir() { folder } else { folder.with_extension("rs") });
    let code = |path: &Path| {
        let text = fs::read_to_string(path).unwrap();
        text.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
    };
    files.into_iter().map(|path| (path.clone(), code(&path))).collect()
}

fn is_word_character(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// The first segment of each path that follows `root::`, also within braces.
fn used_from<'a>(root: &str, code: &'a str) -> Vec<&'a str> {
    let first_word = |text: &'a str| text.trim_start().split(|it| !is_word_character(it)).next().unwrap_or_default();
    let mut used = Vec::new();
    for rest in code.split(&format!("{root}::")).skip(1) {
        if !rest.starts_with('{') {
            used.push(first_word(rest));
            continue;
        }
        let mut depth = 0;
        for (at, letter) in rest.char_indices() {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            match (depth, letter) {
                (0, _) => break,
                (1, '{' | ',') => used.push(first_word(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    used
}

#[track_caller]
fn assert_unused(modules: &[&str], root: &str, forbidden: &[&str]) {
    for (path, code) in modules.iter().flat_map(|module| code_of(module)) {
        let found = used_from(root, &code).into_iter().find(|name| forbidden.contains(name));
        assert_eq!(found, None, "{} must not use this from {root}", path.display());
    }
}

#[track_caller]
fn assert_unmentioned(modules: &[&str], forbidden: &[&str]) {
    for (path, code) in modules.iter().flat_map(|module| code_of(module)) {
        let found = code.split(|it| !is_word_character(it)).find(|word| forbidden.contains(word));
        assert_eq!(found, None, "{} must not use this", path.display());
    }
}

#[test]
fn paths_are_found_inside_braces() {
    assert_eq!(used_from("crate", "use crate::{a::{x, y},\n b}; crate::c::z()"), ["a", "b", "c"]);
}

#[test]
fn a_module_uses_only_those_before_it() {
    let modules = modules();
    let names: Vec<_> = modules.iter().map(String::as_str).collect();
    for (index, module) in names.iter().enumerate() {
        assert_unused(&[module], "crate", &names[index + 1..]);
    }
}

#[test]
fn the_server_knows_no_kubernetes_and_the_operator_no_keyspace() {
    let modules = modules();
    let names: Vec<_> = modules.iter().map(String::as_str).collect();
    let (server, operator) = names.split_at(names.iter().position(|&name| name == "server").unwrap() + 1);
    assert_unmentioned(server, &["kube", "k8s_openapi"]);
    assert_unused(operator, "crate", &["store", "commands"]);
}

#[test]
fn the_cores_have_no_clock_file_socket_or_thread() {
    let cores = ["resp", "store", "rdb", "commands", "replication", "failover"];
    assert_unused(&cores, "std", &["fs", "thread"]);
    assert_unmentioned(&cores, &["Instant", "SystemTime", "TcpStream", "TcpListener", "UdpSocket", "mio", "tokio"]);
}

/// A failure in the simulator must replay from its seed.
#[test]
fn failover_has_no_chance_or_hash_order_of_its_own() {
    assert_unmentioned(&["failover"], &["HashMap", "HashSet", "fastrand", "SystemRandom"]);
}
