//! Logs on standard error, as text or JSON.

use std::io::{self, IsTerminal};

use anyhow::Result;
use clap::ValueEnum;
use reckonfs_common::telemetry::QUIET_DEPENDENCIES;
use tracing_subscriber::{EnvFilter, filter::LevelFilter};

use crate::exit::usage;

#[derive(clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogArgs {
    /// A level such as debug, or directives such as info,openraft=debug [servers: info]
    #[arg(long, global = true, value_name = "FILTER")]
    log: Option<String>,
    /// How log lines are written
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl LogArgs {
    pub fn install(&self, default_level: LevelFilter) -> Result<()> {
        let filter = filter(self.log.as_deref(), default_level)?;
        let logs = tracing_subscriber::fmt()
            .with_env_filter(filter)
            .with_writer(io::stderr)
            .log_internal_errors(false);
        match self.log_format {
            Format::Text => logs.with_ansi(io::stderr().is_terminal()).init(),
            Format::Json => logs.json().flatten_event(true).init(),
        }
        Ok(())
    }
}

/// A bare level applies to our own crates. A library says more only when a directive names it.
fn filter(asked: Option<&str>, default_level: LevelFilter) -> Result<EnvFilter> {
    let mut level = default_level;
    let mut directives = Vec::new();
    let parts = asked.unwrap_or_default().split(',').map(str::trim);
    for part in parts.filter(|part| !part.is_empty()) {
        if part.contains('=') {
            directives.push(part);
            continue;
        }
        level = part.parse().map_err(|_| {
            usage(format!(
                "--log: {part:?} is no level; use off, error, warn, info, debug or trace"
            ))
        })?;
    }
    let libraries = match level {
        LevelFilter::OFF => "off",
        _ => QUIET_DEPENDENCIES,
    };
    EnvFilter::builder()
        .parse(format!(
            "{libraries},reckon={level},{}",
            directives.join(",")
        ))
        .map_err(|error| usage(format!("--log: {error}")))
}
