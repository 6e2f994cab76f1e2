//! Directives whose value is one word of a few.

use super::syntax::OneOf;

/// Declares an enum together with the words that stand for its variants.
macro_rules! choice {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $word:literal),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),+ }

        impl $name {
            pub(super) const WORDS: OneOf<Self> = OneOf(&[$(($word, Self::$variant)),+]);
        }
    };
}

choice!(AppendFsync { EverySecond = "everysec", Always = "always", No = "no" });

choice!(
    /// What a replica does with a snapshot that arrives from its primary.
    DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb", FlushBeforeLoad = "flush-before-load" }
);

choice!(LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" });

choice!(
    /// Whether TLS clients must show a certificate.
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
);

choice!(
    /// The channels that a new ACL user starts with.
    PubsubDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
);

choice!(
    /// Who may use a dangerous feature.
    Access { No = "no", Yes = "yes", Local = "local" }
);

impl Access {
    /// `local` tells whether the client is on loopback or the Unix socket.
    pub fn allows(self, local: bool) -> bool {
        self == Access::Yes || (self == Access::Local && local)
    }
}
