//! The server: one thread that owns the data and every connection, and drives the modules before this one.
//!
//! All state is in [`Server`]; each module here adds the methods for its part. [`event_loop`] shows the order of a
//! turn. Other threads (disk, snapshots, freeing, the managed control plane) reach the data only through [`Mailbox`].
//!
//! - [`net`]: sockets, reading requests, sending replies.
//! - [`run`]: admitting and running commands; transactions, blocking, pub/sub.
//! - [`data`]: snapshots, loading, expiry and eviction.
//! - [`replicate`]: both ends of replication.
//! - [`admin`]: the commands about connections and about the server itself.

pub mod acl;
mod admin;
mod background;
mod clients;
mod command_info;
pub mod config;
mod data;
mod disk;
mod event_loop;
mod logging;
pub mod managed;
mod migrate;
mod monitor;
mod net;
mod redact;
pub mod relay;
mod replicate;
mod run;
mod scripts;
mod sentinel;
mod shutdown;
mod slowlog;
mod stats;
pub mod tls;
mod tracking;

use std::ffi::OsString;
use std::time::Instant;

use anyhow::Context as _;

use self::background::{Inbox, Mailbox, Worker};
use self::clients::{ClientKey, Clients};
use self::config::Config;
pub use self::net::raise_file_limit;
use crate::commands::Context;
use crate::replication::ReplicationId;
use crate::store::Keyspace;

struct Server {
    config: Config,
    /// Names this process; it has the form of a replication ID.
    run_id: ReplicationId,
    /// The time of the last event or command. It spares the hot path a clock reading.
    now: Instant,
    stats: stats::Stats,
    logging: logging::Logging,

    keyspace: Keyspace,
    context: Context,
    upkeep: data::Upkeep,
    snapshots: data::Snapshots,
    disk: disk::Disk,
    replication: replicate::Replication,
    managed: Option<managed::Managed>,

    net: net::Network,
    tls: tls::Tls,
    acl: acl::Acl,
    clients: Clients,
    /// The client whose command is running.
    current: Option<ClientKey>,
    /// Set while a script or a load keeps the thread, and other clients are only told so.
    busy: Option<run::Busy>,
    pauses: run::Pauses,
    blocking: run::Blocking,
    watchers: run::Watchers,
    channels: run::Channels,
    monitors: Vec<ClientKey>,
    tracking: tracking::Tracking,
    slowlog: slowlog::SlowLog,
    scripts: scripts::Scripts,

    mailbox: Mailbox,
    inbox: Inbox,
    /// Turns captured keys into snapshots.
    encoder: Worker,
    /// Frees what is slow to free.
    janitor: Worker,
    /// Writes and reads the files that feed slow replicas.
    courier: Worker,
    shutdown: shutdown::State,
}

/// Runs a server with redis-server's arguments until it is told to stop.
pub fn run(arguments: Vec<OsString>) -> anyhow::Result<()> {
    let config = Config::from_arguments(arguments)?;
    std::env::set_current_dir(&config.dir).with_context(|| format!("cannot use {} as dir", config.dir.display()))?;
    let logging = logging::Logging::start(&config)?;
    tracing::info!("Replistore {} is starting", env!("CARGO_PKG_VERSION"));
    config.log_inert_directives();

    let setup = managed::Setup::from_env()?;
    let mut server = Server::new(config, logging)?;
    server.listen_for_signals()?;
    server.write_pid_file();
    // A member's restrictions are not in place yet, so its clients wait instead of hearing LOADING.
    server.busy = setup.is_none().then_some(run::Busy::Loading);
    if setup.is_some() {
        server.disk.recover_as_member();
    }
    server.recover()?;
    server.busy = None;
    server.stats.commands.fill(Default::default());
    match setup {
        Some(setup) => server.start_managed(setup)?,
        None => server.take_configured_role(),
    }
    tracing::info!("Ready to accept connections");
    let result = server.serve();
    // Freeing the data key by key would only delay the exit.
    std::mem::forget(server);
    result
}

impl Server {
    fn new(config: Config, logging: logging::Logging) -> anyhow::Result<Server> {
        let net = net::Network::bind(&config)?;
        let (mailbox, inbox) = background::mailbox(net.waker()?);
        let mut server = Server {
            run_id: replicate::random_id(),
            now: Instant::now(),
            stats: stats::Stats::new(),
            logging,
            keyspace: Keyspace::new(config.databases),
            context: Context::default(),
            upkeep: Default::default(),
            snapshots: Default::default(),
            disk: Default::default(),
            replication: replicate::Replication::new(),
            managed: None,
            net,
            tls: tls::Tls::from_config(&config).map_err(anyhow::Error::msg)?,
            acl: acl::Acl::new(&config)?,
            clients: Clients::new(),
            current: None,
            busy: None,
            pauses: Default::default(),
            blocking: Default::default(),
            watchers: Default::default(),
            channels: Default::default(),
            monitors: Vec::new(),
            tracking: Default::default(),
            slowlog: Default::default(),
            scripts: Default::default(),
            mailbox,
            inbox,
            encoder: Worker::spawn("encoder")?,
            janitor: Worker::spawn("janitor")?,
            courier: Worker::spawn("courier")?,
            shutdown: Default::default(),
            config,
        };
        server.configure_commands();
        server.read_clock();
        Ok(server)
    }
}
