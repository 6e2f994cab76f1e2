//! The StatefulSet, which only keeps pods alive: the operator decides when each is replaced.

use kube::api::DynamicObject;
use serde_json::{Value, json};

use super::{
    Kind, Object, REVISION_ANNOTATION, STORE_UID_ANNOTATION, certificates, config_map, digest, drop_nulls, labels,
    secrets,
};
use crate::api::{StoreSpec, VolumePolicy, names};
use crate::failover::launch;
use crate::operator::backup::restore;
use crate::operator::observe::Observed;

pub const DATA_DIR: &str = "/data";
pub const SECRETS_DIR: &str = "/etc/replistore/secrets";
const CONFIG_DIR: &str = "/etc/replistore/config";

/// Time to save and exit, once a server has been relieved of its duties.
const EXIT_SECONDS: u64 = 35;
const USER: u32 = 65532;

/// The digest of all that a user can change and that takes a restart. It leaves out the rest of the pod's template, so
/// that an operator which writes a different one restarts nothing.
pub fn revision(spec: &StoreSpec, image: &str, startup_digest: &str, restart: Option<&str>) -> String {
    let mut inputs = json!({
        "image": image, "config": startup_digest, "restart": restart, "resources": spec.resources, "pod": spec.pod,
        "sentinel": spec.sentinel,
    });
    drop_nulls(&mut inputs);
    digest(&inputs.to_string())
}

pub fn build(
    observed: &Observed,
    replicas: u8,
    image: &str,
    revision: &str,
    restore: Option<&restore::Source>,
    existing: Option<&DynamicObject>,
) -> Object {
    let (store, storage) = (observed.name(), observed.spec().storage.as_ref());
    let claims = storage.map(|storage| {
        // A template cannot change, so each volume is grown after it has been made.
        let first = existing.map(|set| &set.data["spec"]["volumeClaimTemplates"][0]["spec"]["resources"]);
        json!([{
            "metadata": {"name": "data"},
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": storage.storage_class_name,
                "resources": first.cloned().unwrap_or_else(|| json!({"requests": {"storage": storage.size}})),
            },
        }])
    });
    let mut template = template(observed, image, revision);
    restore.inspect(|source| source.add_to(&mut template, observed, image));
    let body = json!({
        "spec": {
            "replicas": replicas,
            "serviceName": names::members_service(store),
            "podManagementPolicy": "Parallel",
            "updateStrategy": {"type": "OnDelete"},
            "selector": {"matchLabels": labels(store)},
            "template": super::standby::with_credentials(observed.spec(), template),
            "volumeClaimTemplates": claims,
            "persistentVolumeClaimRetentionPolicy": {
                "whenDeleted": storage.map_or(VolumePolicy::Retain, |storage| storage.when_deleted),
                "whenScaled": VolumePolicy::Retain,
            },
        },
    });
    Object::new(observed, Kind::StatefulSet, store.into(), body)
}

