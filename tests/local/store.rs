//! A store run by `replistore local`, seen through its `status.json`.

use std::cell::RefCell;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};

use rustix::process::{Pid, kill_process};
use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Client, Digest, Signal, eventually, eventually_some};

pub struct Store {
    folder: TempDir,
    manifest: RefCell<Value>,
    process: Child,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Status {
    pub address: SocketAddr,
    pub epoch: u64,
    pub primary: Option<String>,
    pub writable: bool,
    pub healthy: bool,
    pub reason: Option<String>,
    pub message: Option<String>,
    pub policy: Value,
    pub members: Vec<Member>,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Member {
    pub name: String,
    pub pid: i32,
    pub state: String,
    pub ports: Ports,
}

#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Ports {
    pub data: u16,
    pub primary: u16,
    pub control: u16,
    pub http: u16,
}

impl Store {
    /// Returns once the store is healthy.
    pub fn start(spec: Value) -> Store {
        let store = Store::spawn(spec, &[]);
        store.healthy();
        store
    }

    pub fn spawn(spec: Value, environment: &[(&str, &str)]) -> Store {
        let folder = tempfile::tempdir().unwrap();
        let manifest = json!({
            "apiVersion": "replistore.io/v1alpha1", "kind": "ReplicatedStore", "metadata": {"name": "db"}, "spec": spec,
        });
        fs::write(folder.path().join("store.yaml"), manifest.to_string()).unwrap();
        Store { process: launch(&folder, environment), folder, manifest: manifest.into() }
    }

    pub fn dir(&self) -> PathBuf {
        self.folder.path().join("run")
    }

    pub fn output(&self) -> String {
        fs::read_to_string(self.folder.path().join("output")).unwrap()
    }

    pub fn wait_for_output(&self, part: &str) {
        eventually(&format!("the output has {part:?}"), || self.output().contains(part));
    }

    #[track_caller]
    pub fn wait(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        eventually_some(what, || {
            let text = fs::read_to_string(self.dir().join("status.json")).ok()?;
            Some(serde_json::from_str(&text).unwrap()).filter(&condition)
        })
    }

    pub fn status(&self) -> Status {
        self.wait("there is a status", |_| true)
    }

    #[track_caller]
    pub fn healthy(&self) -> Status {
        self.wait("the store is healthy", |status| status.healthy)
    }

    #[track_caller]
    pub fn healthy_after(&self, earlier: &Status) -> Status {
        self.wait("the store is healthy in a later epoch", |status| status.healthy && status.epoch > earlier.epoch)
    }

    pub fn port(&self) -> u16 {
        self.status().address.port()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.port())
    }

    pub fn operator(&self, member: &Member) -> Client {
        let secret = fs::read_to_string(self.dir().join(".replistore-secrets/operator")).unwrap();
        let mut client = member.client();
        client.ok(&format!("AUTH replistore-operator {secret}"));
        client
    }

    /// Sets a field of the spec.
    pub fn edit(&self, fields: Value) {
        self.rewrite(|manifest| {
            fields.as_object().unwrap().iter().for_each(|(name, value)| manifest["spec"][name] = value.clone())
        });
    }

    pub fn annotate(&self, annotations: &[(&str, &str)]) {
        self.rewrite(|manifest| {
            for (name, value) in annotations {
                manifest["metadata"]["annotations"][format!("replistore.io/{name}")] = json!(value);
            }
        });
    }

    fn rewrite(&self, change: impl FnOnce(&mut Value)) {
        change(&mut self.manifest.borrow_mut());
        let draft = self.folder.path().join("draft");
        fs::write(&draft, self.manifest.borrow().to_string()).unwrap();
        fs::rename(draft, self.folder.path().join("store.yaml")).unwrap();
    }

    /// Signals the runner, which is the coordinator too.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        eventually_some("the runner exits", || self.process.try_wait().unwrap())
    }

    /// Runs the manifest again over the same folder, after an exit.
    pub fn run_again(&mut self) {
        fs::remove_file(self.dir().join("status.json")).unwrap();
        self.process = launch(&self.folder, &[]);
    }

    pub fn assert_members_agree(&self) {
        let status = self.healthy();
        let offset = |member: &Member| member.client().info("replication").number("master_repl_offset");
        let (target, expected) = (offset(status.primary()), Digest::read(status.primary().client()));
        for replica in status.replicas() {
            eventually("a replica catches up", || offset(replica) >= target);
            Digest::read(replica.client()).assert_same(&expected);
        }
    }
}

fn launch(folder: &TempDir, environment: &[(&str, &str)]) -> Child {
    let output = File::create(folder.path().join("output")).unwrap();
    // With SIGXFSZ ignored, a limit on the size of files acts as a full disk.
    Command::new("sh")
        .args(["-c", r#"trap '' XFSZ; exec "$0" "$@""#, env!("CARGO_BIN_EXE_replistore")])
        .args(["local", "store.yaml", "--port", "0", "--dir", "run"])
        .current_dir(folder.path())
        .env_remove("REPLISTORE_PASSWORD")
        .envs(environment.iter().copied())
        .stdout(output.try_clone().unwrap())
        .stderr(output)
        .spawn()
        .unwrap()
}

impl Drop for Store {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = fs::read_dir(self.dir()).into_iter().flatten().flatten().map(|entry| entry.path());
            for path in logs.chain([self.folder.path().join("output")]).filter(|path| path.is_file()) {
                eprintln!("--- {}\n{}", path.display(), fs::read_to_string(&path).unwrap_or_default());
            }
        }
        if self.process.try_wait().unwrap().is_none() {
            // A second request to stop has it kill the members.
            [Signal::CONT, Signal::INT, Signal::TERM].into_iter().for_each(|signal| self.signal(signal));
            self.process.wait().unwrap();
        }
    }
}

impl Status {
    pub fn member(&self, name: &str) -> &Member {
        self.members.iter().find(|member| member.name == name).unwrap()
    }

    pub fn primary(&self) -> &Member {
        self.member(self.primary.as_ref().unwrap())
    }

    pub fn replicas(&self) -> Vec<&Member> {
        self.members.iter().filter(|member| Some(&member.name) != self.primary.as_ref()).collect()
    }

    pub fn shares_no_process_with(&self, earlier: &Status) -> bool {
        self.members.iter().all(|member| earlier.members.iter().all(|other| other.pid != member.pid))
    }
}

impl Member {
    pub fn client(&self) -> Client {
        Client::connect(self.ports.data)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid).unwrap(), signal).unwrap();
    }

    /// The whole HTTP response.
    pub fn get(&self, path: &str) -> String {
        let mut stream = TcpStream::connect(("127.0.0.1", self.ports.http)).unwrap();
        write!(stream, "GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response
    }
}

/// Writes `count` keys, and returns once `replicas` replicas have them.
pub fn fill(client: &mut Client, count: usize, replicas: i64) {
    let replies = client.pipeline((0..count).map(|index| format!("SET key:{index} {index}")));
    assert!(replies.iter().all(|reply| *reply == "OK"), "{replies:?}");
    assert!(client.run(&format!("WAIT {replicas} 0")).integer() >= replicas);
}
