//! `reckon ls`.

use std::fmt::Write;

use anyhow::Result;
use futures::FutureExt;
use reckonfs_client::{Client, FileStatus};
use reckonfs_common::path::FsPath;
use reckonfs_toolkit::walk::Walk;

use super::{
    entry::{self, Sizes},
    mode,
};
use crate::{
    connect::ClientArgs,
    exit::Failures,
    output::{self, shown},
};

const BUFFERED_BYTES: usize = 64 << 10;

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  reckon ls -l /logs\n  reckon ls -R --json /logs",
    disable_help_flag = true
)]
pub struct Args {
    /// Directories or files. With more than one, whole paths are printed
    #[arg(value_name = "PATH", default_value = "/")]
    paths: Vec<FsPath>,
    /// Show mode, owner, group, length and time
    #[arg(short, long)]
    long: bool,
    /// Changes nothing, since no name is hidden
    #[arg(short, long)]
    all: bool,
    /// List a directory itself, and not its entries
    #[arg(short)]
    directory: bool,
    #[command(flatten)]
    sizes: Sizes,
    /// List everything below, by whole path
    #[arg(short = 'R', long)]
    recursive: bool,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let (client, paths) = self.cluster.connect_for(&self.paths).await?;
        let mut lister = Lister {
            args: &self,
            has_whole_paths: self.recursive
                || self.directory
                || paths.len() > 1
                || paths != self.paths,
            pending: String::new(),
            any_entry: false,
            failures: Failures::default(),
        };
        for path in &paths {
            let outcome = lister.list(&client, path).await;
            lister.note(outcome)?;
        }
        lister.finish()
    }
}

struct Lister<'a> {
    args: &'a Args,
    has_whole_paths: bool,
    pending: String,
    any_entry: bool,
    failures: Failures,
}

impl Lister<'_> {
    async fn list(&mut self, client: &Client, top: &FsPath) -> Result<()> {
        let status = client.stat(top).await?;
        if status.is_file() || self.args.directory {
            return self.print(top, &status);
        }
        let mut walk = Walk::new(client);
        walk.enter(top);
        loop {
            let next = match walk.next().now_or_never() {
                Some(next) => next,
                None => {
                    self.flush()?;
                    walk.next().await
                }
            };
            match next {
                None => return Ok(()),
                Some(Err(error)) => self.note(Err(error))?,
                Some(Ok((path, status))) => {
                    self.print(&path, &status)?;
                    if self.args.recursive && status.is_dir() {
                        walk.enter(&path);
                    }
                }
            }
        }
    }

    fn print(&mut self, path: &FsPath, status: &FileStatus) -> Result<()> {
        let (args, out) = (self.args, &mut self.pending);
        if args.json {
            let separator = if self.any_entry { ',' } else { '[' };
            write!(out, "{separator}\n{}", entry::json(path, status))?;
        } else {
            if args.long {
                write!(
                    out,
                    "{}{} {:<10} {:<10} {:>12} {} ",
                    mode::symbols(status.mode(), status.is_dir()),
                    if status.has_acl() { "+" } else { "" },
                    shown(status.owner()),
                    shown(status.group()),
                    args.sizes.show(status.length()),
                    entry::local_time(status.modified(), "%Y-%m-%d %H:%M"),
                )?;
            }
            let name = if self.has_whole_paths {
                path.as_str()
            } else {
                path.name()
            };
            writeln!(out, "{}", shown(name))?;
        }
        self.any_entry = true;
        if self.pending.len() >= BUFFERED_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    /// Flushes first, so that a complaint stands among the entries that it concerns.
    fn note(&mut self, outcome: Result<()>) -> Result<()> {
        self.flush()?;
        self.failures.note(outcome)
    }

    fn flush(&mut self) -> Result<()> {
        output::bytes(std::mem::take(&mut self.pending).as_bytes())
    }

    fn finish(mut self) -> Result<()> {
        if self.args.json {
            self.pending += if self.any_entry { "\n]\n" } else { "[]\n" };
        }
        self.flush()?;
        self.failures.finish()
    }
}