fn template(observed: &Observed, image: &str, revision: &str) -> Value {
    let store = observed.name();
    let mut pod = observed.spec().pod.clone().unwrap_or_default();
    pod.labels.extend(labels(store));
    pod.annotations.insert(REVISION_ANNOTATION.into(), revision.into());
    pod.annotations.insert(STORE_UID_ANNOTATION.into(), observed.uid().into());

    let or = |given: Value, default: Value| if given.is_null() { default } else { given };
    let siblings = json!({"matchLabels": labels(store)});
    let apart = json!({"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [
        {"weight": 100, "podAffinityTerm": {"topologyKey": "kubernetes.io/hostname", "labelSelector": siblings}},
    ]}});
    let over_zones = json!([{
        "maxSkew": 1, "topologyKey": "topology.kubernetes.io/zone", "whenUnsatisfiable": "ScheduleAnyway",
        "labelSelector": siblings,
    }]);

    let certificates = certificates::FILES.into_iter().filter(|_| observed.spec().tls.is_some());
    let files =
        [launch::OPERATOR_SECRET, launch::REPLICATION_SECRET, secrets::ACL_FILE].into_iter().chain(certificates);
    let files: Vec<_> = files.map(|key| json!({"key": key, "path": key})).collect();
    let mut volumes = vec![
        json!({"name": "config", "configMap": {"name": names::config_map(store)}}),
        json!({"name": "secrets", "secret": {"secretName": names::system_secret(store), "items": files}}),
    ];
    if observed.spec().storage.is_none() {
        volumes.push(json!({"name": "data", "emptyDir": {}}));
    }
    json!({
        "metadata": {"labels": pod.labels, "annotations": pod.annotations},
        "spec": {
            "containers": [container(observed, image)],
            "volumes": volumes,
            "terminationGracePeriodSeconds": launch::LEAVE_LIMIT_SECONDS + EXIT_SECONDS,
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "affinity": or(json!(pod.affinity), apart),
            "topologySpreadConstraints": or(json!(pod.topology_spread_constraints), over_zones),
            "securityContext": pod_security(observed.spec()),
            "nodeSelector": (!pod.node_selector.is_empty()).then_some(&pod.node_selector),
            "tolerations": pod.tolerations,
            "priorityClassName": pod.priority_class_name,
            "imagePullSecrets": pod.image_pull_secrets,
        },
    })
}

fn container(observed: &Observed, image: &str) -> Value {
    let from_pod = |name: &str, path: &str| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
    let mut env = vec![
        json!({"name": launch::STORE_UID, "value": observed.uid()}),
        from_pod(launch::POD_NAME, "metadata.name"),
        from_pod(launch::POD_UID, "metadata.uid"),
        json!({"name": launch::SECRETS_DIR, "value": SECRETS_DIR}),
    ];
    if observed.spec().storage.is_some() {
        env.push(json!({"name": launch::VOLUME_DIR, "value": DATA_DIR}));
    }
    let mut ports = vec![
        json!({"name": "redis", "containerPort": launch::DEFAULT_DATA_PORT}),
        json!({"name": "primary", "containerPort": launch::DEFAULT_PRIMARY_PORT}),
        json!({"name": "control", "containerPort": launch::DEFAULT_CONTROL_PORT}),
        json!({"name": "http", "containerPort": launch::DEFAULT_HTTP_PORT}),
    ];
    if let Some(sentinel) = &observed.spec().sentinel {
        env.extend(sentinel.environment(observed.name()).map(|(name, value)| json!({"name": name, "value": value})));
        ports.push(json!({"name": "sentinel", "containerPort": launch::DEFAULT_SENTINEL_PORT}));
    }
    let probe = |path: &str, period: u8, failures: u8| {
        json!({
            "httpGet": {"path": path, "port": "http"},
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    json!({
        "name": names::CONTAINER,
        "image": image,
        "args": ["server", format!("{CONFIG_DIR}/{}", config_map::FILE)],
        "env": env,
        "ports": ports,
        "readinessProbe": probe(launch::READINESS_PATH, 1, 3),
        "livenessProbe": probe(launch::LIVENESS_PATH, 10, 6),
        "resources": observed.spec().resources,
        "volumeMounts": [
            {"name": "config", "mountPath": CONFIG_DIR, "readOnly": true},
            {"name": "secrets", "mountPath": SECRETS_DIR, "readOnly": true},
            {"name": "data", "mountPath": DATA_DIR},
        ],
        "securityContext": container_security(),
    })
}

pub fn pod_security(spec: &StoreSpec) -> Value {
    match spec.pod.as_ref().and_then(|pod| pod.security_context.as_ref()) {
        Some(given) => json!(given),
        None => {
            json!({"runAsUser": USER, "runAsGroup": USER, "fsGroup": USER, "fsGroupChangePolicy": "OnRootMismatch"})
        }
    }
}

pub fn container_security() -> Value {
    json!({
        "runAsNonRoot": true,
        "allowPrivilegeEscalation": false,
        "readOnlyRootFilesystem": true,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    })
}
