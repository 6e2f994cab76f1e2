//! Server processes, ours or a real peer's, each with its own port and folder.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Client, Info, Port, Reply, eventually, eventually_some};

/// How much of its log a server shows when a test fails.
const LOG_LINES_SHOWN: usize = 80;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Replistore,
    Redis7,
    Redis8,
    Valkey9,
}

impl Kind {
    pub const PEERS: [Kind; 3] = [Kind::Redis7, Kind::Redis8, Kind::Valkey9];

    /// The program and arguments that start this server. A peer that is not installed fails the test.
    pub fn program(self) -> Vec<String> {
        let name = match self {
            Kind::Replistore => return vec![env!("CARGO_BIN_EXE_replistore").into(), "server".into()],
            Kind::Redis7 => "redis-7",
            Kind::Redis8 => "redis-8",
            Kind::Valkey9 => "valkey-9",
        };
        vec![peer_file(name).display().to_string()]
    }
}

/// One of the files that `get-peers` installs. A missing one fails the test.
pub fn peer_file(name: &str) -> PathBuf {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let cache = variable("XDG_CACHE_HOME").unwrap_or_else(|| variable("HOME").unwrap_or_default().join(".cache"));
    let path = variable("PEERS_DIR").unwrap_or_else(|| cache.join("replistore/peers")).join(name);
    assert!(path.exists(), "{} is missing: run tests/support/get-peers to install it", path.display());
    path
}

/// A server about to be started.
pub struct Launch(Server);

impl Launch {
    /// Adds `--flags` as redis-server takes them.
    pub fn flags(mut self, flags: &[&str]) -> Launch {
        self.0.flags.extend(flags.iter().map(|flag| flag.to_string()));
        self
    }

    pub fn replica_of(self, port: u16) -> Launch {
        self.flags(&["--replicaof", "127.0.0.1", &port.to_string()])
    }

    /// Starts from a config file, kept at [`Server::config_path`]. Only the address and folder are set by flags then.
    pub fn config(self, content: impl AsRef<[u8]>) -> Launch {
        fs::write(self.0.config_path(), content).expect("write the config file");
        self
    }

    /// Puts a file in the data folder.
    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Launch {
        let path = self.0.dir().join(name);
        fs::create_dir_all(path.parent().expect("a file has a folder")).expect("create a folder");
        fs::write(path, content).expect("write a data file");
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Launch {
        self.0.environment.push((name.into(), value.into()));
        self
    }

    /// Runs the server through a command that ends by executing its arguments, such as `prlimit`.
    pub fn wrapped_in(mut self, wrapper: &[&str]) -> Launch {
        self.0.wrapper = wrapper.iter().map(|word| word.to_string()).collect();
        self
    }

    /// Starts the server and waits until it has loaded its data and answers.
    #[track_caller]
    pub fn start(mut self) -> Server {
        self.0.restart();
        self.0
    }

    /// The server, not running yet: see [`Server::restart`], [`Server::spawn`] and [`Server::fail_to_start`].
    pub fn stopped(self) -> Server {
        self.0
    }
}

/// A server process. Dropping it kills it, removes its folder and, if the test is failing, prints its log.
///
/// Unless flags say otherwise it has no save points and starts a full sync without delay.
pub struct Server {
    kind: Kind,
    flags: Vec<String>,
    wrapper: Vec<String>,
    environment: Vec<(String, String)>,
    process: Option<Child>,
    home: TempDir,
    port: Port,
}

impl Server {
    pub fn of(kind: Kind) -> Launch {
        let home = tempfile::Builder::new().prefix("replistore-test-").tempdir().expect("create a temporary folder");
        fs::create_dir(home.path().join("data")).expect("create the data folder");
        let (flags, wrapper, environment) = Default::default();
        Launch(Server { kind, flags, wrapper, environment, process: None, home, port: Port::reserve() })
    }

    /// Starts a Replistore server.
    #[track_caller]
    pub fn start(flags: &[&str]) -> Server {
        Server::of(Kind::Replistore).flags(flags).start()
    }

