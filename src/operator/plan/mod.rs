//! Decides what to do for a store. Apart from drawing new credentials, it is a pure function of what was observed.

mod credentials;
pub mod inputs;
mod pods;
mod reads;
pub mod status;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::ResourceExt;
use serde_json::json;

use super::backup::{self, restore};
use super::drift;
use super::objects::accounts::{Account, Accounts};
use super::objects::secrets::{self, Credentials};
use super::objects::services::{self, Selector};
use super::objects::{self, Kind, Object, config_map, disruption_budget, network_policy, stateful_set};
use super::observe::{Existing, Observed};
use super::reason::{Finding, Reason};
use crate::api::{VolumePolicy, names, quantity};

/// What the operator itself brings to a plan.
pub struct Environment<'a> {
    pub image: &'a str,
    pub namespace: &'a str,
    pub cluster_domain: &'a str,
    /// The fingerprints of the tunings and applies that have been carried out, and would change nothing if repeated.
    pub done: &'a BTreeSet<String>,
}

pub struct Plan {
    /// In the order in which they must be carried out.
    pub actions: Vec<Action>,
    /// Those of the tunings and applies that are wanted, done or not. The rest can be forgotten.
    pub fingerprints: BTreeSet<String>,
    /// A previous password still works, and the passing of time alone will end that.
    pub is_rotating: bool,
    /// What will still keep the spec from being applied after the actions, the most pressing first.
    pub pending: Vec<Finding>,
    /// The directives in the spec that servers accept and ignore.
    pub inert: Vec<&'static str>,
    pub release: Release,
}

/// Which image the pods are to run, and why. It is kept in the status.
#[derive(Default)]
pub struct Release {
    pub image: Option<String>,
    pub default_image: Option<String>,
    pub restart: Option<String>,
}

pub enum Action {
    Label { pod: String, role: Option<&'static str> },
    Select { service: String, selector: Selector },
    WriteSecret(Box<Secret>),
    Apply(Object),
    Delete { kind: Kind, name: String, uid: Option<String> },
    Tune(Tuning),
    GrowClaim { name: String, size: String },
    DeletePod { name: String, uid: String, cause: Removal },
}

/// Brings a running server in line with the files that it would read if it started now.
pub struct Tuning {
    pub pod: String,
    pub ip: IpAddr,
    pub operator_secret: String,
    pub directives: BTreeMap<String, String>,
    pub accounts: Accounts,
    /// What to trust, if the server speaks TLS.
    pub authority: Option<String>,
    /// Stands for this tuning of this run of the server.
    pub fingerprint: String,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Removal {
    Outdated,
    /// Its node is silent, so the deletion that is under way would never end.
    Stranded,
}

pub fn plan(observed: &Observed, existing: &Existing, environment: &Environment) -> Plan {
    let plan = Plan {
        actions: reads::route(observed, existing),
        fingerprints: BTreeSet::new(),
        is_rotating: false,
        pending: Vec::new(),
        inert: Vec::new(),
        release: release(observed, environment.image),
    };
    let mut planner = Planner { observed, existing, environment, plan };
    if let Err(obstacle) = planner.apply_spec() {
        planner.plan.pending.push(obstacle);
    }
    planner.plan
}

fn release(observed: &Observed, operator_image: &str) -> Release {
    let status = observed.status().cloned().unwrap_or_default();
    if observed.spec().paused {
        return Release { image: status.image, default_image: status.default_image, restart: status.restart };
    }
    let restart = observed.annotation(names::RESTART_ANNOTATION).map(String::from).or_else(|| status.restart.clone());
    let default_image =
        status.default_image.filter(|_| restart == status.restart).unwrap_or_else(|| operator_image.into());
    let image = observed.spec().image.clone().unwrap_or_else(|| default_image.clone());
    Release { image: Some(image), default_image: Some(default_image), restart }
}

struct Planner<'a> {
    observed: &'a Observed,
    existing: &'a Existing,
    environment: &'a Environment<'a>,
    plan: Plan,
}

impl Planner<'_> {
    /// An error is an obstacle that nothing further can be planned around.
    fn apply_spec(&mut self) -> Result<(), Finding> {
        let (observed, store) = (self.observed, self.observed.name());
        if observed.spec().paused {
            return Err(Reason::Paused.with("spec.paused is set, so the spec is not applied. Failover goes on."));
        }
        self.check_names()?;
        let credentials = self.credentials()?;
        self.plan.is_rotating = credentials.accounts.values().any(Account::has_previous_password);
        self.write_secret(secrets::system(observed, self.existing.secret(&names::system_secret(store)), &credentials));
        let (startup_digest, directives) = self.config()?;
        let image = self.plan.release.image.clone().unwrap_or_default();
        let restart = self.plan.release.restart.as_deref();
        let revision = stateful_set::revision(observed.spec(), &image, &startup_digest, restart);
        self.tune(&credentials, &directives, &revision);
        // Applications learn of a new password only after the servers have.
        if observed.spec().auth.secret_name != Some(names::auth_secret(store)) {
            let existing = self.existing.secret(&names::auth_secret(store));
            self.write_secret(secrets::for_applications(observed, existing, &credentials));
        }

        services::build(observed).into_iter().for_each(|service| self.apply(service));
        match services::sentinel(observed) {
            Some(service) => self.apply(service),
            None => self.delete(Kind::Service, &names::sentinel_service(store)),
        }
        self.apply(disruption_budget::build(observed));
        match network_policy::build(observed, self.environment.namespace) {
            Some(policy) => self.apply(policy),
            None => self.delete(Kind::NetworkPolicy, store),
        }

        let set = self.existing.object(Kind::StatefulSet, store);
        let source = restore::source(observed, self.existing.backup.as_ref(), self.environment.namespace)?;
        self.apply(stateful_set::build(observed, pods::count(observed), &image, &revision, source.as_ref(), set));
        match &source {
            Some(source) if !observed.spec().hibernate => self.plan.pending.push(source.progress(observed)),
            _ => self.plan.actions.extend(restore::abandon(observed, set.map(|set| &set.data["spec"]["template"]))),
        }
        self.plan.actions.extend(pods::removals(observed, &revision));
        self.check_retention();
        self.plan.pending.extend(pods::progress(observed, &revision));
        self.grow_claims();
        self.plan.pending.extend(backup::mistake(observed, self.environment.namespace));
        Ok(())
    }

