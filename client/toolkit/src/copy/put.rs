//! Copies local files and trees into the cluster.

use std::{fs::Metadata, path::Path};

use anyhow::{Context, Result, anyhow, bail, ensure};
use reckonfs_client::{Client, CreateOptions, Error, ErrorKind, MkdirOptions};
use reckonfs_common::path::FsPath;
use walkdir::{DirEntry, WalkDir};

use super::{
    Rules, batch::Batch, check_destination, ends_with, is_standard_stream, kept::Kept,
    put_file::PutFile, source::Original,
};
use crate::walk::stat_if_exists;

/// As under a umask of 022, which the cluster does not have.
const KEPT_MODE_BITS: u16 = 0o755;

#[derive(Clone)]
pub struct Destination {
    pub(super) path: FsPath,
    ends_with_slash: bool,
}

impl Destination {
    pub fn parse(text: &str) -> Result<Self, Error> {
        Ok(Self {
            path: text.parse()?,
            ends_with_slash: text.ends_with('/'),
        })
    }
}

pub struct Put {
    pub(super) client: Client,
    destination: Destination,
    into_directory: bool,
    pub rules: Rules,
    pub block_size: Option<u64>,
}

impl Put {
    /// For this many files or trees. Several can only go into a directory that exists.
    pub async fn new(client: Client, destination: Destination, sources: usize) -> Result<Self> {
        let existing = stat_if_exists(&client, &destination.path).await?;
        let into_directory = existing.is_some_and(|status| status.is_dir());
        check_destination(sources, into_directory, &destination.path)?;
        Ok(Self {
            client,
            destination,
            into_directory,
            rules: Rules::default(),
            block_size: None,
        })
    }

    /// Starts the copies of one file or tree in `batch`.
    pub async fn start(&self, batch: &mut Batch, local: &Path) -> Result<()> {
        let metadata = match is_standard_stream(local) {
            true => None,
            false => Some(local.metadata().with_context(|| cannot_read(local))?),
        };
        let is_dir = metadata.as_ref().is_some_and(Metadata::is_dir);
        let target = self.target_of(local, is_dir)?;
        if !is_dir {
            let kept = metadata.filter(Metadata::is_file).as_ref().map(Kept::from);
            return self
                .file(batch, Original::Local(local.to_owned()), kept, target)
                .await;
        }
        let shown = local.display();
        ensure!(
            self.rules.recursive,
            "{shown} is a directory; -r copies a tree"
        );
        self.tree(batch, local, &target).await;
        Ok(())
    }

    pub(super) fn target_of(&self, local: &Path, is_dir: bool) -> Result<FsPath> {
        let Destination {
            path,
            ends_with_slash,
        } = &self.destination;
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

    pub(super) async fn tree(&self, batch: &mut Batch, top: &Path, target: &FsPath) {
        let mut entries = WalkDir::new(top).into_iter();
        while !batch.is_stopped()
            && let Some(entry) = entries.next()
        {
            let outcome = match &entry {
                Ok(entry) => self.entry(batch, entry, top, target).await,
                Err(error) => Err(unreadable(error, top)),
            };
            if outcome.is_err() && entry.is_ok_and(|entry| is_entered(&entry)) {
                entries.skip_current_dir();
            }
            batch.note(outcome);
        }
    }

    async fn entry(
        &self,
        batch: &mut Batch,
        entry: &DirEntry,
        top: &Path,
        top_target: &FsPath,
    ) -> Result<()> {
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
        match kind.is_file() {
            true => {
                self.file(
                    batch,
                    Original::Local(local.to_owned()),
                    Some((&metadata).into()),
                    target,
                )
                .await
            }
            false => self.directory(batch, (&metadata).into(), target).await,
        }
    }

    pub(super) async fn directory(
        &self,
        batch: &mut Batch,
        kept: Kept,
        target: FsPath,
    ) -> Result<()> {
        let options = MkdirOptions::new().mode(kept.mode & KEPT_MODE_BITS | 0o700);
        let options = options.unmasked_mode(kept.mode & 0o777 | 0o700);
        match self.client.mkdir_with(&target, &options).await {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                let is_dir = self.client.stat(&target).await?.is_dir();
                ensure!(
                    is_dir,
                    "{target} is a file, which a directory cannot replace"
                );
            }
            made => made?,
        }
        if self.rules.preserve {
            let client = self.client.clone();
            batch.defer(async move { kept.put_on(&client, &target).await });
        }
        Ok(())
    }

    pub(super) async fn file(
        &self,
        batch: &mut Batch,
        original: Original,
        kept: Option<Kept>,
        target: FsPath,
    ) -> Result<()> {
        let mode = kept.map_or(0o666, |kept| kept.mode & 0o777);
        let mut options = CreateOptions::new()
            .mode(mode & KEPT_MODE_BITS)
            .unmasked_mode(mode);
        if let Some(bytes) = self.block_size {
            options = options.block_size(bytes);
        }
        let upload = PutFile {
            client: self.client.clone(),
            original,
            kept,
            target,
            options,
            rules: self.rules,
        };
        batch
            .start(upload.length(), |handle| upload.run(handle))
            .await
    }
}

/// The top of a tree is followed even if it is a link.
fn is_entered(entry: &DirEntry) -> bool {
    entry.depth() == 0 || entry.file_type().is_dir()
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
