//! Settles which passwords, users and certificates are in force. One whose source is broken stays as it last was.

use anyhow::Context;
use k8s_openapi::api::core::v1::Secret;

use super::Planner;
use crate::api::{self, names};
use crate::failover::launch::{OPERATOR_SECRET, REPLICATION_SECRET};
use crate::operator::objects::accounts::{Account, Accounts, DEFAULT_USER, EVERYTHING};
use crate::operator::objects::certificates;
use crate::operator::objects::secrets::{self, Credentials, Entries};
use crate::operator::reason::{Finding, Reason};
use crate::server::managed::random_token;

impl<'a> Planner<'a> {
    pub(super) fn credentials(&mut self) -> Result<Credentials, Finding> {
        let (store, auth) = (self.observed.name(), &self.observed.spec().auth);
        let kept_or_new = |key| match self.kept(key) {
            Some(kept) => Ok(kept.to_owned()),
            None => random_token().map_err(|error| Reason::Retrying.with(format!("Cannot make a password: {error}."))),
        };
        let (operator, replication) = (kept_or_new(OPERATOR_SECRET)?, kept_or_new(REPLICATION_SECRET)?);

        let source = auth.secret(store);
        let password = if auth.secret_name.is_none() && self.existing.secret(&source).is_none() {
            kept_or_new(names::PASSWORD_KEY)?
        } else {
            let given = self.password(&source, &auth.secret_key);
            self.or_last_good(given, self.kept(names::PASSWORD_KEY).map(String::from))?
        };
        let accounts = self.accounts(&password);
        Ok(Credentials { password, operator, replication, accounts, certificates: self.certificates()? })
    }

    fn accounts(&mut self, password: &str) -> Accounts {
        let (auth, now) = (&self.observed.spec().auth, self.observed.now);
        let old: Accounts =
            self.kept(secrets::ACCOUNTS).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default();
        let mut accounts =
            Accounts::from([(DEFAULT_USER.into(), Account::new(old.get(DEFAULT_USER), password, EVERYTHING, now))]);
        for user in &auth.users {
            let old = old.get(&user.name);
            let checked = user.check_rules().map_err(|error| Reason::InvalidConfig.with(error.to_string()));
            let account = match checked.and_then(|()| self.password(&user.secret_name, &user.secret_key)) {
                Ok(password) => Some(Account::new(old, &password, &user.rules, now)),
                Err(finding) => {
                    self.plan.pending.push(finding);
                    old.cloned()
                }
            };
            accounts.extend(account.map(|account| (user.name.clone(), account)));
        }
        accounts.values_mut().for_each(|account| account.end_overlap(now, auth.rotation_overlap.into()));
        accounts
    }

    fn certificates(&mut self) -> Result<Entries, Finding> {
        let Some(tls) = &self.observed.spec().tls else { return Ok(Entries::new()) };
        let kept = certificates::kept(self.system());
        let wanted = match &tls.secret_name {
            Some(name) => self.source(name).and_then(certificates::copied),
            None => certificates::issued(self.observed, kept.clone(), self.environment.cluster_domain),
        };
        let wanted = wanted.map_err(|error| Reason::CertificateUnavailable.with(format!("spec.tls: {error:#}.")));
        let is_whole = certificates::FILES.iter().all(|file| kept.contains_key(file));
        self.or_last_good(wanted, is_whole.then_some(kept))
    }

    fn password(&self, secret: &str, key: &str) -> Result<String, Finding> {
        let password = self.source(secret).and_then(|secret| api::password_in(secret, key));
        password
            .map_err(|cause| Reason::PasswordUnavailable.with(format!("Put a password where spec.auth says: {cause}.")))
    }

    fn source(&self, name: &str) -> anyhow::Result<&'a Secret> {
        self.existing.secret(name).with_context(|| format!("the Secret {name} does not exist"))
    }

    fn system(&self) -> Option<&'a Secret> {
        self.existing.secret(&names::system_secret(self.observed.name()))
    }

    fn kept(&self, key: &str) -> Option<&'a str> {
        secrets::text(self.system()?, key)
    }
}
