//! A standby's primary: it follows an outside server, and its own replicas are chained behind it.

use std::path::Path;

use anyhow::Context;

use super::secrets::read_secret;
use super::{Managed, Role};
use crate::failover::{Source, launch};
use crate::server::Server;
use crate::server::replicate::Upstream;

impl Server {
    /// Starts the link, and starts it again if it is down and the password has changed.
    pub(super) fn follow_source(&mut self, source: &Source) {
        let Some(Managed { role: Role::Leader(leadership), .. }) = &mut self.managed else { return };
        if self.replication.is_link_up() || self.replication.is_syncing() {
            return;
        }
        let password =
            source.user.as_ref().map(|_| source_password()).transpose().map_err(|error| format!("{error:#}"));
        if leadership.source_login.replace(password.clone()).as_ref() != Some(&password)
            && let Ok(password) = password
        {
            let login = source.user.clone().zip(password).map(|(user, password)| (user.into(), password.into()));
            self.follow(Upstream { login, ..Upstream::at(source.host.clone(), source.port) });
        }
    }

    pub(super) fn is_following_source(&self) -> bool {
        matches!(&self.managed, Some(Managed { role: Role::Leader(leadership), .. }) if leadership.lead.source.is_some())
    }

    pub(super) fn source_trouble(&self) -> Option<String> {
        let Some(Managed { role: Role::Leader(leadership), .. }) = &self.managed else { return None };
        Some(match leadership.source_login.as_ref().filter(|_| !self.replication.is_link_up())? {
            _ if self.replication.is_syncing() => "a full sync is under way".to_owned(),
            Err(error) => error.clone(),
            Ok(_) => self.replication.link_error().unwrap_or("connecting").to_owned(),
        })
    }
}

fn source_password() -> anyhow::Result<String> {
    let variable = launch::SOURCE_PASSWORD_FILE;
    read_secret(Path::new(&std::env::var_os(variable).with_context(|| format!("{variable} is not set"))?))
}