    /// The operator never takes over an object that it did not make for this very store.
    fn check_names(&self) -> Result<(), Finding> {
        let (spec, existing) = (self.observed.spec(), self.existing);
        let objects = (existing.objects.iter())
            .filter(|((kind, name), _)| objects::is_wanted(self.observed, *kind, name))
            .map(|((kind, name), object)| (format!("{kind:?} {name}"), &object.metadata));
        let store = self.observed.name();
        let auth = Some(names::auth_secret(store)).filter(|name| spec.auth.secret_name.as_ref() != Some(name));
        let secrets = auth.into_iter().chain([names::system_secret(store)]);
        let secrets = secrets.filter_map(|name| Some((format!("Secret {name}"), &existing.secret(&name)?.metadata)));
        match objects.chain(secrets).find(|(_, metadata)| !objects::is_owned(metadata, self.observed.uid())) {
            Some((what, _)) => Err(Reason::NameTaken.with(format!(
                "The {what} exists and is not this store's. Delete it, or give the store another name."
            ))),
            None => Ok(()),
        }
    }

    /// Returns the digest of the directives that take a restart, and the live ones.
    fn config(&mut self) -> Result<(String, BTreeMap<String, String>), Finding> {
        let existing = self.existing.object(Kind::ConfigMap, &names::config_map(self.observed.name()));
        let settings =
            self.observed.spec().settings().map_err(|error| Reason::InvalidConfig.with(format!("{error:#}")));
        let wanted = settings.map(|settings| {
            self.plan.inert = settings.iter().filter(|setting| setting.inert).map(|setting| setting.name).collect();
            let config = config_map::build(self.observed, &settings, existing);
            self.apply(config.object);
            (config.startup_digest, config.live)
        });
        self.or_last_good(wanted, existing.and_then(config_map::startup_digest).map(|digest| (digest, BTreeMap::new())))
    }

    /// A mistake in one part of the spec is reported, and holds up the rest only if nothing can stand in for that part.
    fn or_last_good<T>(&mut self, wanted: Result<T, Finding>, last_good: Option<T>) -> Result<T, Finding> {
        match (wanted, last_good) {
            (Err(finding), Some(last_good)) => {
                self.plan.pending.push(finding);
                Ok(last_good)
            }
            (wanted, _) => wanted,
        }
    }

