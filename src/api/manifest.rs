//! Reads a store from a manifest file, with no API server to fill in defaults and check it.

use anyhow::{Context, bail, ensure};
use kube::Resource;
use serde_json::{Value, json};

use super::ReplicatedStore;

/// The one ReplicatedStore among the YAML documents of `text`, checked.
pub fn parse_manifest(text: &str) -> anyhow::Result<ReplicatedStore> {
    let mut documents: Vec<Value> = serde_saphyr::from_multiple(text).context("not valid YAML")?;
    documents.retain(|document| document["kind"] == *ReplicatedStore::kind(&()));
    let mut document = match <[Value; 1]>::try_from(documents) {
        Ok([document]) => document,
        Err(documents) => bail!("expected one ReplicatedStore, found {}", documents.len()),
    };
    let version = ReplicatedStore::api_version(&());
    ensure!(document["apiVersion"] == *version, "apiVersion must be {version}");
    ensure!(document["metadata"]["name"].is_string(), "metadata.name is missing");
    if document["spec"].is_null() {
        document["spec"] = json!({});
    }
    let store: ReplicatedStore = serde_json::from_value(document).context("invalid spec")?;
    store.spec.validate()?;
    store.spec.settings()?;
    Ok(store)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::api::StoreSpec;

    const HEAD: &str = "apiVersion: replistore.io/v1alpha1\nkind: ReplicatedStore\nmetadata: {name: a}\n";

    #[test]
    fn the_spec_is_optional_and_other_kinds_are_skipped() {
        let store = parse_manifest(&format!("kind: Secret\n---\n{HEAD}")).unwrap();
        assert_eq!(store.spec, StoreSpec::default());
    }

    #[test]
    fn numbers_and_booleans_in_the_config_need_no_quotes() {
        for (given, line) in [
            ("timeout: 300", "timeout 300"),
            ("slowlog-log-slower-than: -1", "slowlog-log-slower-than -1"),
            ("maxmemory: 68719476736", "maxmemory 68719476736"),
            ("maxmemory: 1.5e9", "maxmemory 1500000000"),
            ("maxmemory: 1gb", "maxmemory 1073741824"),
            ("save: 900 1", "save 900 1"),
            ("appendonly: yes", "appendonly yes"),
            ("appendonly: True", "appendonly yes"),
            ("appendonly: on", "appendonly yes"),
            ("appendonly: off", "appendonly no"),
            ("appendfsync: no", "appendfsync no"),
        ] {
            let store = parse_manifest(&format!("{HEAD}spec:\n  config:\n    {given}\n"));
            let text = store.unwrap_or_else(|error| panic!("{given}: {error:#}")).spec.redis_conf().unwrap();
            assert!(text.lines().any(|it| it == line), "{given} became {text}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        let error = |text: &str| format!("{:#}", parse_manifest(text).unwrap_err());
        assert!(error(&format!("{HEAD}spec: {{replica: 2}}")).contains("unknown field `replica`"));
        assert!(error(&format!("{HEAD}spec: {{replicas: 10}}")).contains("between 1 and 9"));
        assert!(error(&format!("{HEAD}---\n{HEAD}")).contains("found 2"));
        assert!(error("kind: Secret").contains("found 0"));
    }

    #[test]
    fn every_sample_is_valid() {
        let samples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config/samples")).unwrap();
        let paths: Vec<_> = samples.map(|entry| entry.unwrap().path()).collect();
        assert!(!paths.is_empty());
        for path in paths {
            let text = std::fs::read_to_string(&path).unwrap();
            parse_manifest(&text).unwrap_or_else(|error| panic!("{}: {error:#}", path.display()));
        }
    }
}
