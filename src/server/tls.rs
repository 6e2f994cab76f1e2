//! TLS for clients and for replication, from the `tls-*` directives.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    ClientConfig, ClientConnection, Connection, DigitallySignedStruct, RootCertStore, ServerConfig, ServerConnection,
    SignatureScheme, SupportedProtocolVersion, version,
};

use super::config::{Config, TlsAuthClients};

/// Certificates and keys as they were when it was made. To rotate them, make another.
#[derive(Clone, Default)]
pub struct Tls {
    incoming: Option<Arc<ServerConfig>>,
    outgoing: Option<Arc<ClientConfig>>,
}

impl Tls {
    /// Reads only the files that the configuration needs: none when TLS is off.
    pub fn from_config(config: &Config) -> Result<Tls, String> {
        let dials = config.tls_replication || config.tls_cluster;
        Ok(Tls {
            incoming: (config.tls_port != 0).then(|| incoming(config).map(Arc::new)).transpose()?,
            outgoing: dials.then(|| outgoing(config).map(Arc::new)).transpose()?,
        })
    }

    pub fn for_clients(&self) -> Option<Arc<ServerConfig>> {
        self.incoming.clone()
    }

    pub fn accept(&self) -> Result<Connection, String> {
        let config = self.incoming.clone().ok_or("tls-port is not set")?;
        ServerConnection::new(config).map(Connection::from).map_err(|error| error.to_string())
    }

    pub fn connect(&self, host: &str) -> Result<Connection, String> {
        self.dial(host).map(Connection::from)
    }

    pub fn dial(&self, host: &str) -> Result<ClientConnection, String> {
        dial(self.outgoing.clone().ok_or("tls-replication is off")?, host)
    }
}

fn dial(config: Arc<ClientConfig>, host: &str) -> Result<ClientConnection, String> {
    let name = ServerName::try_from(host.to_owned()).map_err(|error| format!("{host}: {error}"))?;
    ClientConnection::new(config, name).map_err(|error| error.to_string())
}

#[expect(deprecated, reason = "the alternative adds post-quantum key exchange, at the price of a large C build")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    let choices = [(config.tls_protocols.v1_3, &version::TLS13), (config.tls_protocols.v1_2, &version::TLS12)];
    choices.into_iter().filter_map(|(on, version)| on.then_some(version)).collect()
}

fn incoming(config: &Config) -> Result<ServerConfig, String> {
    let verifier = match config.tls_auth_clients {
        TlsAuthClients::No => WebPkiClientVerifier::no_client_auth(),
        wanted => {
            let (roots, _) = authorities(config, "to check clients' certificates (or set tls-auth-clients no)")?;
            let builder = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
            let builder = if wanted == TlsAuthClients::Optional { builder.allow_unauthenticated() } else { builder };
            builder.build().map_err(|error| format!("tls-ca-cert-file: {error}"))?
        }
    };
    let (chain, key) = identity("tls", &config.tls_cert_file, &config.tls_key_file)?;
    ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&versions(config))
        .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(chain, key))
        .map_err(|error| format!("cannot use tls-cert-file with tls-key-file: {error}"))
}

fn outgoing(config: &Config) -> Result<ClientConfig, String> {
    let (roots, trusted) = authorities(config, "to check other servers' certificates")?;
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&versions(config))
        .map_err(|error| error.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(AnyNameVerifier { roots, trusted, provider: provider() }));
    let (chain, key) = match (&config.tls_client_cert_file, &config.tls_cert_file) {
        (None, None) => return Ok(builder.with_no_client_auth()),
        (None, Some(_)) => identity("tls", &config.tls_cert_file, &config.tls_key_file)?,
        (Some(_), _) => identity("tls-client", &config.tls_client_cert_file, &config.tls_client_key_file)?,
    };
    builder.with_client_auth_cert(chain, key).map_err(|error| format!("cannot use the client certificate: {error}"))
}

type Certificates = Vec<CertificateDer<'static>>;

fn certificates(directive: &str, path: &Path) -> Result<Certificates, String> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Certificates, _>>) {
        Ok(found) if found.is_empty() => Err(format!("{directive} {}: it holds no PEM certificate", path.display())),
        Ok(found) => Ok(found),
        Err(error) => Err(format!("{directive} {}: {error}", path.display())),
    }
}

