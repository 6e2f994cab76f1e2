//! The reasons in a store's conditions. `docs/troubleshooting.md` explains each.

/// The `Debug` form is what users see. A store that takes no writes shows the coordinator's reason instead.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Reason {
    // Ready and Writable
    Serving,
    AcceptingWrites,
    Starting,
    Hibernated,
    VolumeLeftOut,

    // Degraded
    Healthy,
    PodMissing,
    Unschedulable,
    ImageUnavailable,
    Crashing,
    RestoreFailed,
    Terminating,
    Unreachable,
    Syncing,

    // Progressing
    Applied,
    Paused,
    InvalidConfig,
    PasswordUnavailable,
    CertificateUnavailable,
    NameTaken,
    Rejected,
    Retrying,
    Hibernating,
    Scaling,
    Restarting,
    OnlyCopy,
    GrowingVolumes,
    VolumeNotRetained,
    ChangingRule,
    Restoring,
    InvalidBackup,
}

/// A reason, and a message that says what to do about it.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Finding {
    pub reason: Reason,
    pub message: String,
}

impl Reason {
    pub fn with(self, message: impl Into<String>) -> Finding {
        Finding { reason: self, message: message.into() }
    }
}

#[cfg(test)]
mod tests {
    /// The variants of an enum whose variants have no fields, from its source.
    fn variants<'a>(source: &'a str, name: &str) -> Vec<&'a str> {
        let body = source.split_once(&format!("pub enum {name} {{")).unwrap().1.split_once("\n}").unwrap().0;
        body.lines()
            .map(str::trim)
            .filter(|line| !line.starts_with("//"))
            .filter_map(|it| it.strip_suffix(','))
            .collect()
    }

    #[test]
    fn the_manual_explains_every_reason() {
        let (stores, backups) = (include_str!("../../docs/troubleshooting.md"), include_str!("../../docs/backups.md"));
        for (reasons, page) in [
            (variants(include_str!("reason.rs"), "Reason"), stores),
            (variants(include_str!("../failover/view.rs"), "UnwritableReason"), stores),
            (variants(include_str!("../failover/view.rs"), "EventReason"), stores),
            (variants(include_str!("backup/progress.rs"), "Reason"), backups),
        ] {
            let missing: Vec<_> = reasons.iter().filter(|reason| !page.contains(&format!("`{reason}`"))).collect();
            assert!(!reasons.is_empty() && missing.is_empty(), "{missing:?}");
        }
    }
}
