//! Directives of Redis and Valkey that do nothing here.
//!
//! Those that only tune Redis's internals are accepted, so that existing files load. Those whose silent loss would
//! hurt are refused with a reason.

use super::directive::{Change, Directive, Storage};
use super::syntax::{self, Syntax};

/// What a value must look like, so that a typing mistake is still caught.
#[derive(Clone, Copy)]
pub(super) enum Form {
    YesNo,
    Number,
    Size,
    Text,
    Words,
}

impl Form {
    pub fn normalize(self, text: &[u8]) -> Result<Vec<u8>, String> {
        fn through<T>(syntax: impl Syntax<T>, text: &[u8]) -> Result<Vec<u8>, String> {
            syntax.parse(text).map(|value| syntax.show(&value))
        }
        match self {
            Form::YesNo => through(syntax::YesNo, text),
            Form::Number => through::<i64>(syntax::Integer(i64::MIN, i64::MAX), text),
            Form::Size => through(syntax::Size(0), text),
            Form::Text | Form::Words => Ok(text.into()),
        }
    }
}

const fn inert(names: &'static [&'static str], form: Form, default: &'static str) -> Directive {
    Directive {
        name: names[0],
        aliases: names.split_at(1).1,
        default,
        change: Change::Live,
        secret: false,
        many_words: matches!(form, Form::Words),
        storage: Storage::Inert { form, only: None },
    }
}

/// A directive that takes only the values that describe what the server does anyway. The first is the default.
const fn only(
    names: &'static [&'static str],
    form: Form,
    values: &'static [&'static str],
    reason: &'static str,
) -> Directive {
    Directive { storage: Storage::Inert { form, only: Some((values, reason)) }, ..inert(names, form, values[0]) }
}

const ENCRYPTED_KEY: &str = "encrypted keys are not supported; decrypt the key with 'openssl pkey'";
const SIGNALS: &str = "a signal always causes a plain SHUTDOWN; send the command itself to choose its options";

pub(super) static RESTRICTED: &[Directive] = &[
    only(
        &["cluster-enabled"],
        Form::YesNo,
        &["no"],
        "cluster mode is not supported: a store is one primary and its replicas",
    ),
    only(
        &["daemonize"],
        Form::YesNo,
        &["no"],
        "the server always stays in the foreground; add --daemonize no and run it under a supervisor",
    ),
    only(
        &["supervised"],
        Form::Text,
        &["no", "auto"],
        "the server sends no readiness signal; use 'no', with Type=simple under systemd",
    ),
    only(&["syslog-enabled"], Form::YesNo, &["no"], "syslog is not supported; collect standard output or set logfile"),
    only(
        &["maxmemory-clients"],
        Form::Text,
        &["0", "0%"],
        "clients are limited one by one; use client-output-buffer-limit and client-query-buffer-limit",
    ),
    only(
        &["replica-ignore-maxmemory", "slave-ignore-maxmemory"],
        Form::YesNo,
        &["yes"],
        "a replica never evicts on its own, since it may be promoted",
    ),
    only(&["bind-source-addr"], Form::Text, &[""], "outgoing connections use the address that the routing table picks"),
    only(&["unixsocketgroup"], Form::Text, &[""], "put the socket in a set-group-ID directory of that group instead"),
    only(&["shutdown-on-sigint"], Form::Words, &["default"], SIGNALS),
    only(&["shutdown-on-sigterm"], Form::Words, &["default"], SIGNALS),
    only(&["import-mode"], Form::YesNo, &["no"], "import mode is not supported; import with REPLICAOF"),
    only(&["rdma-port"], Form::Number, &["0"], "RDMA is not supported"),
    only(
        &["tls-ca-cert-dir"],
        Form::Text,
        &[""],
        "join the certificates into one file and name it in tls-ca-cert-file",
    ),
    only(
        &["tls-auth-clients-user"],
        Form::Text,
        &["off"],
        "a certificate cannot select a user; clients log in with AUTH",
    ),
    only(&["tls-auto-reload-interval"], Form::Number, &["0"], "reload certificates with CONFIG SET tls-cert-file"),
    Directive { secret: true, ..only(&["tls-key-file-pass"], Form::Text, &[""], ENCRYPTED_KEY) },
    Directive { secret: true, ..only(&["tls-client-key-file-pass"], Form::Text, &[""], ENCRYPTED_KEY) },
];

