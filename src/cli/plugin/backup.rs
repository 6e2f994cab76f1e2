//! Makes a StoreBackup and reports its progress.

use anyhow::{Context, bail, ensure};
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::PostParams;

use super::requests::POLL;
use super::{Session, say};
use crate::api::backup::{BackupSpec, Phase, StoreBackup};
use crate::api::names;

pub async fn back_up(session: &Session, name: Option<String>) -> anyhow::Result<()> {
    let store = &session.target.name;
    let has_destination = session.store().await?.spec.backup.is_some();
    ensure!(has_destination, "{store} has no bucket for backups: set its spec.backup.destination first");
    let name = name.unwrap_or_else(|| format!("{store}-{}", Timestamp::now().strftime("%Y%m%d-%H%M%S")));
    let mut backup = StoreBackup::new(&name, BackupSpec { store: store.clone() });
    backup.metadata.labels = Some([(names::INSTANCE_LABEL.into(), store.clone())].into());
    let backups = Api::namespaced(session.client.clone(), &session.namespace);
    backups.create(&PostParams::default(), &backup).await.with_context(|| format!("cannot make the backup {name}"))?;
    say(&format!("storebackup/{name} created"));

    let mut printed = String::new();
    loop {
        let backup = backups.get_opt(&name).await?.context("the backup was deleted")?;
        let message = backup.message().unwrap_or_default();
        if backup.phase() == Phase::Failed {
            bail!("{message}");
        }
        if message != printed {
            printed = message.into();
            say(&printed);
        }
        if backup.phase() == Phase::Completed {
            return Ok(());
        }
        tokio::time::sleep(POLL).await;
    }
}
