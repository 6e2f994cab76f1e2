use std::sync::Arc;

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use serde_json::Value;

use super::*;
use crate::api::{ConditionType, ReplicatedStore};
use crate::failover::{MemberState, Unwritable, UnwritableReason, View};
use crate::operator::cache::StoreKey;
use crate::operator::member::Member;
use crate::operator::objects::accounts;
use crate::operator::observe::Workload;

/// A store and its objects, with an API server that does as it is told.
struct World {
    observed: Observed,
    existing: Existing,
    done: BTreeSet<String>,
    image: &'static str,
}

impl World {
    fn new(spec: Value) -> Self {
        let mut store = ReplicatedStore::new("db", serde_json::from_value(spec).unwrap());
        store.metadata.uid = Some("store-uid".into());
        let observed = Observed {
            key: StoreKey { namespace: "shop".into(), name: "db".into() },
            store,
            members: Vec::new(),
            claims: BTreeMap::new(),
            workload: None,
            ended_pods: Vec::new(),
            view: None,
            now: Timestamp::now(),
        };
        Self { observed, existing: Existing::default(), done: BTreeSet::new(), image: "first" }
    }

    /// Every pod runs, and `db-0` is the primary.
    fn healthy(spec: Value) -> Self {
        let mut world = Self::new(spec);
        world.step();
        let observed = &mut world.observed;
        let policy = observed.spec().policy();
        let revision = observed.workload.as_ref().unwrap().revision.clone();
        observed.members = (0..observed.spec().replicas).map(|ordinal| member(ordinal, revision.clone())).collect();
        let readers = observed.members[1..].iter().map(|member| member.name.clone()).collect();
        observed.view =
            Some(View { epoch: 1, primary: Some("db-0".into()), readers, policy: Some(policy), ..View::default() });
        let record = json!({
            "format": 1, "revision": 1, "epoch": 1, "phase": {"state": "Serving", "primary": 0, "start": 0},
            "rules": [{"voters": [], "policy": policy}],
        });
        observed.store.status.as_mut().unwrap().record = Some(serde_json::from_value(record).unwrap());
        world.step();
        world
    }

    fn plan(&self) -> Plan {
        let environment =
            Environment { image: self.image, namespace: "ops", cluster_domain: "example", done: &self.done };
        plan(&self.observed, &self.existing, &environment)
    }

    /// Plans and applies once. Returns what was done, in a few words each.
    fn step(&mut self) -> Vec<String> {
        let plan = self.plan();
        self.observed.store.status = Some(status::status(&self.observed, &plan, None));
        plan.actions.into_iter().map(|action| self.perform(action)).collect()
    }

    fn perform(&mut self, action: Action) -> String {
        match action {
            Action::Apply(object) => {
                self.done.extend(object.fingerprint());
                let Object { kind, name, manifest } = object;
                if kind == Kind::StatefulSet {
                    let revision =
                        &manifest["spec"]["template"]["metadata"]["annotations"][objects::REVISION_ANNOTATION];
                    let replicas = manifest["spec"]["replicas"].as_u64().unwrap() as u8;
                    self.observed.workload = Some(Workload { replicas, revision: revision.as_str().map(String::from) });
                }
                self.existing.objects.insert((kind, name.clone()), Arc::new(serde_json::from_value(manifest).unwrap()));
                format!("{kind:?} {name}")
            }
            Action::WriteSecret(secret) => {
                let name = secret.name_any();
                self.existing.secrets.insert(name.clone(), secret.into());
                format!("Secret {name}")
            }
            Action::Label { pod, role } => {
                self.observed.members.iter_mut().find(|member| member.name == pod).unwrap().role_label =
                    role.map(String::from);
                format!("label {pod}")
            }
            Action::Select { service, selector } => {
                let live = self.existing.objects.get_mut(&(Kind::Service, service)).unwrap();
                Arc::make_mut(live).data["spec"]["selector"] = json!(selector);
                format!("read from {}", selector[names::ROLE_LABEL])
            }
            Action::Tune(tuning) => {
                self.done.insert(tuning.fingerprint);
                let passwords = accounts::acl_file(&tuning.accounts).matches('#').count();
                format!("tune {} with {passwords} passwords, {}", tuning.pod, json!(tuning.directives))
            }
            Action::DeletePod { name, cause, .. } => format!("delete {name}: {cause:?}"),
            Action::Delete { name, .. } | Action::GrowClaim { name, .. } => name,
        }
    }