    /// The kubelet may take a minute to update a pod's files, so even a server that has just started is tuned.
    fn tune(&mut self, credentials: &Credentials, directives: &BTreeMap<String, String>, revision: &str) {
        for member in self.observed.members.iter().filter(|member| member.answers() && !member.is_terminating()) {
            let (Some(ip), Some(container)) = (member.ip, &member.container) else { continue };
            let mut directives = directives.clone();
            if let Some(limit) = member.memory_limit.filter(|_| member.revision.as_deref() != Some(revision)) {
                self.observed.spec().fit_maxmemory(&mut directives, limit);
            }
            let fingerprint = objects::digest(&json!([container, directives, credentials.accounts]).to_string());
            if self.is_due(&fingerprint) {
                self.plan.actions.push(Action::Tune(Tuning {
                    pod: member.name.clone(),
                    ip,
                    operator_secret: credentials.operator.clone(),
                    directives,
                    accounts: credentials.accounts.clone(),
                    authority: credentials.authority(),
                    fingerprint,
                }));
            }
        }
    }

    /// Kubernetes applies a new `whenDeleted` only to the volumes that have a pod. The others would still belong to the
    /// StatefulSet, and be deleted with it. Changing an owner may take the right to delete, which the operator lacks.
    fn check_retention(&mut self) {
        let observed = self.observed;
        let retains = observed.spec().storage.as_ref().is_some_and(|it| it.when_deleted == VolumePolicy::Retain);
        let set = self.existing.object(Kind::StatefulSet, observed.name());
        let Some(owner) = set.filter(|_| retains).and_then(|set| set.metadata.uid.as_deref()) else { return };
        for (&ordinal, claim) in &observed.claims {
            if observed.member(ordinal).is_none() && objects::is_owned(&claim.metadata, owner) {
                let (name, patch) = (claim.name_any(), json!({"metadata": {"ownerReferences": null}}));
                self.plan.pending.push(Reason::VolumeNotRetained.with(format!(
                    "{name} has no pod, so it would still be deleted with the store. To keep it, run \
                     `kubectl patch pvc {name} --type=merge --patch='{patch}'`."
                )));
            }
        }
    }

    fn grow_claims(&mut self) {
        let spec = self.observed.spec();
        let Some(size) = spec.storage.as_ref().filter(|_| !spec.hibernate).map(|storage| &storage.size.0) else {
            return;
        };
        let too_small = |amounts: Option<&BTreeMap<String, Quantity>>| {
            amounts
                .and_then(|amounts| amounts.get("storage"))
                .is_some_and(|now| quantity::parse(&now.0) < quantity::parse(size))
        };
        for (_, claim) in self.observed.claims.range(..spec.replicas) {
            // Only a bound volume has a capacity, and only that can grow.
            if !too_small(claim.status.as_ref().and_then(|status| status.capacity.as_ref())) {
                continue;
            }
            let name = claim.name_any();
            let message =
                format!("{name} is growing to {size}. If that does not end, see `kubectl describe pvc {name}`.");
            self.plan.pending.push(Reason::GrowingVolumes.with(message));
            if too_small(claim.spec.as_ref().and_then(|spec| spec.resources.as_ref()?.requests.as_ref())) {
                self.plan.actions.push(Action::GrowClaim { name, size: size.clone() });
            }
        }
    }

    fn write_secret(&mut self, secret: Secret) {
        if self.existing.secret(&secret.name_any()) != Some(&secret) {
            self.plan.actions.push(Action::WriteSecret(Box::new(secret)));
        }
    }

    /// A webhook or another manager may add to an object what no apply takes away, so each version gets only one.
    fn apply(&mut self, mut object: Object) {
        if let Some(live) = self.existing.object(object.kind, &object.name) {
            if drift::satisfies(&json!(live), &object.manifest) {
                return;
            }
            object.manifest["metadata"]["resourceVersion"] = json!(live.metadata.resource_version);
        }
        if object.fingerprint().is_none_or(|fingerprint| self.is_due(&fingerprint)) {
            self.plan.actions.push(Action::Apply(object));
        }
    }

    fn is_due(&mut self, fingerprint: &str) -> bool {
        self.plan.fingerprints.insert(fingerprint.into());
        !self.environment.done.contains(fingerprint)
    }

    fn delete(&mut self, kind: Kind, name: &str) {
        let live = self.existing.object(kind, name);
        if let Some(live) = live.filter(|live| objects::is_owned(&live.metadata, self.observed.uid())) {
            self.plan.actions.push(Action::Delete { kind, name: name.into(), uid: live.uid() });
        }
    }
}
