//! The certificate that a store's servers share: the user's own, or one from an authority that the operator keeps.
//!
//! The authority is renewed with the same key and name, so whoever trusts the old certificate trusts what the new one
//! signs. That spares members and clients a moment at which they must all change together.

use anyhow::{Context, anyhow};
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::jiff::{SignedDuration, Timestamp, tz::TimeZone};
use kube::ResourceExt;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};

use super::secrets::{self, Entries};
use crate::api::names::{self, AUTHORITY_KEY};
use crate::operator::observe::Observed;
use crate::server::tls::check_identity;

pub const CERTIFICATE: &str = "tls.crt";
pub const PRIVATE_KEY: &str = "tls.key";
/// What pods mount.
pub const FILES: [&str; 3] = [AUTHORITY_KEY, CERTIFICATE, PRIVATE_KEY];

const SIGNING_KEY: &str = "ca.key";
const AUTHORITY_RENEWAL: &str = "ca-renew-at";
const RENEWAL: &str = "tls-renew-at";
const NAMES: &str = "tls-names";

/// Each is renewed halfway.
const AUTHORITY_LIFE: SignedDuration = SignedDuration::from_hours(24 * 3650);
const LIFE: SignedDuration = SignedDuration::from_hours(24 * 364);
/// For clocks that run behind.
const BACKDATING: SignedDuration = SignedDuration::from_hours(24);

/// The files of the user's Secret, if servers can use them.
pub fn copied(source: &Secret) -> anyhow::Result<Entries> {
    let name = source.name_any();
    let [authority, chain, key] =
        FILES.map(|file| secrets::text(source, file).with_context(|| format!("the Secret {name} has no key {file}")));
    let files = [authority?, chain?, key?];
    check_identity(files[0], files[1], files[2]).map_err(|error| anyhow!("in the Secret {name}, {error}"))?;
    Ok(FILES.into_iter().zip(files.map(String::from)).collect())
}

/// All that `NAME-system` holds about certificates.
pub fn kept(system: Option<&Secret>) -> Entries {
    let keys = FILES.into_iter().chain([SIGNING_KEY, AUTHORITY_RENEWAL, RENEWAL, NAMES]);
    keys.filter_map(|key| Some((key, secrets::text(system?, key)?.into()))).collect()
}

/// What was `kept`, with whatever is missing or due made anew.
pub fn issued(observed: &Observed, mut kept: Entries, cluster_domain: &str) -> anyhow::Result<Entries> {
    let (now, hosts) = (observed.now, host_names(observed, cluster_domain));
    let is_due =
        |entries: &Entries, key| entries.get(key).and_then(|time| time.parse().ok()).is_none_or(|due| now >= due);
    let is_whole = FILES.iter().chain([&SIGNING_KEY]).all(|key| kept.contains_key(key));
    let authority_is_due =
        is_due(&kept, AUTHORITY_RENEWAL) || !kept.contains_key(SIGNING_KEY) || !kept.contains_key(AUTHORITY_KEY);
    if is_whole && !authority_is_due && !is_due(&kept, RENEWAL) && kept.get(NAMES) == Some(&hosts.join(" ")) {
        return Ok(kept);
    }

    let generate = || KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256);
    let signing_key = kept.get(SIGNING_KEY).map_or_else(generate, |pem| KeyPair::from_pem(pem))?;
    let mut authority = parameters(Vec::new(), "Replistore authority", now, AUTHORITY_LIFE)?;
    authority.distinguished_name.push(DnType::OrganizationalUnitName, observed.name());
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    if authority_is_due {
        kept.extend([
            (AUTHORITY_KEY, authority.self_signed(&signing_key)?.pem()),
            (SIGNING_KEY, signing_key.serialize_pem()),
            (AUTHORITY_RENEWAL, (now + AUTHORITY_LIFE / 2).to_string()),
        ]);
    }

    let mut server = parameters(hosts.clone(), &names::write_service(observed.name()), now, LIFE)?;
    server.is_ca = IsCa::ExplicitNoCa;
    server.use_authority_key_identifier_extension = true;
    server.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    server.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    let key = generate()?;
    kept.extend([
        (CERTIFICATE, server.signed_by(&key, &Issuer::new(authority, signing_key))?.pem()),
        (PRIVATE_KEY, key.serialize_pem()),
        (RENEWAL, (now + LIFE / 2).to_string()),
        (NAMES, hosts.join(" ")),
    ]);
    Ok(kept)
}

fn parameters(
    hosts: Vec<String>,
    name: &str,
    now: Timestamp,
    life: SignedDuration,
) -> anyhow::Result<CertificateParams> {
    let day = |time: Timestamp| {
        let date = time.to_zoned(TimeZone::UTC).date();
        rcgen::date_time_ymd(date.year().into(), date.month().unsigned_abs(), date.day().unsigned_abs())
    };
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, name);
    (parameters.not_before, parameters.not_after) = (day(now - BACKDATING), day(now + life));
    // The default follows from the key, which a renewed authority keeps.
    parameters.serial_number = Some(now.as_microsecond().unsigned_abs().into());
    Ok(parameters)
}

fn host_names(observed: &Observed, cluster_domain: &str) -> Vec<String> {
    let (store, namespace) = (observed.name(), &observed.key.namespace);
    let mut services = vec![names::write_service(store), names::read_service(store)];
    services.extend(observed.spec().sentinel.as_ref().map(|_| names::sentinel_service(store)));
    let any_member = format!("*.{}", names::members_service(store));
    let suffixes = [namespace.clone(), format!("{namespace}.svc"), format!("{namespace}.svc.{cluster_domain}")];
    let qualified = services
        .iter()
        .chain([&any_member])
        .flat_map(|name| suffixes.iter().map(move |suffix| format!("{name}.{suffix}")));
    let given = observed.spec().tls.iter().flat_map(|tls| tls.hosts.iter().cloned());
    services.iter().cloned().chain(qualified).chain(given).collect()
}
