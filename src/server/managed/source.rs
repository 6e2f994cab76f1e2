//! A standby's primary: it follows an outside server, and its own replicas are chained behind it.

use std::path::Path;

use anyhow::Context;

use super::secrets::read_secret;
use super::{Managed, Role};
use crate::failover::{Source, launch};
use crate::server::Server;
use crate::server::replicate::{Encryption, Upstream};

impl Server {
    /// Starts the link, and starts it again if it is down and its password or authority has changed.
    pub(super) fn follow_source(&mut self, source: &Source) {
        let Some(Managed { role: Role::Leader(leadership), .. }) = &mut self.managed else { return };
        if self.replication.is_link_up() || self.replication.is_syncing() {
            return;
        }
        let upstream = upstream(source).map_err(|error| format!("{error:#}"));
        if leadership.source_link.replace(upstream.clone()).as_ref() != Some(&upstream)
            && let Ok(upstream) = upstream
        {
            self.follow(upstream);
        }
    }

    pub(super) fn is_following_source(&self) -> bool {
        matches!(&self.managed, Some(Managed { role: Role::Leader(leadership), .. }) if leadership.lead.source.is_some())
    }

    pub(super) fn source_trouble(&self) -> Option<String> {
        let Some(Managed { role: Role::Leader(leadership), .. }) = &self.managed else { return None };
        Some(match leadership.source_link.as_ref().filter(|_| !self.replication.is_link_up())? {
            _ if self.replication.is_syncing() => "a full sync is under way".to_owned(),
            Err(error) => error.clone(),
            Ok(_) => self.replication.link_error().unwrap_or("connecting").to_owned(),
        })
    }
}

fn upstream(source: &Source) -> anyhow::Result<Upstream> {
    let read = |variable| std::env::var_os(variable).map(|file| read_secret(Path::new(&file))).transpose();
    let mut upstream = Upstream::at(source.host.clone(), source.port);
    upstream.encryption = read(launch::SOURCE_AUTHORITY_FILE)?.map_or(Encryption::None, Encryption::Trusting);
    if let Some(user) = &source.user {
        let variable = launch::SOURCE_PASSWORD_FILE;
        let password = read(variable)?.with_context(|| format!("{variable} is not set"))?;
        upstream.login = Some((user.clone().into(), password.into()));
    }
    Ok(upstream)
}