    fn reason(&self, kind: ConditionType) -> &str {
        &self.observed.status().unwrap().condition(kind).unwrap().reason
    }

    fn retiring(&self) -> Vec<String> {
        inputs::inputs(&self.observed, false).pods.into_iter().filter(|pod| pod.retiring).map(|pod| pod.name).collect()
    }

    fn size(&self) -> u8 {
        self.observed.workload.as_ref().unwrap().replicas
    }

    fn replace(&mut self, ordinal: u8) {
        self.observed.members[usize::from(ordinal)] =
            member(ordinal, self.observed.workload.as_ref().unwrap().revision.clone());
    }

    fn deletions(&mut self) -> Vec<String> {
        self.step().into_iter().filter(|action| action.starts_with("delete")).collect()
    }
}

fn member(ordinal: u8, revision: Option<String>) -> Member {
    Member {
        ordinal,
        name: names::pod("db", ordinal),
        uid: format!("{ordinal}-{revision:?}"),
        ip: Some([127, 0, 0, 1].into()),
        node: None,
        cordoned: false,
        deadline: None,
        forced: false,
        container: Some(format!("{ordinal}-{revision:?}")),
        revision,
        role_label: None,
        memory_limit: None,
        probe_passes: true,
        trouble: None,
        restore: None,
        state: if ordinal == 0 { MemberState::Primary } else { MemberState::Replica },
        voter: true,
        safe_to_stop: false,
    }
}

const NOTHING: [&str; 0] = [];

#[test]
fn pods_come_after_all_that_they_need_and_a_healthy_store_needs_nothing() {
    let made = World::new(json!({})).step().join(", ");
    let expected = "Secret db-system, ConfigMap db-config, Secret db-auth, Service db-rw, Service db-ro, \
                    Service db-members, PodDisruptionBudget db, StatefulSet db";
    assert_eq!(made, expected);

    let mut world = World::healthy(json!({}));
    let status = world.observed.status().cloned();
    world.observed.now += SignedDuration::from_hours(1);
    assert_eq!(world.step(), NOTHING);
    assert_eq!(world.observed.status().cloned(), status);
    assert_eq!(world.reason(ConditionType::Progressing), "Applied");
}

#[test]
fn a_rollout_takes_one_relieved_replica_at_a_time_and_the_primary_last() {
    let mut world = World::healthy(json!({}));
    world.observed.store.spec.image = Some("second".into());
    assert_eq!(world.step(), ["StatefulSet db"]);
    for ordinal in [2, 1] {
        assert_eq!(world.retiring(), [format!("db-{ordinal}")]);
        assert_eq!(world.deletions(), NOTHING);
        world.observed.members[usize::from(ordinal)].safe_to_stop = true;
        assert_eq!(world.deletions(), [format!("delete db-{ordinal}: Outdated")]);
        world.replace(ordinal);
        world.observed.members[usize::from(ordinal)].state = MemberState::Syncing;
        assert_eq!(world.retiring(), NOTHING);
        world.replace(ordinal);
    }
    assert_eq!(world.retiring(), ["db-0"]);
    world.observed.members[0].safe_to_stop = true;
    assert_eq!(world.deletions(), NOTHING, "it is still the primary");
    assert_eq!(world.reason(ConditionType::Progressing), "Restarting");
}

#[test]
fn a_pod_that_never_started_is_replaced_as_soon_as_the_spec_changes() {
    let mut world = World::healthy(json!({}));
    for member in &mut world.observed.members {
        (member.state, member.container) = (MemberState::Pending, None);
    }
    assert_eq!(world.deletions(), NOTHING);
    world.observed.store.spec.image = Some("fixed".into());
    assert_eq!(world.deletions(), NOTHING, "they would come back with the old template");
    assert_eq!(world.deletions().len(), 3);
}

