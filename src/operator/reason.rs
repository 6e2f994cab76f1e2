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
