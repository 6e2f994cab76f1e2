//! What goes into a bucket comes out the same.

use std::net::Ipv4Addr;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use crate::bucket::{Bucket, Service, assert_fails};
use crate::data::{self, MIB};
use crate::support::{Digest, Kind, Port, Server, assert_same_data, wait_for_sync};

#[test]
fn a_replicas_backup_is_restored_to_an_equal_digest_and_loaded_by_every_peer() {
    let (bucket, primary) = (Bucket::s3(), data::server(Kind::Replistore, 1));
    let replica = Server::of(Kind::Replistore).replica_of(primary.port()).start();
    wait_for_sync(&primary, &replica);
    let digest = Digest::of(&primary);
    assert_eq!(digest.key_count(), 8);

    let receipt = bucket.upload(replica.port(), &["--name", "nightly"]);
    assert!(receipt.path.starts_with("shop/nightly-2") && receipt.path.ends_with(".rdb"), "{}", receipt.path);
    assert_eq!(bucket.files(), [receipt.path.as_str()]);
    let file = bucket.get(&receipt.path);
    assert_eq!(receipt.sha256, data::sha256(&file));
    assert_eq!((&receipt.fields["bytes"], &receipt.fields["fromReplica"]), (&file.len().into(), &true.into()));

    let mut restored = Server::of(Kind::Replistore).stopped();
    let report = bucket.seed(&receipt.path, &restored.dir(), &["--sha256", &receipt.sha256]).unwrap();
    assert!(report.starts_with("8 keys from"), "{report}");
    restored.restart();
    digest.assert_same(&Digest::of(&restored));
    for kind in Kind::PEERS {
        digest.assert_same(&Digest::of(&Server::of(kind).file("dump.rdb", &file).start()));
    }
}

#[test]
fn a_peers_own_dump_and_its_snapshot_are_restored() {
    let bucket = Bucket::s3();
    for kind in Kind::PEERS {
        let peer = data::server(kind, 1);
        bucket.put("dump.rdb", &data::dump(&peer));
        let streamed = bucket.upload(peer.port(), &[]).path;
        peer.client().ok("CONFIG SET repl-diskless-sync no");
        for path in ["dump.rdb", &streamed, &bucket.upload(peer.port(), &[]).path] {
            let mut restored = Server::of(Kind::Replistore).stopped();
            bucket.seed(path, &restored.dir(), &[]).unwrap();
            restored.restart();
            assert_same_data(&peer, &restored);
        }
    }
}

/// Uploads a file of several parts, restores it and deletes it.
fn exercise(service: Service) -> Bucket {
    let (bucket, source) = (Bucket::start(service), data::server(Kind::Replistore, 17));
    let receipt = bucket.upload(source.port(), &[]);
    assert!(receipt.fields["bytes"].as_u64() > Some(17 * MIB));
    let mut restored = Server::of(Kind::Replistore).stopped();
    bucket.seed(&receipt.path, &restored.dir(), &["--sha256", &receipt.sha256]).unwrap();
    restored.restart();
    assert_same_data(&source, &restored);

    bucket.delete(&receipt.path).unwrap();
    bucket.delete(&receipt.path).expect("deleting what is gone succeeds");
    assert_fails(bucket.seed(&receipt.path, tempfile::tempdir().unwrap().path(), &[]), "does not exist");
    bucket
}

#[test]
fn s3_takes_the_parts() {
    exercise(Service::Moto);
}

#[test]
fn the_gcs_client_takes_the_parts() {
    exercise(Service::Google);
}

#[test]
fn azure_takes_the_parts_with_the_right_key_only() {
    let bucket = exercise(Service::Azurite);
    bucket.set_key("AZURE_STORAGE_ACCOUNT_KEY", "d3Jvbmcga2V5");
    assert_fails(bucket.delete("shop/file.rdb"), "access was denied");
}

#[test]
fn a_second_backup_replaces_nothing_and_deleting_takes_only_the_file_named() {
    let (bucket, source) = (Bucket::s3(), Server::start(&[]));
    let [first, second] = [(); 2].map(|()| bucket.upload(source.port(), &[]).path);
    assert_eq!(bucket.files().len(), 2);
    bucket.delete("shop").unwrap();
    assert_fails(bucket.delete(""), "is a bucket, not a file");
    bucket.delete(&first).unwrap();
    assert_eq!(bucket.files(), [second]);
}

#[test]
fn the_password_comes_from_a_file_and_is_never_shown() {
    let (bucket, source) = (Bucket::s3(), Server::start(&["--requirepass", "open-sesame"]));
    let file = tempfile::NamedTempFile::new().unwrap();
    let flags = ["--password-file", file.path().to_str().unwrap()];
    assert_fails(bucket.spawn_upload(bucket.port(), source.port(), &[]).finish(), "NOAUTH");
    std::fs::write(&file, "wrong-sesame").unwrap();
    let mut run = bucket.spawn_upload(bucket.port(), source.port(), &flags);
    assert_fails(run.finish(), "WRONGPASS");
    assert!(!run.log().contains("sesame"));
    std::fs::write(&file, "open-sesame\n").unwrap();
    assert_eq!(bucket.upload(source.port(), &flags).fields["fromReplica"], false);
    assert_eq!((bucket.files().len(), bucket.unfinished()), (1, vec![]));
}

#[test]
fn https_needs_an_authority_that_the_credentials_name() {
    let (bucket, source) = (Bucket::s3(), data::server(Kind::Replistore, 1));
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    #[expect(deprecated, reason = "it is the provider that the product has")]
    let builder = ServerConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
    let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
    let config = builder.with_single_cert(vec![identity.cert.der().clone()], key.into()).unwrap();

    let (runtime, front, back) = (tokio::runtime::Runtime::new().unwrap(), Port::reserve(), bucket.port());
    let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, front.number()))).unwrap();
    let acceptor = TlsAcceptor::from(Arc::new(config));
    runtime.spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let Ok(mut near) = acceptor.accept(socket).await else { continue };
            let mut far = TcpStream::connect((Ipv4Addr::LOCALHOST, back)).await.unwrap();
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    });

    let endpoint = format!("https://127.0.0.1:{}", front.number());
    let upload = |patience| {
        let from = format!("127.0.0.1:{}", source.port());
        bucket.spawn_at(&endpoint, &bucket.url("shop"), &["upload", "--from", &from, "--patience", patience])
    };
    assert_fails(upload("6").finish(), "certificate");
    bucket.set_key("ca.crt", &identity.cert.pem());
    let receipt = upload("60").receipt();
    assert_eq!(data::sha256(&bucket.get(&receipt.path)), receipt.sha256);
}

#[test]
fn hash_fields_that_expire_are_kept_in_the_format_of_redis() {
    let (bucket, source) = (Bucket::s3(), data::server(Kind::Replistore, 0));
    source.client().ok("HEXPIRE hash 100000 FIELDS 1 field");
    let (file, question) = (bucket.get(&bucket.upload(source.port(), &[]).path), "HPEXPIRETIME hash FIELDS 1 field");
    for kind in [Kind::Replistore, Kind::Redis8] {
        assert_eq!(Server::of(kind).file("dump.rdb", &file).start().run(question), source.run(question));
    }
    Server::of(Kind::Valkey9).file("dump.rdb", &file).stopped().fail_to_start();
}
