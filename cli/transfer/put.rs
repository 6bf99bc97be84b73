//! `reckon put`.

use std::{
    fs::Metadata,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use reckonfs_client::{Client, CreateOptions, Error, ErrorKind, MkdirOptions};
use reckonfs_common::{path::FsPath, units::parse_size};
use walkdir::{DirEntry, WalkDir};

use super::{batch::Batch, ends_with, is_standard_stream, upload::Upload};
use crate::{connect::ClientArgs, files::stat_if_exists};

/// As under a umask of 022, which the cluster does not have.
const KEPT_MODE_BITS: u32 = 0o755;

#[derive(clap::Args)]
#[command(
    after_help = "A file takes its name only once it is whole, so a failed copy keeps the old one.

Examples:
  reckon put report.pdf /docs
  reckon put -r photos /photos
  tar -c src | reckon put -f - /src.tar"
)]
pub struct Args {
    /// Local files, or - for standard input
    #[arg(value_name = "LOCAL", required = true)]
    sources: Vec<PathBuf>,
    /// The new path, or a directory to copy into
    #[arg(value_name = "REMOTE", value_parser = Destination::parse)]
    destination: Destination,
    /// Copy directories with all that they hold
    #[arg(short, short_alias = 'R', long)]
    recursive: bool,
    /// Replace files that exist
    #[arg(short, long)]
    force: bool,
    /// The block size of the new files [default: the cluster's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    block_size: Option<u64>,
    #[command(flatten)]
    cluster: ClientArgs,
}

#[derive(Clone)]
struct Destination {
    path: FsPath,
    ends_with_slash: bool,
}

impl Destination {
    fn parse(text: &str) -> Result<Self, Error> {
        Ok(Self {
            path: text.parse()?,
            ends_with_slash: text.ends_with('/'),
        })
    }
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let destination = &self.destination.path;
        let existing = stat_if_exists(&client, destination).await?;
        let into_directory = existing.is_some_and(|status| status.is_dir());
        ensure!(
            into_directory || self.sources.len() == 1,
            "{destination}: several files can only be copied into a directory that exists"
        );
        let mut put = Put {
            args: &self,
            client,
            into_directory,
            batch: Batch::new(0)?,
        };
        for source in &self.sources {
            let outcome = put.operand(source).await;
            put.batch.note(outcome);
        }
        put.batch.finish().await
    }
}

struct Put<'a> {
    args: &'a Args,
    client: Client,
    into_directory: bool,
    batch: Batch,
}

impl Put<'_> {
    async fn operand(&mut self, local: &Path) -> Result<()> {
        let metadata = match is_standard_stream(local) {
            true => None,
            false => Some(local.metadata().with_context(|| cannot_read(local))?),
        };
        let is_dir = metadata.as_ref().is_some_and(Metadata::is_dir);
        let target = self.target_of(local, is_dir)?;
        if !is_dir {
            return self
                .file(local, metadata.filter(Metadata::is_file), target)
                .await;
        }
        let shown = local.display();
        ensure!(
            self.args.recursive,
            "{shown} is a directory; -r copies a tree"
        );
        self.tree(local, &target).await;
        Ok(())
    }

    fn target_of(&self, local: &Path, is_dir: bool) -> Result<FsPath> {
        let Destination {
            path,
            ends_with_slash,
        } = &self.args.destination;
        if !self.into_directory {
            ensure!(
                is_dir || !ends_with_slash,
                "{path}: no such directory; make it first, or drop the slash to name the file"
            );
            return Ok(path.clone());
        }
        ensure!(
            !is_standard_stream(local),
            "{path} is a directory; name the file that standard input goes to"
        );
        match local.file_name() {
            // As in cp, `photos/.` means what the directory holds.
            Some(name) if !ends_with(local, "/.") => below(path, Path::new(name), local),
            _ => Ok(path.clone()),
        }
    }

    async fn tree(&mut self, top: &Path, target: &FsPath) {
        let mut entries = WalkDir::new(top).into_iter();
        while !self.batch.is_stopped()
            && let Some(entry) = entries.next()
        {
            let outcome = match &entry {
                Ok(entry) => self.entry(entry, top, target).await,
                Err(error) => Err(unreadable(error, top)),
            };
            if outcome.is_err() && entry.is_ok_and(|entry| is_entered(&entry)) {
                entries.skip_current_dir();
            }
            self.batch.note(outcome);
        }
    }

    async fn entry(&mut self, entry: &DirEntry, top: &Path, top_target: &FsPath) -> Result<()> {
        let (local, kind) = (entry.path(), entry.file_type());
        if !kind.is_file() && !is_entered(entry) {
            let what = if kind.is_symlink() {
                "a symbolic link"
            } else {
                "a special file"
            };
            bail!("{} is {what}, and was not copied", local.display());
        }
        let target = below(top_target, local.strip_prefix(top)?, local)?;
        let metadata = local.metadata().with_context(|| cannot_read(local))?;
        if kind.is_file() {
            return self.file(local, Some(metadata), target).await;
        }
        let options = MkdirOptions::new().mode(kept_mode(&metadata) | 0o700);
        match self.client.mkdir_with(&target, &options).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                let is_dir = self.client.stat(&target).await?.is_dir();
                ensure!(
                    is_dir,
                    "{target} is a file, which a directory cannot replace"
                );
                Ok(())
            }
            made => Ok(made?),
        }
    }

    /// A pipe or a device has no `metadata`.
    async fn file(
        &mut self,
        local: &Path,
        metadata: Option<Metadata>,
        target: FsPath,
    ) -> Result<()> {
        let mut options = CreateOptions::new().mode(metadata.as_ref().map_or(0o644, kept_mode));
        if let Some(bytes) = self.args.block_size {
            options = options.block_size(bytes);
        }
        let upload = Upload {
            client: self.client.clone(),
            local: local.to_owned(),
            length: metadata.map_or(0, |metadata| metadata.len()),
            target,
            options,
            force: self.args.force,
        };
        self.batch
            .start(upload.length, |progress| upload.run(progress))
            .await
    }
}

/// The top of a tree is followed even if it is a link.
fn is_entered(entry: &DirEntry) -> bool {
    entry.depth() == 0 || entry.file_type().is_dir()
}

fn kept_mode(metadata: &Metadata) -> u16 {
    (metadata.mode() & KEPT_MODE_BITS) as u16
}

fn below(directory: &FsPath, relative: &Path, local: &Path) -> Result<FsPath> {
    let not_utf8 = || format!("{local:?} was not copied: its name is not UTF-8");
    Ok(directory.join(relative.to_str().with_context(not_utf8)?)?)
}

fn cannot_read(local: &Path) -> String {
    format!("cannot read {}", local.display())
}

fn unreadable(error: &walkdir::Error, top: &Path) -> anyhow::Error {
    match error.io_error() {
        Some(cause) => anyhow!("{}: {cause}", cannot_read(error.path().unwrap_or(top))),
        None => anyhow!("{error}"),
    }
}