#[test]
fn running_pods_that_do_not_answer_are_replaced_only_if_the_store_never_started() {
    // Pods that serve without a record belong to a store whose status was lost.
    for (has_record, serves, replaced) in [(true, false, 0), (false, true, 0), (false, false, 3)] {
        let mut world = World::healthy(json!({}));
        for member in &mut world.observed.members {
            (member.state, member.probe_passes) = (MemberState::Unreachable, serves);
        }
        if !has_record {
            world.observed.store.status.as_mut().unwrap().record = None;
            world.observed.view = Some(View::default());
        }
        assert_eq!(world.deletions(), NOTHING);
        world.observed.store.spec = serde_json::from_value(json!({"pod": {"labels": {"admitted": "yes"}}})).unwrap();
        world.step();
        assert_eq!(world.deletions().len(), replaced);
    }
}

#[test]
fn scaling_down_waits_for_the_primary_to_move_and_for_each_pod_to_be_relieved() {
    let mut world = World::healthy(json!({"replicas": 4}));
    world.observed.members[0].state = MemberState::Replica;
    world.observed.members[2].state = MemberState::Primary;
    world.observed.store.spec.replicas = 2;
    assert_eq!(world.retiring(), ["db-2", "db-3"]);
    world.observed.members[3].safe_to_stop = true;
    world.step();
    assert_eq!(world.size(), 4);

    world.observed.members[0].state = MemberState::Primary;
    world.observed.members[2].state = MemberState::Replica;
    world.step();
    assert_eq!(world.size(), 3);
    world.observed.members[2].safe_to_stop = true;
    world.step();
    assert_eq!(world.size(), 2);
}

#[test]
fn a_newer_operator_restarts_nothing_until_asked() {
    let mut world = World::healthy(json!({}));
    world.image = "second";
    assert_eq!(world.step(), NOTHING);
    world.observed.store.annotations_mut().insert(names::RESTART_ANNOTATION.into(), "1".into());
    assert_eq!(world.step(), ["StatefulSet db"]);
    assert_eq!(world.observed.status().unwrap().image.as_deref(), Some("second"));
    world.observed.store.annotations_mut().clear();
    assert_eq!(world.step(), NOTHING);
}

