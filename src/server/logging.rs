//! The server's log.

use std::fs::OpenOptions;
use std::io::IsTerminal;

use anyhow::Context;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

use super::config::{Config, LogLevel};

pub struct Logging(reload::Handle<LevelFilter, Registry>);

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}

impl Logging {
    pub fn start(config: &Config) -> anyhow::Result<Logging> {
        let writer = match &config.logfile {
            Some(path) => {
                let file = OpenOptions::new().create(true).append(true).open(path);
                BoxMakeWriter::new(file.with_context(|| format!("cannot open the log file {}", path.display()))?)
            }
            None => BoxMakeWriter::new(std::io::stdout),
        };
        let colours = config.logfile.is_none() && std::io::stdout().is_terminal();
        // Reporting a failed write on a closed stderr would panic.
        let lines = tracing_subscriber::fmt::layer().with_writer(writer).with_target(false).log_internal_errors(false);
        let (level, handle) = reload::Layer::new(filter(config.loglevel));
        tracing_subscriber::registry().with(level).with(lines.with_ansi(colours)).try_init()?;
        Ok(Logging(handle))
    }

    pub fn set_level(&self, level: LogLevel) {
        // It can only fail if the subscriber is gone, and it is global.
        let _ = self.0.reload(filter(level));
    }
}
