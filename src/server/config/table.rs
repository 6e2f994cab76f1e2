//! The directives that the server honours. One row makes both the field of [`Config`] and its directive.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use super::DeclaredUser;
use super::choices::*;
use super::directive::{Change, Directive, Storage};
use super::structured::*;
use super::syntax::*;
use crate::store::EvictionPolicy;

/// A row reads `"name" | "alias" => field: Type = "default", syntax, when it may change`, then any of the marks
/// `secret` and `many_words`.
macro_rules! directives {
    ($(
        $(#[$doc:meta])*
        $name:literal $(| $alias:literal)* => $field:ident: $type:ty = $default:literal, $syntax:expr, $change:ident
        $(, $mark:ident)*;
    )+) => {
        /// Every setting of a server. It holds passwords, so it is not `Debug`.
        #[derive(Clone)]
        pub struct Config {
            $($(#[$doc])* pub $field: $type,)+
            /// The `user` lines.
            pub users: Vec<DeclaredUser>,
            /// The absolute path of the configuration file, if the server was given one.
            pub file: Option<PathBuf>,
            /// The working directory at the start, which is `dir` until a line sets it.
            pub(super) started_in: PathBuf,
            pub(super) inert: BTreeMap<&'static str, Vec<u8>>,
        }

        impl Default for Config {
            fn default() -> Self {
                Config {
                    $($field: $syntax.parse($default.as_bytes()).expect("a default is valid"),)+
                    users: Vec::new(),
                    file: None,
                    started_in: PathBuf::new(),
                    inert: BTreeMap::new(),
                }
            }
        }

        pub(super) static HONOURED: &[Directive] = &[$({
            let directive = Directive {
                name: $name,
                aliases: &[$($alias),*],
                default: $default,
                change: Change::$change,
                secret: false,
                many_words: false,
                storage: Storage::Field {
                    assign: |config, text| $syntax.update(text, &mut config.$field),
                    show: |config| $syntax.show(&config.$field),
                },
            };
            $(let directive = Directive { $mark: true, ..directive };)*
            directive
        }),+];
    };
}

directives! {
    // Network

    /// Zero means no plain TCP listener.
    "port" => port: u16 = "6379", Integer(0, 65535), Restart;
    "bind" => bind: Vec<BindAddress> = "* -::*", BindAddresses, Restart, many_words;
    "unixsocket" => unixsocket: Option<PathBuf> = "", Optional(FilePath), Restart;
    /// Zero leaves the mode to the umask.
    "unixsocketperm" => unixsocketperm: u32 = "0", Permissions, Restart;
    "tcp-backlog" => tcp_backlog: i32 = "511", Integer(0, INT_MAX), Restart;
    /// Zero turns keep-alive probes off.
    "tcp-keepalive" => tcp_keepalive: Duration = "300", Seconds(0), Live;
    /// How long a client may be idle; zero is for ever.
    "timeout" => timeout: Duration = "0", Seconds(0), Live;
    "maxclients" => maxclients: usize = "10000", Integer(1, u32::MAX as i64), Live;
    "protected-mode" => protected_mode: bool = "yes", YesNo, Live;

    // TLS

    /// Zero means no TLS listener.
    "tls-port" => tls_port: u16 = "0", Integer(0, 65535), Restart;
    "tls-cert-file" => tls_cert_file: Option<PathBuf> = "", Optional(FilePath), Live;
    "tls-key-file" => tls_key_file: Option<PathBuf> = "", Optional(FilePath), Live;
    /// What a replica shows its primary; without it, `tls_cert_file`.
    "tls-client-cert-file" => tls_client_cert_file: Option<PathBuf> = "", Optional(FilePath), Live;
    "tls-client-key-file" => tls_client_key_file: Option<PathBuf> = "", Optional(FilePath), Live;
    "tls-ca-cert-file" => tls_ca_cert_file: Option<PathBuf> = "", Optional(FilePath), Live;
    "tls-auth-clients" => tls_auth_clients: TlsAuthClients = "yes", TlsAuthClients::WORDS, Live;
    "tls-replication" => tls_replication: bool = "no", YesNo, Live;
    /// Without cluster mode, this only makes `MIGRATE` use TLS.
    "tls-cluster" => tls_cluster: bool = "no", YesNo, Live;
    "tls-protocols" => tls_protocols: TlsVersions = "", TlsProtocols, Live;

    // Access

    "requirepass" => requirepass: Option<Vec<u8>> = "", Optional(Text), Live, secret;
    "aclfile" => aclfile: Option<PathBuf> = "", Optional(FilePath), Restart;
    "acl-pubsub-default" => acl_pubsub_default: PubsubDefault = "resetchannels", PubsubDefault::WORDS, Live;
    "acllog-max-len" => acllog_max_len: usize = "128", Integer(0, i64::MAX), Live;
    "enable-debug-command" => enable_debug_command: Access = "no", Access::WORDS, Restart;
    "enable-protected-configs" => enable_protected_configs: Access = "no", Access::WORDS, Restart;

    // Replication

    /// Changed by `REPLICAOF`, not by `CONFIG SET`.
    "replicaof" | "slaveof" => replicaof: Option<PrimaryAddress> = "", Primary, Restart, many_words;
    "masteruser" | "primaryuser" => masteruser: Option<Vec<u8>> = "", Optional(Text), Live, secret;
    "masterauth" | "primaryauth" => masterauth: Option<Vec<u8>> = "", Optional(Text), Live, secret;
    "replica-serve-stale-data" | "slave-serve-stale-data" => replica_serve_stale_data: bool = "yes", YesNo, Live;
    "replica-read-only" | "slave-read-only" => replica_read_only: bool = "yes", YesNo, Live;
    "replica-priority" | "slave-priority" => replica_priority: u32 = "100", Integer(0, INT_MAX), Live;
    "replica-announced" => replica_announced: bool = "yes", YesNo, Live;
    "replica-announce-ip" | "slave-announce-ip" => replica_announce_ip: Option<String> = "", Optional(HostName), Live;
    /// Zero announces the listening port.
    "replica-announce-port" | "slave-announce-port" => replica_announce_port: u16 = "0", Integer(0, 65535), Live;
    "repl-diskless-sync" => repl_diskless_sync: bool = "yes", YesNo, Live;
    "repl-diskless-sync-delay" => repl_diskless_sync_delay: Duration = "5", Seconds(0), Live;
    /// The delay ends early once this many replicas wait; zero never ends it early.
    "repl-diskless-sync-max-replicas" => repl_diskless_sync_max_replicas: usize = "0", Integer(0, INT_MAX), Live;
    "repl-diskless-load" => repl_diskless_load: DisklessLoad = "disabled", DisklessLoad::WORDS, Live;
    "repl-ping-replica-period" | "repl-ping-slave-period"
        => repl_ping_replica_period: Duration = "10", Seconds(1), Live;
    "repl-timeout" => repl_timeout: Duration = "60", Seconds(1), Live;
    "repl-disable-tcp-nodelay" => repl_disable_tcp_nodelay: bool = "no", YesNo, Live;
    "repl-backlog-size" => repl_backlog_size: u64 = "10485760", Size(1), Live;
    /// Zero keeps the backlog for ever.
    "repl-backlog-ttl" => repl_backlog_ttl: Duration = "3600", Seconds(0), Live;
    /// How much of the stream may go to scratch files for a slow replica before it is dropped.
    "repl-spill-limit" => repl_spill_limit: u64 = "4294967296", Size(0), Live;
    "min-replicas-to-write" | "min-slaves-to-write" => min_replicas_to_write: usize = "0", Integer(0, INT_MAX), Live;
    "min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag: Duration = "10", Seconds(0), Live;

    // Persistence

    /// Absolute once loaded. Other relative paths are relative to it.
    "dir" => dir: PathBuf = ".", FilePath, Restart;
    "dbfilename" => dbfilename: String = "dump.rdb", FileName("dbfilename"), Protected;
    "save" => save: Vec<SavePoint> = "3600 1 300 100 60 10000", SavePoints, Live, many_words;
    "stop-writes-on-bgsave-error" => stop_writes_on_bgsave_error: bool = "yes", YesNo, Live;
    "appendonly" => appendonly: bool = "no", YesNo, Live;
    "appendfsync" => appendfsync: AppendFsync = "everysec", AppendFsync::WORDS, Live;
    "appendfilename" => appendfilename: String = "appendonly.aof", FileName("appendfilename"), Restart;
    "appenddirname" => appenddirname: String = "appendonlydir", FileName("appenddirname"), Restart;
    "aof-load-truncated" => aof_load_truncated: bool = "yes", YesNo, Live;
    /// Zero turns automatic compaction off.
    "auto-aof-rewrite-percentage" => auto_aof_rewrite_percentage: u64 = "100", Integer(0, INT_MAX), Live;
    "auto-aof-rewrite-min-size" => auto_aof_rewrite_min_size: u64 = "67108864", Size(0), Live;

    // Data and memory

    "databases" => databases: usize = "16", Integer(1, 65536), Restart;
    /// Zero is no limit.
    "maxmemory" => maxmemory: u64 = "0", Size(0), Live;
    "maxmemory-policy" => maxmemory_policy: EvictionPolicy = "noeviction", OneOf(&EvictionPolicy::NAMES), Live;
    "maxmemory-samples" => maxmemory_samples: usize = "5", Integer(1, 64), Live;
    "lfu-log-factor" => lfu_log_factor: u32 = "10", Integer(0, INT_MAX), Live;
    /// Zero means that counters never decay.
    "lfu-decay-time" => lfu_decay_time: Duration = "1", Minutes, Live;
    "hll-sparse-max-bytes" => hll_sparse_max_bytes: u64 = "3000", Size(0), Live;
    /// Zero is no limit.
    "stream-node-max-entries" => stream_node_max_entries: usize = "100", Integer(0, i64::MAX), Live;
    /// Zero is no limit.
    "stream-node-max-bytes" => stream_node_max_bytes: u64 = "4096", Size(0), Live;
    "notify-keyspace-events" => notify_keyspace_events: KeyspaceEvents = "", EventLetters, Live;

    // Limits

    "proto-max-bulk-len" => proto_max_bulk_len: u64 = "536870912", Size(1 << 20), Live;
    "client-query-buffer-limit" => client_query_buffer_limit: u64 = "1073741824", Size(1 << 20), Live;
    "client-output-buffer-limit" => client_output_buffer_limit: OutputLimits
        = "normal 0 0 0 slave 268435456 67108864 60 pubsub 33554432 8388608 60", LimitsByClass, Live, many_words;
    /// Zero is no limit.
    "tracking-table-max-keys" => tracking_table_max_keys: usize = "1000000", Integer(0, i64::MAX), Live;
    /// How long a script runs before other clients are answered with `BUSY`; zero is never.
    "busy-reply-threshold" | "lua-time-limit" => busy_reply_threshold: Duration = "5000", Milliseconds, Live;
    /// The most that scripts may allocate, and again the most for functions.
    "lua-memory-limit" => lua_memory_limit: u64 = "1073741824", Size(1 << 20), Live;

    // The process

    "loglevel" => loglevel: LogLevel = "notice", LogLevel::WORDS, Live;
    /// Without it, the log goes to standard output.
    "logfile" => logfile: Option<PathBuf> = "", Optional(FilePath), Restart;
    "pidfile" => pidfile: Option<PathBuf> = "", Optional(FilePath), Restart;
    /// `None` turns the slow log off.
    "slowlog-log-slower-than" | "commandlog-execution-slower-than"
        => slowlog_log_slower_than: Option<Duration> = "10000", MicrosecondsOrNever, Live;
    "slowlog-max-len" | "commandlog-slow-execution-max-len"
        => slowlog_max_len: usize = "128", Integer(0, i64::MAX), Live;
    /// How many times a second background work runs.
    "hz" => hz: u32 = "10", Clamped(1, 500), Live;
    /// How long a shutdown waits for lagging replicas.
    "shutdown-timeout" => shutdown_timeout: Duration = "10", Seconds(0), Live;
}