#[test]
fn a_removed_directive_is_set_to_its_default_and_a_bad_one_changes_nothing() {
    let mut world = World::healthy(json!({"replicas": 1, "config": {"timeout": 5}}));
    world.observed.store.spec.config.insert("nonsense".into(), json!(1));
    assert!(world.step().iter().all(|action| action.ends_with("{}")));
    assert_eq!(world.reason(ConditionType::Progressing), "InvalidConfig");

    world.observed.store.spec.config.clear();
    let actions = world.step();
    assert_eq!(actions.len(), 2, "{actions:?}");
    assert!(actions[1].contains(r#""timeout":"0""#), "{actions:?}");
}

#[test]
fn a_pod_gets_no_maxmemory_that_is_meant_for_a_higher_limit_than_its_own() {
    let limited = |memory: &str| json!({"limits": {"memory": memory}});
    for (resources, config, told) in [
        (limited("4G"), json!({}), Some("700000000")),
        (Value::Null, json!({}), Some("700000000")),
        (limited("4G"), json!({"maxmemory": "3gb"}), None),
        (limited("100M"), json!({}), Some("70000000")),
    ] {
        let mut world = World::healthy(json!({"replicas": 1, "resources": limited("1G")}));
        world.observed.members[0].memory_limit = Some(1e9);
        let spec = json!({"replicas": 1, "resources": resources, "config": config});
        world.observed.store.spec = serde_json::from_value(spec).unwrap();
        world.done.clear();
        let directives = world.plan().actions.into_iter().find_map(|action| match action {
            Action::Tune(tuning) => Some(tuning.directives),
            _ => None,
        });
        assert_eq!(directives.unwrap().get("maxmemory").map(String::as_str), told, "{resources} {config}");
    }
}

#[test]
fn the_previous_password_works_for_the_overlap() {
    let mut world = World::healthy(json!({"replicas": 1}));
    let auth = Arc::make_mut(world.existing.secrets.get_mut("db-auth").unwrap());
    auth.data.as_mut().unwrap().get_mut("password").unwrap().0 = b"n@w\n".into();
    assert!(world.step()[1].starts_with("tune db-0 with 2 passwords"));
    assert!(world.plan().is_rotating);
    let uri = secrets::text(world.existing.secret("db-auth").unwrap(), "uri");
    assert_eq!(uri, Some("redis://default:n%40w@db-rw.shop.svc:6379"));

    world.observed.now += SignedDuration::from_mins(9);
    assert_eq!(world.step(), NOTHING);
    world.observed.now += SignedDuration::from_mins(1);
    assert!(world.step()[1].starts_with("tune db-0 with 1 passwords"));
}

#[test]
fn a_stranded_pod_is_replaced_only_if_it_can_hold_nothing_that_matters() {
    let stranded = |spec: Value, ordinal: usize| {
        let mut world = World::healthy(spec);
        let member = &mut world.observed.members[ordinal];
        (member.state, member.deadline) = (MemberState::Unreachable, Some(world.observed.now));
        assert_eq!(world.deletions(), NOTHING);
        world.observed.now += SignedDuration::from_mins(1);
        world.deletions()
    };
    assert_eq!(stranded(json!({}), 1), ["delete db-1: Stranded"]);
    assert_eq!(stranded(json!({}), 0), NOTHING);
    assert_eq!(stranded(json!({"storage": {"size": "1Gi"}}), 1), NOTHING);
}

#[test]
fn a_pod_that_a_finalizer_keeps_is_not_deleted_again_and_again() {
    let mut world = World::healthy(json!({}));
    let metadata = json!({"name": "db-1", "deletionTimestamp": "2020-01-01T00:00:00Z"});
    for (grace, deletions) in [(60, 1), (0, 0)] {
        let mut pod = json!({"metadata": metadata});
        pod["metadata"]["deletionGracePeriodSeconds"] = json!(grace);
        world.observed.members[1] = Member::new(1, &serde_json::from_value(pod).unwrap(), None, |_| false);
        assert_eq!(world.deletions().len(), deletions);
    }
}

#[test]
fn hibernation_is_recorded_before_any_pod_stops() {
    let mut world = World::healthy(json!({"storage": {"size": "1Gi"}}));
    world.observed.store.spec.hibernate = true;
    world.observed.members.iter_mut().for_each(|member| member.safe_to_stop = true);
    world.step();
    assert_eq!(world.size(), 3);
    world.observed.view.as_mut().unwrap().unwritable =
        Some(Unwritable { reason: UnwritableReason::Hibernated, message: String::new() });
    world.step();
    assert_eq!(world.size(), 0);

    world.observed.members.clear();
    world.observed.view.as_mut().unwrap().needed = vec!["db-0".into(), "db-2".into()];
    (world.observed.store.spec.hibernate, world.observed.store.spec.replicas) = (false, 1);
    world.step();
    assert_eq!(world.size(), 3, "a voter's volume may hold the newest data");
}

#[test]
fn a_volume_that_a_new_retain_policy_does_not_reach_is_reported() {
    let mut world = World::healthy(json!({"replicas": 1, "storage": {"size": "1Gi", "whenDeleted": "Delete"}}));
    let set = world.existing.objects.get_mut(&(Kind::StatefulSet, "db".to_owned())).unwrap();
    Arc::make_mut(set).metadata.uid = Some("set-uid".into());
    for (ordinal, uid) in [(0, "set-uid"), (1, "set-uid"), (2, "another")] {
        let owner = json!({"apiVersion": "apps/v1", "kind": "StatefulSet", "name": "db", "uid": uid});
        let claim = json!({"metadata": {"name": names::claim("db", ordinal), "ownerReferences": [owner]}});
        world.observed.claims.insert(ordinal, Arc::new(serde_json::from_value(claim).unwrap()));
    }
    assert!(world.plan().pending.is_empty());
    world.observed.store.spec.storage.as_mut().unwrap().when_deleted = VolumePolicy::Retain;
    assert!(matches!(&world.plan().pending[..], [only] if only.message.starts_with("data-db-1 has no pod")));
}

#[test]
fn a_paused_store_keeps_its_size_and_rule_and_its_reads_still_follow_the_roles() {
    let mut world = World::healthy(json!({}));
    let before = inputs::inputs(&world.observed, false);
    world.observed.store.spec = serde_json::from_value(json!({"paused": true, "replicas": 1})).unwrap();
    assert_eq!(inputs::inputs(&world.observed, false), before);
    world.observed.view.as_mut().unwrap().readers = vec!["db-0".into()];
    assert_eq!(world.step(), ["label db-1", "label db-2", "read from primary"]);
}

#[test]
fn a_request_to_force_holds_only_for_its_own_epoch() {
    let mut world = World::healthy(json!({}));
    for (value, forced) in [("1", true), ("1/again", true), ("0", false), ("2", false), ("true", false)] {
        world.observed.store.annotations_mut().insert(names::FORCE_ANNOTATION.into(), value.into());
        assert_eq!(inputs::inputs(&world.observed, false).force.is_some(), forced, "{value}");
    }
}

#[test]
fn certificates_are_renewed_halfway_and_the_first_authority_still_vouches_for_them() {
    let mut world = World::healthy(json!({"replicas": 1, "tls": {}}));
    let file = |world: &World, key| secrets::text(world.existing.secret("db-system").unwrap(), key).unwrap().to_owned();
    let (authority, first) = (file(&world, "ca.crt"), file(&world, "tls.crt"));
    world.observed.now += SignedDuration::from_hours(24 * 180);
    assert_eq!(world.step(), NOTHING);
    world.observed.now += SignedDuration::from_hours(24 * 3);
    assert_eq!(world.step(), ["Secret db-system"]);
    assert_ne!(file(&world, "tls.crt"), first);

    world.observed.now = Timestamp::now() + SignedDuration::from_secs(1);
    let system = Arc::make_mut(world.existing.secrets.get_mut("db-system").unwrap());
    system.data.as_mut().unwrap().get_mut("ca-renew-at").unwrap().0 = world.observed.now.to_string().into();
    assert_eq!(world.step(), ["Secret db-system", "Secret db-auth"]);
    assert_ne!(file(&world, "ca.crt"), authority);
    crate::server::tls::check_identity(&authority, &file(&world, "tls.crt"), &file(&world, "tls.key")).unwrap();
}

#[test]
fn what_an_apply_cannot_take_away_is_tried_once_for_each_version() {
    let mut world = World::healthy(json!({}));
    let key = (Kind::StatefulSet, "db".to_owned());
    let mut injected = (*world.existing.objects[&key]).clone();
    injected.data["spec"]["template"]["spec"]["containers"].as_array_mut().unwrap().push(json!({"name": "sidecar"}));
    for (version, applies) in [("1", 1), ("1", 0), ("2", 1), ("2", 0)] {
        injected.metadata.resource_version = Some(version.into());
        world.existing.objects.insert(key.clone(), injected.clone().into());
        assert_eq!(world.step().len(), applies);
        assert_eq!(world.existing.objects[&key].resource_version().as_deref(), Some(version), "it is conditional");
    }
}

#[test]
fn a_lone_pod_with_a_volume_can_be_evicted_even_when_it_is_not_ready() {
    let policy = |spec: Value| {
        let budget = disruption_budget::build(&World::new(spec).observed).manifest;
        budget["spec"]["unhealthyPodEvictionPolicy"].clone()
    };
    assert_eq!(policy(json!({"replicas": 1, "storage": {"size": "1Gi"}})), "AlwaysAllow");
    assert_eq!(policy(json!({"replicas": 1})), Value::Null);
    assert_eq!(policy(json!({"storage": {"size": "1Gi"}})), Value::Null);
}
