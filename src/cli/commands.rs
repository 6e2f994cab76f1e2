//! Every subcommand but the server, which parses its own arguments.

use std::ffi::OsString;
use std::io::{IsTerminal, Write};
use std::path::Path;

use clap::{Arg, ArgAction, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::plugin;
use crate::{api, backup, local, operator};

const PLUGIN: &str = "kubectl-replistore";

#[derive(Parser)]
#[command(
    name = "replistore",
    version,
    about,
    after_help = "Examples:
  replistore server --port 6380               One server, as with redis-server
  replistore local config/samples/basic.yaml  A replicated store on this machine
  replistore status basic --watch             A store in Kubernetes

Linked into the PATH as kubectl-replistore, it is also `kubectl replistore`."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run one server. It takes redis-server's configuration file and --flags
    #[command(
        version,
        disable_version_flag = true,
        arg = Arg::new("version").short('v').long("version").action(ArgAction::Version).help("Print version"),
        override_usage = "replistore server [FILE | -] [--DIRECTIVE VALUE...]...",
        after_help = "Examples:
  replistore server --port 6380 --maxmemory 1gb --appendonly yes
  replistore server /etc/redis/redis.conf --daemonize no
  replistore server --port 6381 --replicaof 127.0.0.1 6380"
    )]
    Server {
        /// A configuration file, or - for standard input; then any directive as a flag, which overrides the file
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Run a ReplicatedStore manifest as processes on this machine
    #[command(after_help = "Examples:
  replistore local store.yaml                         Port 6379 leads to the primary
  replistore local store.yaml --port 7000 --dir data  Keeps its files in ./data")]
    Local {
        #[command(flatten)]
        options: local::Options,
        #[command(flatten)]
        logging: Logging,
    },
    /// Run the Kubernetes operator
    #[command(after_help = "Example:
  replistore operator --image registry.example/replistore:0.1.0 --watch-namespace shop")]
    Operator {
        #[command(flatten)]
        options: operator::Options,
        #[command(flatten)]
        logging: Logging,
    },
    #[command(flatten)]
    Plugin(plugin::Command),
    /// Move RDB files to and from a bucket, as the pods of backups and restores do
    #[command(after_help = "Examples:
  replistore bucket upload --from 127.0.0.1:6379 --credentials keys s3://backups/shop
  replistore bucket seed --dir data --store shop --credentials keys s3://backups/shop/dump.rdb")]
    Bucket {
        #[command(flatten)]
        logging: Logging,
        #[command(flatten)]
        options: backup::Options,
    },
    /// Print the CustomResourceDefinitions
    #[command(after_help = "Example:
  replistore crd | kubectl apply --server-side -f -")]
    Crd {
        /// Print their fields as a Markdown page instead
        #[arg(long)]
        reference: bool,
    },
    /// Print a shell's completion script
    #[command(after_help = "Examples:
  source <(replistore completions bash)
  replistore completions fish > ~/.config/fish/completions/replistore.fish")]
    Completions { shell: clap_complete::Shell },
}

#[derive(clap::Args)]
struct Logging {
    /// The least severe messages to log: error, warn, info or debug
    #[arg(long, default_value = "info", value_name = "LEVEL")]
    log_level: Level,
    #[arg(long, value_enum, default_value_t, value_name = "FORMAT")]
    log_format: LogFormat,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum LogFormat {
    #[default]
    Text,
    Json,
}

pub fn run(arguments: Vec<OsString>) -> anyhow::Result<()> {
    let mut grammar = Arguments::command();
    if arguments.first().is_some_and(|program| Path::new(program).ends_with(PLUGIN)) {
        grammar = grammar.bin_name("kubectl replistore");
    }
    let print = |text: &[u8]| Ok(std::io::stdout().write_all(text)?);
    match Arguments::from_arg_matches(&grammar.get_matches_from(arguments))?.command {
        Command::Server { arguments } => crate::server::run(arguments),
        Command::Local { options, logging } => {
            logging.start();
            local::run(options)
        }
        Command::Operator { options, logging } => {
            logging.start();
            block_on(operator::run(options))
        }
        Command::Plugin(command) => block_on(plugin::run(command)),
        Command::Bucket { options, logging } => {
            logging.start();
            block_on(backup::run(options))
        }
        Command::Crd { reference: false } => print(api::crd_yaml()?.as_bytes()),
        Command::Crd { reference: true } => print(api::reference()?.as_bytes()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "replistore", &mut script);
            print(&script)
        }
    }
}

fn block_on(task: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    // The work is waiting, not computing, so more threads on a large node would only cost memory.
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(task)
}

impl Logging {
    fn start(&self) {
        // Libraries stay quiet whatever the level: their debug output can hold requests, and those hold Secrets.
        let filter = Targets::new().with_default(Level::ERROR).with_target(env!("CARGO_CRATE_NAME"), self.log_level);
        let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
        let lines = match self.log_format {
            LogFormat::Text => lines.with_ansi(std::io::stderr().is_terminal()).boxed(),
            LogFormat::Json => lines.json().flatten_event(true).with_span_list(false).boxed(),
        };
        tracing_subscriber::registry().with(lines).with(filter).init();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_grammar_is_consistent() {
        Arguments::command().debug_assert();
    }

    #[test]
    fn every_example_parses() {
        let grammar = Arguments::command();
        let helps = grammar.get_subcommands().chain([&grammar]).filter_map(clap::Command::get_after_help);
        let text = helps.map(ToString::to_string).collect::<Vec<_>>().join("\n");
        let examples: Vec<_> = text.lines().filter(|line| line.starts_with("  replistore ")).collect();
        assert!(examples.len() > 10);
        for example in examples {
            let command = example.trim().split("  ").next().unwrap().split(['|', '>']).next().unwrap();
            Arguments::try_parse_from(command.split_whitespace()).unwrap_or_else(|error| panic!("{command}: {error}"));
        }
    }

    #[test]
    fn a_failover_must_be_forced_in_so_many_words() {
        let parse =
            |line: &str| Arguments::try_parse_from(line.split(' ')).map(drop).map_err(|error| error.to_string());
        assert!(parse("replistore failover basic").unwrap_err().contains("--force"));
        parse("replistore failover basic --force -n shop").unwrap();
    }
}
