//! `reckon`: the servers, the file commands and the operator's tools in one binary.
//!
//! It only parses, starts and prints. Start with `command.rs`. This library promises no stable API.

mod admin;
mod bench;
mod command;
mod connect;
mod exit;
mod files;
mod fsck;
mod health;
mod locate;
mod logging;
mod output;
mod parse;
mod publish;
mod secrets;
mod servers;
mod signals;
mod simulate;
mod status;
mod stop;
mod token;
mod transfer;
mod url;
mod variables;
mod waiting;

use std::process::ExitCode;

use anyhow::{Context, Result};

#[doc(hidden)]
pub fn main() -> ExitCode {
    exit::code(run())
}

fn run() -> Result<()> {
    let cli = parse::command_line()?;
    cli.logging.install(cli.command.default_log_level())?;
    reckonfs_common::net::descriptors::raise_limit();
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if let Some(threads) = cli.command.worker_threads() {
        builder.worker_threads(threads);
    }
    let runtime = builder.enable_all().build();
    let runtime = runtime.context("cannot start threads")?;
    let outcome = runtime.block_on(cli.command.run());
    // A read of standard input cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