    /// Starts a server of any kind.
    #[track_caller]
    pub fn peer(kind: Kind, flags: &[&str]) -> Server {
        Server::of(kind).flags(flags).start()
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the server is running").id()
    }

    /// The data folder.
    pub fn dir(&self) -> PathBuf {
        self.home.path().join("data")
    }

    pub fn config_path(&self) -> PathBuf {
        self.home.path().join("server.conf")
    }

    fn log_path(&self) -> PathBuf {
        self.home.path().join("server.log")
    }

    /// All that the server has printed, in every run.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_path()).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, part: &str) {
        eventually(&format!("the log says {part:?}"), || self.log().contains(part));
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.port())
    }

    /// Runs one command of words on a new connection.
    #[track_caller]
    pub fn run(&self, line: &str) -> Reply {
        self.client().run(line)
    }

    #[track_caller]
    pub fn info(&self, section: &str) -> Info {
        self.client().info(section)
    }

    /// Replaces the flags for the next start.
    pub fn set_flags(&mut self, flags: &[&str]) {
        self.flags = flags.iter().map(|flag| flag.to_string()).collect();
    }

    pub fn signal(&self, signal: Signal) {
        let process = self.process.as_ref().expect("the server is running");
        kill_process(Pid::from_child(process), signal).expect("signal the server");
    }

    /// `kill -9`, if it is running.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            let _ = process.kill();
            let _ = process.wait();
        }
    }

    /// Sends SIGTERM and waits for a successful exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait_for_exit();
        assert!(status.success(), "the server ended with {status}");
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        eventually_some("the server exits", || self.exit_status())
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.process.as_mut().expect("the server was started").try_wait().expect("poll the server")?;
        self.process = None;
        Some(status)
    }

    /// Kills the server if it is running, starts it on the same port and folder, and waits until it answers.
    #[track_caller]
    pub fn restart(&mut self) {
        self.spawn();
        if let Err(status) = self.wait_for_start() {
            panic!("{:?} ended at start-up with {status}", self.kind);
        }
    }

    /// Starts the server, expects it to give up, and returns what it printed.
    #[track_caller]
    pub fn fail_to_start(&mut self) -> String {
        self.kill();
        let before = self.log().len();
        self.spawn();
        let status = self.wait_for_start().expect_err("the server should refuse to start");
        assert_eq!(status.code(), Some(1), "a refusal is neither a success nor a crash");
        self.log().split_off(before)
    }

    #[track_caller]
    fn wait_for_start(&mut self) -> Result<(), ExitStatus> {
        eventually_some("the server answers", || {
            if let Some(status) = self.exit_status() {
                return Some(Err(status));
            }
            match Client::try_connect(self.port()).and_then(|mut client| client.try_run("PING")).ok()? {
                Reply::Error(message) if message.starts_with("LOADING") => None,
                _ => Some(Ok(())),
            }
        })
    }

    /// Like [`Server::restart`], without waiting.
    pub fn spawn(&mut self) {
        self.kill();
        let words = [self.wrapper.clone(), self.kind.program()].concat();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]);
        if self.config_path().exists() {
            command.arg(self.config_path());
        } else {
            for (flag, value) in [("--save", ""), ("--repl-diskless-sync-delay", "0")] {
                if !self.flags.iter().any(|given| given == flag) {
                    command.args([flag, value]);
                }
            }
        }
        command.args(["--bind", "127.0.0.1", "--port", &self.port().to_string(), "--dir"]).arg(self.dir());
        command.args(&self.flags).envs(self.environment.iter().cloned()).current_dir(self.home.path());
        let log = File::options().create(true).append(true).open(self.log_path()).expect("open the log");
        command.stdin(Stdio::null()).stdout(log.try_clone().expect("share the log")).stderr(log);
        self.process = Some(command.spawn().expect("start the server"));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let shown = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!("---- log of {:?} on port {} ----\n{shown}", self.kind, self.port());
        }
    }
}
