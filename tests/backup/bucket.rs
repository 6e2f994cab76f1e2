//! A local object store with one bucket, and the commands that are run against it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use k8s_openapi::ByteString;
use ring::hmac;
use rustix::process::{Pid, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Port, Signal, eventually, eventually_some};

pub const KEY_ID: &str = "LOCALKEYIDENTIFIER";
pub const SECRET_KEY: &str = "local-secret-access-key";
const AZURE_ACCOUNT: &str = "local";
const AZURE_KEY: &str = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Service {
    /// Starts at once.
    Gofakes3,
    /// Enforces S3's limits on parts.
    Moto,
    /// The GCS client, whose XML protocol is close enough to S3's for gofakes3 to answer it.
    Google,
    /// Checks signatures.
    Azurite,
}

pub struct Bucket {
    service: Service,
    process: Child,
    port: Port,
    credentials: TempDir,
}

fn installed(path: &str) -> PathBuf {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let cache = variable("XDG_CACHE_HOME").unwrap_or_else(|| variable("HOME").unwrap_or_default().join(".cache"));
    let path = cache.join("replistore/object-stores").join(path);
    assert!(path.exists(), "{} is missing: run tests/backup/get-object-stores to install it", path.display());
    path
}

impl Bucket {
    pub fn s3() -> Bucket {
        Bucket::start(Service::Gofakes3)
    }

    pub fn start(service: Service) -> Bucket {
        let (port, credentials) = (Port::reserve(), tempfile::tempdir().unwrap());
        let number = port.number();
        let (program, arguments) = match service {
            Service::Gofakes3 | Service::Google => {
                ("gofakes3", format!("-host 127.0.0.1:{number} -backend memory -quiet"))
            }
            Service::Moto => ("moto/bin/moto_server", format!("-H 127.0.0.1 -p {number}")),
            Service::Azurite => (
                "azurite/node_modules/.bin/azurite-blob",
                format!("--blobHost 127.0.0.1 --blobPort {number} --inMemoryPersistence --disableTelemetry --silent"),
            ),
        };
        let mut command = Command::new(installed(program));
        command.args(arguments.split(' ')).env("AZURITE_ACCOUNTS", format!("{AZURE_ACCOUNT}:{AZURE_KEY}"));
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let bucket = Bucket { service, process, port, credentials };
        eventually("the object store listens", || TcpStream::connect((Ipv4Addr::LOCALHOST, number)).is_ok());

        let google = json!({"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true});
        bucket.set_key("AWS_ACCESS_KEY_ID", KEY_ID);
        bucket.set_key("AWS_SECRET_ACCESS_KEY", &format!("{SECRET_KEY}\n"));
        bucket.set_key("GOOGLE_SERVICE_ACCOUNT_KEY", &google.to_string());
        bucket.set_key("AZURE_STORAGE_ACCOUNT_KEY", AZURE_KEY);
        if service == Service::Azurite {
            bucket.make_container()
        } else {
            drop(bucket.request("PUT", "", b""))
        }
        bucket
    }

    fn make_container(&self) {
        let headers = ["x-ms-date:Mon, 01 Jan 2024 00:00:00 GMT", "x-ms-version:2023-11-03"];
        let resource = format!("/{AZURE_ACCOUNT}/{AZURE_ACCOUNT}/backups\nrestype:container");
        let signed = format!("PUT{}{}\n{resource}", "\n".repeat(12), headers.join("\n"));
        let key: ByteString = serde_json::from_value(AZURE_KEY.into()).unwrap();
        let signature = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key.0), signed.as_bytes());
        let signature = json!(ByteString(signature.as_ref().into()));
        let authorization = format!("Authorization:SharedKey {AZURE_ACCOUNT}:{}", signature.as_str().unwrap());
        let request = format!("PUT /{AZURE_ACCOUNT}/backups?restype=container");
        self.exchange(&request, &[headers[0], headers[1], &authorization], b"");
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    fn endpoint(&self, port: u16) -> String {
        let account = if self.service == Service::Azurite { AZURE_ACCOUNT } else { "" };
        format!("http://127.0.0.1:{port}/{account}")
    }

    pub fn url(&self, path: &str) -> String {
        match self.service {
            Service::Gofakes3 | Service::Moto => format!("s3://backups/{path}"),
            Service::Google => format!("gs://backups/{path}"),
            Service::Azurite => format!("az://{AZURE_ACCOUNT}/backups/{path}"),
        }
    }

    pub fn set_key(&self, name: &str, value: &str) {
        fs::write(self.credentials.path().join(name), value).unwrap();
    }

    /// An unsigned S3 request to the bucket.
    fn request(&self, method: &str, path: &str, body: &[u8]) -> Vec<u8> {
        self.exchange(&format!("{method} /backups{path}"), &[], body)
    }

    /// Returns the reply's body.
    fn exchange(&self, request: &str, headers: &[&str], body: &[u8]) -> Vec<u8> {
        let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port())).unwrap();
        let (host, length) = (format!("Host: 127.0.0.1:{}", self.port()), format!("Content-Length: {}", body.len()));
        let head = format!("{request} HTTP/1.0\r\n{}\r\n\r\n", [&[&host[..], &length], headers].concat().join("\r\n"));
        socket.write_all(&[head.as_bytes(), body].concat()).unwrap();
        let mut reply = Vec::new();
        socket.read_to_end(&mut reply).unwrap();
        let body = reply.split_off(reply.windows(4).position(|bytes| bytes == b"\r\n\r\n").unwrap() + 4);
        let is_empty_list = request.ends_with("?uploads") && String::from_utf8_lossy(&body).contains("NoSuchUpload");
        assert!(reply[9] == b'2' || is_empty_list, "{}{}", reply.escape_ascii(), body.escape_ascii());
        body
    }

    pub fn put(&self, path: &str, content: &[u8]) {
        self.request("PUT", &format!("/{path}"), content);
    }

    pub fn get(&self, path: &str) -> Vec<u8> {
        self.request("GET", &format!("/{path}"), b"")
    }

    fn list(&self, query: &str, element: &str) -> Vec<String> {
        let text = String::from_utf8(self.request("GET", query, b"")).unwrap();
        text.split(&format!("<{element}>")).skip(1).map(|rest| rest.split('<').next().unwrap().to_owned()).collect()
    }

    pub fn files(&self) -> Vec<String> {
        self.list("?list-type=2", "Key")
    }

    /// How many parts each unfinished upload has.
    pub fn unfinished(&self) -> Vec<usize> {
        let uploads = self.list("?uploads", "Key").into_iter().zip(self.list("?uploads", "UploadId"));
        uploads.map(|(key, id)| self.list(&format!("/{key}?uploadId={id}"), "PartNumber").len()).collect()
    }

    /// Starts `replistore bucket` on `url`, reaching the object store through `port`.
    pub fn spawn(&self, port: u16, url: &str, arguments: &[&str]) -> Run {
        self.spawn_at(&self.endpoint(port), url, arguments)
    }

    pub fn spawn_at(&self, endpoint: &str, url: &str, arguments: &[&str]) -> Run {
        let folder = tempfile::tempdir().unwrap();
        let log = File::create(folder.path().join("log")).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_replistore"));
        command.env_clear().arg("bucket").args(arguments).args([url, "--endpoint", endpoint]);
        command.arg("--credentials").arg(self.credentials.path()).arg("--report").arg(folder.path().join("report"));
        Run { process: command.stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap(), folder }
    }

    /// Into the folder `shop`.
    pub fn spawn_upload(&self, port: u16, source: u16, flags: &[&str]) -> Run {
        self.spawn(port, &self.url("shop"), &[&["upload", "--from", &format!("127.0.0.1:{source}")], flags].concat())
    }

    #[track_caller]
    pub fn upload(&self, source: u16, flags: &[&str]) -> Receipt {
        self.spawn_upload(self.port(), source, flags).receipt()
    }

    pub fn spawn_seed(&self, port: u16, path: &str, dir: &Path, flags: &[&str]) -> Run {
        let store: &[&str] = if flags.contains(&"--store") { &[] } else { &["--store", "first"] };
        self.spawn(port, &self.url(path), &[&["seed", "--dir", dir.to_str().unwrap()], store, flags].concat())
    }

    pub fn seed(&self, path: &str, dir: &Path, flags: &[&str]) -> Result<String, String> {
        self.spawn_seed(self.port(), path, dir, flags).finish()
    }

    pub fn delete(&self, path: &str) -> Result<String, String> {
        self.spawn(self.port(), &self.url(path), &["delete"]).finish()
    }
}

