//! TLS, with redis-cli as the client and Redis at the other end of replication.

use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

use crate::support::{Kind, Launch, Port, Server, eventually_eq};

/// An authority and one certificate from it, whose name is not that of any address in use.
struct Pki(TempDir);

impl Pki {
    fn new() -> Pki {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let leaf = CertificateParams::new(["store.test".into()]).unwrap().signed_by(&key, &authority).unwrap();
        let pki = Pki(TempDir::new().unwrap());
        for (name, pem) in [("ca", authority.pem()), ("cert", leaf.pem()), ("key", key.serialize_pem())] {
            std::fs::write(pki.path(name), pem).unwrap();
        }
        pki
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn launch(&self, kind: Kind, tls_port: &Port) -> Launch {
        let (port, [ca, cert, key]) = (tls_port.number().to_string(), ["ca", "cert", "key"].map(|it| self.path(it)));
        Server::of(kind).flags(&[
            "--tls-port",
            &port,
            "--tls-ca-cert-file",
            &ca,
            "--tls-cert-file",
            &cert,
            "--tls-key-file",
            &key,
        ])
    }
}

fn answers(port: &Port, trusted: &Pki, identity: Option<&Pki>) -> bool {
    let mut cli = Command::new("redis-cli");
    cli.args(["-h", "127.0.0.1", "-p", &port.number().to_string(), "--tls", "--cacert", &trusted.path("ca")]);
    if let Some(pki) = identity {
        cli.args(["--cert", &pki.path("cert"), "--key", &pki.path("key")]);
    }
    cli.arg("PING").output().expect("run redis-cli").stdout == b"PONG\n"
}

#[test]
fn client_certificates_are_required_optional_or_ignored() {
    let (pki, stranger, port) = (Pki::new(), Pki::new(), Port::reserve());
    let server = pki.launch(Kind::Replistore, &port).start();
    for (mode, expected) in
        [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true, true, true])]
    {
        server.client().ok(&format!("CONFIG SET tls-auth-clients {mode}"));
        assert_eq!(
            [Some(&pki), None, Some(&stranger)].map(|identity| answers(&port, &pki, identity)),
            expected,
            "{mode}"
        );
    }
}

#[test]
fn certificates_rotate_without_a_restart() {
    let (old, new, port) = (Pki::new(), Pki::new(), Port::reserve());
    let server = old.launch(Kind::Replistore, &port).start();
    server.run(&format!("CONFIG SET tls-cert-file {}", new.path("cert"))).assert_error("tls-key-file");
    assert!(answers(&port, &old, Some(&old)));
    server.client().ok(&format!("CONFIG SET tls-cert-file {} tls-key-file {}", new.path("cert"), new.path("key")));
    assert!(answers(&port, &new, Some(&old)) && !answers(&port, &old, Some(&old)));
}

#[test]
fn replication_and_migration_run_over_tls_with_redis() {
    let pki = Pki::new();
    for (first, second) in [(Kind::Replistore, Kind::Redis7), (Kind::Redis7, Kind::Replistore)] {
        let (port, other_port) = (Port::reserve(), Port::reserve());
        let primary = pki.launch(first, &port).start();
        let large = "x".repeat(1 << 20);
        primary.client().call(&["SET", "in-snapshot", &large]);
        let flags = ["--tls-replication", "yes", "--tls-cluster", "yes"];
        let replica = pki.launch(second, &other_port).flags(&flags).replica_of(port.number()).start();
        eventually_eq(|| replica.run("STRLEN in-snapshot"), 1 << 20);
        primary.client().call(&["SET", "in-stream", &large]);
        eventually_eq(|| replica.run("STRLEN in-stream"), 1 << 20);

        replica.client().pipeline(["REPLICAOF NO ONE", "SET moved v"]);
        assert_eq!(replica.run(&format!("MIGRATE 127.0.0.1 {} moved 0 30000", port.number())), "OK");
        assert_eq!(primary.run("GET moved"), "v");
    }
}

#[test]
fn a_replica_refuses_a_primary_from_another_authority() {
    let (port, other_port, theirs, ours) = (Port::reserve(), Port::reserve(), Pki::new(), Pki::new());
    let _primary = theirs.launch(Kind::Replistore, &port).flags(&["--tls-auth-clients", "no"]).start();
    let replica = ours.launch(Kind::Replistore, &other_port).flags(&["--tls-replication", "yes"]);
    let replica = replica.replica_of(port.number()).start();
    replica.wait_for_log("invalid peer certificate");
    assert_eq!(replica.info("replication").text("master_link_status"), "down");
}

#[test]
fn a_missing_file_stops_the_start() {
    let (pki, port) = (Pki::new(), Port::reserve());
    let output = pki.launch(Kind::Replistore, &port).flags(&["--tls-key-file", "absent.pem"]).stopped().fail_to_start();
    assert!(output.contains("tls-key-file absent.pem"), "{output}");
}