/// Directives with no acceptable value.
pub(super) static REFUSED: &[(&str, &str)] = &[
    ("loadmodule", "modules cannot be loaded"),
    (
        "rename-command",
        "take the command away with an ACL rule instead, as in 'user default on >PASSWORD ~* &* +@all -flushall'",
    ),
    ("sentinel", "the server cannot act as a Sentinel; a real Sentinel can watch it"),
];

pub(super) static INERT: &[Directive] = &[
    // How Redis lays out and frees its data
    inert(&["hash-max-listpack-entries", "hash-max-ziplist-entries", "hash-max-zipmap-entries"], Form::Number, "512"),
    inert(&["hash-max-listpack-value", "hash-max-ziplist-value", "hash-max-zipmap-value"], Form::Size, "64"),
    inert(&["list-max-listpack-size", "list-max-ziplist-size"], Form::Number, "-2"),
    inert(&["list-max-ziplist-entries"], Form::Number, "512"),
    inert(&["list-max-ziplist-value"], Form::Size, "64"),
    inert(&["list-compress-depth"], Form::Number, "0"),
    inert(&["set-max-intset-entries"], Form::Number, "512"),
    inert(&["set-max-listpack-entries"], Form::Number, "128"),
    inert(&["set-max-listpack-value"], Form::Size, "64"),
    inert(&["zset-max-listpack-entries", "zset-max-ziplist-entries"], Form::Number, "128"),
    inert(&["zset-max-listpack-value", "zset-max-ziplist-value"], Form::Size, "64"),
    inert(&["activerehashing"], Form::YesNo, "yes"),
    inert(&["active-expire-effort"], Form::Number, "1"),
    inert(&["maxmemory-eviction-tenacity"], Form::Number, "10"),
    inert(&["lazyfree-lazy-eviction"], Form::YesNo, "no"),
    inert(&["lazyfree-lazy-expire"], Form::YesNo, "no"),
    inert(&["lazyfree-lazy-server-del"], Form::YesNo, "no"),
    inert(&["lazyfree-lazy-user-del"], Form::YesNo, "no"),
    inert(&["lazyfree-lazy-user-flush"], Form::YesNo, "no"),
    inert(&["replica-lazy-flush", "slave-lazy-flush"], Form::YesNo, "no"),
    inert(&["activedefrag"], Form::YesNo, "no"),
    inert(&["active-defrag-cycle-max"], Form::Number, "25"),
    inert(&["active-defrag-cycle-min"], Form::Number, "1"),
    inert(&["active-defrag-cycle-us"], Form::Number, "500"),
    inert(&["active-defrag-ignore-bytes"], Form::Size, "104857600"),
    inert(&["active-defrag-max-scan-fields"], Form::Number, "1000"),
    inert(&["active-defrag-threshold-lower"], Form::Number, "10"),
    inert(&["active-defrag-threshold-upper"], Form::Number, "100"),
    inert(&["jemalloc-bg-thread"], Form::YesNo, "yes"),
    inert(&["disable-thp"], Form::YesNo, "yes"),
    inert(&["hash-seed"], Form::Text, ""),
    inert(&["array-slice-size"], Form::Number, "4096"),
    inert(&["array-sparse-kmax"], Form::Number, "10"),
    inert(&["array-sparse-kmin"], Form::Number, "5"),
    inert(&["stream-idmp-duration"], Form::Number, "100"),
    inert(&["stream-idmp-maxsize"], Form::Number, "100"),
    // Threads and the process
    inert(&["io-threads"], Form::Number, "1"),
    inert(&["io-threads-do-reads"], Form::YesNo, "no"),
    inert(&["prefetch-batch-max-size"], Form::Number, "16"),
    inert(&["lookahead"], Form::Number, "16"),
    inert(&["dynamic-hz"], Form::YesNo, "yes"),
    inert(&["max-new-connections-per-cycle"], Form::Number, "10"),
    inert(&["max-new-tls-connections-per-cycle"], Form::Number, "1"),
    inert(&["server-cpulist", "server_cpulist"], Form::Text, ""),
    inert(&["bio-cpulist", "bio_cpulist"], Form::Text, ""),
    inert(&["bgsave-cpulist", "bgsave_cpulist"], Form::Text, ""),
    inert(&["aof-rewrite-cpulist", "aof_rewrite_cpulist"], Form::Text, ""),
    inert(&["oom-score-adj"], Form::Text, "no"),
    inert(&["oom-score-adj-values"], Form::Words, "0 200 800"),
    inert(&["set-proc-title"], Form::YesNo, "yes"),
    inert(&["proc-title-template"], Form::Text, "{title} {listen-addr} {server-mode}"),
    inert(&["locale-collate"], Form::Text, ""),
    inert(&["socket-mark-id"], Form::Number, "0"),
    inert(&["mptcp"], Form::YesNo, "no"),
    inert(&["availability-zone"], Form::Text, ""),
    inert(&["extended-redis-compatibility"], Form::YesNo, "no"),
    inert(&["enable-module-command"], Form::Text, "no"),
    inert(&["vset-force-single-threaded-execution"], Form::YesNo, "no"),
    inert(&["lua-replicate-commands"], Form::YesNo, "yes"),
    // Logs and diagnostics
    inert(&["always-show-logo"], Form::YesNo, "no"),
    inert(&["crash-log-enabled"], Form::YesNo, "yes"),
    inert(&["crash-memcheck-enabled"], Form::YesNo, "yes"),
    inert(&["hide-user-data-from-log"], Form::YesNo, "no"),
    inert(&["ignore-warnings"], Form::Text, ""),
    inert(&["log-format"], Form::Text, "legacy"),
    inert(&["log-timestamp-format"], Form::Text, "legacy"),
    inert(&["syslog-ident"], Form::Text, "redis"),
    inert(&["syslog-facility"], Form::Text, "local0"),
    inert(&["latency-monitor-threshold"], Form::Number, "0"),
    inert(&["latency-tracking"], Form::YesNo, "yes"),
    inert(&["latency-tracking-info-percentiles"], Form::Words, "50 99 99.9"),
    inert(&["key-memory-histograms"], Form::YesNo, "no"),
    inert(&["slowlog-entry-max-argc"], Form::Number, "32"),
    inert(&["slowlog-entry-max-string-len"], Form::Number, "128"),
    inert(&["commandlog-request-larger-than"], Form::Number, "1048576"),
    inert(&["commandlog-reply-larger-than"], Form::Number, "1048576"),
    inert(&["commandlog-large-request-max-len"], Form::Number, "128"),
    inert(&["commandlog-large-reply-max-len"], Form::Number, "128"),
    // How Redis writes its files and its stream
    inert(&["rdbcompression"], Form::YesNo, "yes"),
    inert(&["rdbchecksum"], Form::YesNo, "yes"),
    inert(&["rdb-del-sync-files"], Form::YesNo, "no"),
    inert(&["rdb-save-incremental-fsync"], Form::YesNo, "yes"),
    inert(&["rdb-version-check"], Form::Text, "strict"),
    inert(&["rdb-key-save-delay"], Form::Number, "0"),
    inert(&["key-load-delay"], Form::Number, "0"),
    inert(&["sanitize-dump-payload"], Form::Text, "yes"),
    inert(&["no-appendfsync-on-rewrite"], Form::YesNo, "no"),
    inert(&["aof-disable-auto-gc"], Form::YesNo, "no"),
    inert(&["aof-load-corrupt-tail-max-size"], Form::Size, "0"),
    inert(&["aof-rewrite-incremental-fsync"], Form::YesNo, "yes"),
    inert(&["aof-timestamp-enabled"], Form::YesNo, "no"),
    inert(&["aof-use-rdb-preamble"], Form::YesNo, "yes"),
    inert(&["propagation-error-behavior"], Form::Text, "ignore"),
    inert(&["replica-ignore-disk-write-errors"], Form::YesNo, "no"),
    inert(&["replica-full-sync-buffer-limit"], Form::Size, "0"),
    inert(&["repl-rdb-channel"], Form::YesNo, "no"),
    inert(&["repl-mptcp"], Form::YesNo, "no"),
    inert(&["dual-channel-replication-enabled"], Form::YesNo, "no"),
    // OpenSSL's settings; only modern cipher suites are ever offered
    inert(&["tls-ciphers"], Form::Text, ""),
    inert(&["tls-ciphersuites"], Form::Text, ""),
    inert(&["tls-dh-params-file"], Form::Text, ""),
    inert(&["tls-prefer-server-ciphers"], Form::YesNo, "no"),
    inert(&["tls-session-caching"], Form::YesNo, "yes"),
    inert(&["tls-session-cache-size"], Form::Number, "20480"),
    inert(&["tls-session-cache-timeout"], Form::Number, "300"),
    // Settings that do nothing in Redis either while cluster mode and RDMA are off
    inert(&["cluster-allow-pubsubshard-when-down"], Form::YesNo, "yes"),
    inert(&["cluster-allow-reads-when-down"], Form::YesNo, "no"),
    inert(&["cluster-allow-replica-migration"], Form::YesNo, "yes"),
    inert(&["cluster-announce-bus-port"], Form::Number, "0"),
    inert(&["cluster-announce-client-ipv4"], Form::Text, ""),
    inert(&["cluster-announce-client-ipv6"], Form::Text, ""),
    inert(&["cluster-announce-client-port"], Form::Number, "0"),
    inert(&["cluster-announce-client-tls-port"], Form::Number, "0"),
    inert(&["cluster-announce-hostname"], Form::Text, ""),
    inert(&["cluster-announce-human-nodename"], Form::Text, ""),
    inert(&["cluster-announce-ip"], Form::Text, ""),
    inert(&["cluster-announce-port"], Form::Number, "0"),
    inert(&["cluster-announce-tls-port"], Form::Number, "0"),
    inert(&["cluster-blacklist-ttl"], Form::Number, "60"),
    inert(&["cluster-compatibility-sample-ratio"], Form::Number, "0"),
    inert(&["cluster-config-file"], Form::Text, "nodes.conf"),
    inert(&["cluster-config-save-behavior"], Form::Text, "sync"),
    inert(&["cluster-databases"], Form::Number, "1"),
    inert(&["cluster-link-sendbuf-limit"], Form::Size, "0"),
    inert(&["cluster-manual-failover-timeout"], Form::Number, "5000"),
    inert(&["cluster-migration-barrier"], Form::Number, "1"),
    inert(&["cluster-node-timeout"], Form::Number, "15000"),
    inert(&["cluster-port"], Form::Number, "0"),
    inert(&["cluster-preferred-endpoint-type"], Form::Text, "ip"),
    inert(&["cluster-replica-no-failover", "cluster-slave-no-failover"], Form::YesNo, "no"),
    inert(&["cluster-replica-validity-factor", "cluster-slave-validity-factor"], Form::Number, "10"),
    inert(&["cluster-require-full-coverage"], Form::YesNo, "yes"),
    inert(&["cluster-slot-migration-log-max-len"], Form::Number, "1000"),
    inert(&["cluster-slot-migration-handoff-max-lag-bytes"], Form::Size, "1048576"),
    inert(&["cluster-slot-migration-write-pause-timeout"], Form::Number, "10000"),
    inert(&["cluster-slot-stats-enabled"], Form::YesNo, "no"),
    inert(&["slot-migration-max-failover-repl-bytes"], Form::Number, "0"),
    inert(&["rdma-bind"], Form::Words, ""),
    inert(&["rdma-completion-vector"], Form::Number, "-1"),
    inert(&["rdma-rx-size"], Form::Number, "1048576"),
];
