//! The manifest file, and what it asks for.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use kube::ResourceExt;

use crate::api::{self, names};
use crate::failover::{Policy, Request, Source};

pub struct Manifest {
    path: PathBuf,
    /// The text last read, valid or not, so that each mistake is reported once.
    text: String,
    pub wish: Wish,
}

pub struct Wish {
    pub name: String,
    pub size: u8,
    pub policy: Policy,
    pub source: Option<Source>,
    pub hibernate: bool,
    pub template: Template,
    pub switchover: Option<Request>,
    /// Stands only while the store is in the epoch beside it.
    pub force: Option<(u64, Request)>,
}

/// What a process is started with. When it changes, the processes are replaced one at a time.
#[derive(Clone, PartialEq, Eq)]
pub struct Template {
    pub config: String,
    pub storage: bool,
    /// The environment for Sentinel discovery, if that is on.
    pub sentinel: Option<[(&'static str, String); 2]>,
    restart: Option<String>,
}

impl Manifest {
    pub fn read(path: PathBuf) -> anyhow::Result<Manifest> {
        let text = std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let wish = Wish::parse(&text).with_context(|| format!("cannot run {}", path.display()))?;
        Ok(Manifest { path, text, wish })
    }

    pub fn reread(&mut self) {
        // An editor may be halfway through replacing the file.
        let Ok(text) = std::fs::read_to_string(&self.path) else { return };
        if text == self.text || text.is_empty() {
            return;
        }
        self.text = text;
        match Wish::parse(&self.text).and_then(|wish| wish.succeeding(&self.wish)) {
            Ok(wish) => {
                tracing::info!("applying the edit to {}", self.path.display());
                self.wish = wish;
            }
            Err(error) => tracing::error!("the edit to {} is not applied: {error:#}", self.path.display()),
        }
    }
}

impl Wish {
    fn parse(text: &str) -> anyhow::Result<Wish> {
        let store = api::parse_manifest(text)?;
        let (spec, annotations) = (&store.spec, store.annotations());
        let name = store.name_any();
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
        ensure!(!name.is_empty() && name.bytes().all(is_plain), "metadata.name must be letters, digits and hyphens");

        ensure!(spec.restore.is_none(), "spec.restore works only in Kubernetes; here the store would start empty");
        let cluster_only = [
            ("image", spec.image.is_some()),
            ("auth", spec.auth != Default::default()),
            ("tls", spec.tls.is_some()),
            ("pod", spec.pod.is_some()),
            ("service", spec.service.is_some()),
            ("networkPolicy", spec.network_policy.is_some()),
            ("backup", spec.backup.is_some()),
            ("paused", spec.paused),
        ];
        for (field, _) in cluster_only.iter().filter(|(_, is_set)| *is_set) {
            tracing::warn!("spec.{field} has no effect outside Kubernetes");
        }

        let sentinel = spec.sentinel.as_ref().map(|sentinel| sentinel.environment(&name));
        Ok(Wish {
            name,
            size: spec.replicas,
            policy: spec.policy(),
            source: spec.source(),
            hibernate: spec.hibernate,
            template: Template {
                config: spec.redis_conf()?,
                storage: spec.storage.is_some(),
                sentinel,
                restart: annotations.get(names::RESTART_ANNOTATION).cloned(),
            },
            switchover: store.switchover(),
            force: store.forced_failover()?,
        })
    }

    fn succeeding(self, earlier: &Wish) -> anyhow::Result<Wish> {
        ensure!(self.name == earlier.name, "metadata.name cannot change while the store runs");
        ensure!(
            self.template.storage == earlier.template.storage,
            "spec.storage cannot come or go while the store runs"
        );
        ensure!(self.source.is_none() || earlier.source.is_some(), "spec.standby cannot be added while the store runs");
        Ok(self)
    }
}