impl Drop for Bucket {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub struct Run {
    process: Child,
    folder: TempDir,
}

pub struct Receipt {
    /// In the bucket.
    pub path: String,
    pub sha256: String,
    pub fields: Value,
}

impl Run {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("log")).unwrap()
    }

    /// The most memory that it has held so far, in bytes; `None` once it has ended.
    pub fn peak_memory(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        Some(line.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024)
    }

    /// Waits for the end, and returns the report.
    #[track_caller]
    pub fn finish(&mut self) -> Result<String, String> {
        let status = eventually_some("the command ends", || self.process.try_wait().unwrap());
        let (log, report) = (self.log(), fs::read_to_string(self.folder.path().join("report")).unwrap_or_default());
        assert!(matches!(status.code(), Some(0 | 1)), "{status}: {log}");
        assert!(log.contains(&report) && !report.is_empty(), "{report:?} is not in {log}");
        assert!([KEY_ID, SECRET_KEY, AZURE_KEY].iter().all(|secret| !log.contains(secret)), "{log}");
        if status.success() { Ok(report) } else { Err(report) }
    }

    #[track_caller]
    pub fn receipt(&mut self) -> Receipt {
        let fields: Value = serde_json::from_str(&self.finish().unwrap()).unwrap();
        let text = |name: &str| fields[name].as_str().unwrap().to_owned();
        Receipt { path: format!("shop/{}", text("file")), sha256: text("sha256"), fields }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[track_caller]
pub fn assert_fails(outcome: Result<String, String>, cause: &str) {
    assert!(outcome.as_ref().is_err_and(|error| error.contains(cause)), "expected {cause:?}, got {outcome:?}");
}