fn authorities(config: &Config, purpose: &str) -> Result<(RootCertStore, Certificates), String> {
    let path = config.tls_ca_cert_file.as_ref().ok_or_else(|| format!("tls-ca-cert-file is needed {purpose}"))?;
    let found = certificates("tls-ca-cert-file", path)?;
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(found.iter().cloned()) {
        (0, _) => Err(format!("tls-ca-cert-file {}: none of its certificates is valid", path.display())),
        _ => Ok((roots, found)),
    }
}

/// Reads the files named by `PREFIX-cert-file` and `PREFIX-key-file`.
fn identity(
    prefix: &str,
    chain: &Option<PathBuf>,
    key: &Option<PathBuf>,
) -> Result<(Certificates, PrivateKeyDer<'static>), String> {
    let (Some(chain), Some(key)) = (chain, key) else {
        return Err(format!("TLS needs both {prefix}-cert-file and {prefix}-key-file"));
    };
    let key = PrivateKeyDer::from_pem_file(key).map_err(|error| {
        // Other errors quote the file.
        let reason = if let pem::Error::Io(error) = error {
            error.to_string()
        } else {
            "it holds no unencrypted PEM key".into()
        };
        format!("{prefix}-key-file {}: {reason}", key.display())
    })?;
    Ok((certificates(&format!("{prefix}-cert-file"), chain)?, key))
}

/// For calling a store's members, given the PEM certificates to trust.
pub fn client_config(authorities: &str) -> Result<ClientConfig, String> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let builder = builder.map_err(|error| error.to_string())?.dangerous();
    Ok(builder
        .with_custom_certificate_verifier(Arc::new(AnyNameVerifier::from_pem(authorities)?))
        .with_no_client_auth())
}

/// For calling a server outside the store. Its authority may sign for strangers too, so its name is checked.
pub fn connect_outside(host: &str, authorities: &str) -> Result<Connection, String> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let roots = AnyNameVerifier::from_pem(authorities)?.roots;
    let config = builder.map_err(|error| error.to_string())?.with_root_certificates(roots).with_no_client_auth();
    dial(config.into(), host).map(Connection::from)
}

/// Whether servers that are given these PEM texts could start, and would trust each other.
pub fn check_identity(authorities: &str, chain: &str, key: &str) -> Result<(), String> {
    let chain: Certificates = CertificateDer::pem_slice_iter(chain.as_bytes()).flatten().collect();
    let (certificate, intermediates) = chain.split_first().ok_or("the certificate is not PEM")?;
    let any_name = std::net::Ipv4Addr::LOCALHOST.into();
    AnyNameVerifier::from_pem(authorities)?
        .verify_server_cert(certificate, intermediates, &any_name, &[], UnixTime::now())
        .map_err(|error| format!("the authority does not vouch for the certificate: {error}"))?;
    let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| "the key is not an unencrypted PEM key")?;
    let pair = rustls::sign::CertifiedKey::from_der(chain, key, &provider());
    pair.map(drop).map_err(|error| format!("the key does not fit the certificate: {error}"))
}

/// Trusts any server with a certificate from the configured authorities, whatever its name, as Redis does: primaries
/// are dialled by addresses that change with every failover.
#[derive(Debug)]
struct AnyNameVerifier {
    roots: RootCertStore,
    trusted: Certificates,
    provider: Arc<CryptoProvider>,
}

impl AnyNameVerifier {
    fn from_pem(authorities: &str) -> Result<Self, String> {
        let trusted: Certificates = CertificateDer::pem_slice_iter(authorities.as_bytes()).flatten().collect();
        let mut roots = RootCertStore::empty();
        match roots.add_parsable_certificates(trusted.iter().cloned()) {
            (0, _) => Err("the authority is not a PEM certificate".into()),
            _ => Ok(Self { roots, trusted, provider: provider() }),
        }
    }
}

impl ServerCertVerifier for AnyNameVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _name: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        // A self-signed certificate that is also the authority has no chain to check.
        if !self.trusted.iter().any(|trusted| trusted == certificate) {
            let parsed = ParsedCertificate::try_from(certificate)?;
            let algorithms = self.provider.signature_verification_algorithms.all;
            rustls::client::verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                intermediates,
                now,
                algorithms,
            )?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
