//! The commands for people. Those that change a store only annotate it and watch the operator act.

mod backup;
mod requests;
mod status;
mod tunnel;

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use k8s_openapi::api::core::v1::Secret;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config};

use crate::api::{ReplicatedStore, names, password_in};
use crate::server::managed::random_token;
use tunnel::Tunnel;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a store's members, with their roles, offsets and lag
    Status {
        #[command(flatten)]
        target: Target,
        /// Show it again whenever it changes
        #[arg(short, long)]
        watch: bool,
        #[arg(short, long, value_enum, default_value_t)]
        output: status::Format,
    },
    /// Hand the primary's role to a replica, losing nothing
    Switchover {
        #[command(flatten)]
        target: Target,
        /// The pod to hand over to; by default the operator chooses
        #[arg(long, value_name = "POD")]
        to: Option<String>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Promote the best member that answers, when the operator finds no safe one. Writes may be lost
    Failover {
        #[command(flatten)]
        target: Target,
        /// Accept the loss of writes that only the missing members hold
        #[arg(long, required = true)]
        force: bool,
        #[command(flatten)]
        wait: Wait,
    },
    /// Restart the pods one at a time, the primary last. Without spec.image they move to the operator's image
    Restart {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        wait: Wait,
    },
    /// Back a store up to the bucket in its spec.backup, by making a StoreBackup
    Backup {
        #[command(flatten)]
        target: Target,
        /// The StoreBackup's name; by default the store's, with the time
        #[arg(long, value_name = "NAME")]
        backup_name: Option<String>,
        #[command(flatten)]
        wait: Wait,
    },
    /// Run redis-cli against the primary, logged in. Needs kubectl and redis-cli
    Cli {
        #[command(flatten)]
        target: Target,
        /// Connect to this pod instead
        #[arg(long)]
        pod: Option<String>,
        /// Arguments for redis-cli, such as a command
        #[arg(last = true)]
        arguments: Vec<String>,
    },
}

#[derive(clap::Args)]
pub struct Target {
    /// The store
    name: String,
    /// The store's namespace; by default that of the context
    #[arg(short, long)]
    namespace: Option<String>,
    /// The kubeconfig context to use
    #[arg(long)]
    context: Option<String>,
    /// The kubeconfig file to use
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Wait {
    /// How long to wait for the operator. The request stands even after that
    #[arg(long, default_value = "10m", value_name = "DURATION")]
    timeout: kube::core::Duration,
}

pub async fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Status { target, watch, output } => status::show(&target.connect().await?, output, watch).await,
        Command::Switchover { target, to, wait } => {
            wait.until(requests::switchover(&target.connect().await?, to.as_deref())).await
        }
        Command::Failover { target, wait, .. } => wait.until(requests::force(&target.connect().await?)).await,
        Command::Restart { target, wait } => wait.until(requests::restart(&target.connect().await?)).await,
        Command::Backup { target, backup_name, wait } => {
            wait.until(backup::back_up(&target.connect().await?, backup_name)).await
        }
        Command::Cli { target, pod, arguments } => redis_cli(&target.connect().await?, pod, &arguments).await,
    }
}

/// Reports progress. A request that is under way goes on even if nobody reads this any more.
fn say(line: &str) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

impl Wait {
    async fn until(&self, request: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
        match tokio::time::timeout(Duration::from(self.timeout), request).await {
            Ok(result) => result,
            Err(_) => bail!("not done after {}; the request stands, and `status` shows how far it is", self.timeout),
        }
    }
}

/// One store in one cluster.
struct Session {
    client: Client,
    namespace: String,
    target: Target,
}

impl Target {
    async fn connect(self) -> anyhow::Result<Session> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let config = match (&self.kubeconfig, &self.context) {
            (Some(file), _) => Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &options).await?,
            (None, Some(_)) => Config::from_kubeconfig(&options).await?,
            (None, None) => Config::infer().await.context("found no kubeconfig")?,
        };
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        Ok(Session { client: Client::try_from(config)?, namespace, target: self })
    }
}

impl Session {
    fn stores(&self) -> Api<ReplicatedStore> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    async fn store(&self) -> anyhow::Result<ReplicatedStore> {
        let Self { namespace, target: Target { name, .. }, .. } = self;
        let store = self.stores().get_opt(name).await?;
        store.with_context(|| format!("there is no ReplicatedStore {name} in the namespace {namespace}"))
    }

    async fn secret(&self, name: &str) -> anyhow::Result<Secret> {
        let secret = Api::<Secret>::namespaced(self.client.clone(), &self.namespace).get(name).await;
        secret.with_context(|| format!("cannot read the Secret {name}"))
    }

    async fn login(&self, store: &ReplicatedStore) -> anyhow::Result<Login> {
        let (name, spec) = (&self.target.name, &store.spec);
        let password = password_in(&self.secret(&spec.auth.secret(name)).await?, &spec.auth.secret_key)?;
        if spec.tls.is_none() {
            return Ok(Login { password, authority: None });
        }
        let auth = names::auth_secret(name);
        let holder = if spec.auth.secret_name.as_ref() == Some(&auth) { names::system_secret(name) } else { auth };
        let authority = self.secret(&holder).await?.data.and_then(|mut data| data.remove(names::AUTHORITY_KEY));
        let authority = authority.with_context(|| format!("the Secret {holder} has no authority yet"))?;
        Ok(Login { password, authority: Some(String::from_utf8(authority.0)?) })
    }
}

/// What an application would connect with.
struct Login {
    password: String,
    authority: Option<String>,
}

async fn redis_cli(session: &Session, pod: Option<String>, arguments: &[String]) -> anyhow::Result<()> {
    let store = session.store().await?;
    let login = session.login(&store).await?;
    let pod = pod.or_else(|| store.status?.primary).context("the store has no primary now; name a pod with --pod")?;
    let tunnel = Tunnel::open(session, &pod).await?;
    let mut command = tokio::process::Command::new("redis-cli");
    command.args(["-h", "127.0.0.1", "-p", &tunnel.port.to_string()]).env("REDISCLI_AUTH", login.password);
    let authority_file = std::env::temp_dir().join(format!("replistore-{}.crt", random_token()?));
    if let Some(authority) = login.authority {
        File::create_new(&authority_file)?.write_all(authority.as_bytes())?;
        command.args(["--tls", "--cacert"]).arg(&authority_file);
    }
    let status = command.args(arguments).status().await;
    let _ = std::fs::remove_file(authority_file);
    let status = status.context("cannot run redis-cli")?;
    anyhow::ensure!(status.success(), "redis-cli ended with {status}");
    Ok(())
}
