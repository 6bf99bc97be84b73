//! Stores one file under a temporary name, and renames it once it is whole.

use anyhow::{Context, Result, anyhow};
use reckonfs_client::{Client, CreateOptions, Error, ErrorKind};
use reckonfs_common::{path::FsPath, ring::Layout};
use tokio::time::timeout;

use super::{
    CLEANUP_PATIENCE, PARTIAL_PREFIX, Rules,
    batch::CopyHandle,
    kept::Kept,
    source::{Original, Source},
};
use crate::walk::stat_if_exists;

pub struct PutFile {
    pub client: Client,
    pub original: Original,
    /// A pipe or a device has nothing to keep.
    pub kept: Option<Kept>,
    pub target: FsPath,
    pub options: CreateOptions,
    pub rules: Rules,
}

impl PutFile {
    pub fn length(&self) -> u64 {
        self.kept.map_or(0, |kept| kept.length)
    }

    async fn is_unchanged(&self) -> Result<bool> {
        let Some(kept) = self.kept.filter(|_| self.rules.skip_unchanged) else {
            return Ok(false);
        };
        let found = stat_if_exists(&self.client, &self.target).await?;
        Ok(found.is_some_and(|it| it.is_file() && kept.looks_like((&it).into())))
    }

    pub async fn run(self, handle: CopyHandle) -> Result<()> {
        if self.is_unchanged().await? {
            handle.advance(self.length() as usize);
            return Ok(());
        }
        let source = self.original.open(&self.client, self.length());
        let source = handle.unless_stopped(source).await?;
        let directory = self.target.parent().context("/ is a directory")?;
        let partial = directory.join(&partial_name(self.target.name()))?;
        let Err(error) = self.store(source, &partial, &handle).await else {
            return Ok(());
        };
        // What cannot be removed now keeps its temporary name, and harms nothing.
        let _ = timeout(CLEANUP_PATIENCE, self.client.remove(&partial)).await;
        Err(match error.downcast() {
            Ok(error) => self.explain(&error, &partial),
            Err(error) => error,
        })
    }

    async fn store(&self, source: Source, partial: &FsPath, handle: &CopyHandle) -> Result<()> {
        let Self {
            client,
            target,
            options,
            ..
        } = self;
        let kept = self.kept.filter(|_| self.rules.preserve);
        match source {
            // One step, so nothing partial can be seen.
            Source::Whole(bytes) if bytes.is_empty() && kept.is_none() => {
                let options = options.clone().overwrite(self.rules.force);
                return Ok(client.write_with(target, bytes, &options).await?);
            }
            Source::Whole(bytes) => {
                client.write_with(partial, bytes.clone(), options).await?;
                handle.advance(bytes.len());
            }
            source => {
                self.check_target().await?;
                let writer = client.create_with(partial, options).await?;
                source.copy_to(writer, handle).await?;
            }
        }
        if let Some(kept) = kept {
            kept.put_on(client, partial).await?;
        }
        match self.rules.force {
            true => Ok(client.rename_overwrite(partial, target).await?),
            false => Ok(client.rename(partial, target).await?),
        }
    }

    /// Spares a long copy that the rename would refuse.
    async fn check_target(&self) -> Result<()> {
        let refusal = match stat_if_exists(&self.client, &self.target).await? {
            Some(status) if status.is_dir() => ErrorKind::IsADirectory,
            Some(_) if !self.rules.force => ErrorKind::AlreadyExists,
            _ => return Ok(()),
        };
        Err(refusal.because(self.target.as_str()).into())
    }

    /// Speaks of the name that the user gave, and not of the temporary one.
    fn explain(&self, error: &Error, partial: &FsPath) -> anyhow::Error {
        let target = &self.target;
        match error.kind() {
            ErrorKind::AlreadyExists => anyhow!("{target} exists; -f replaces it"),
            ErrorKind::IsADirectory => {
                anyhow!("{target} is a directory, which a file cannot replace")
            }
            kind => {
                let message = error
                    .to_string()
                    .replace(&format!("move {partial} to"), "store");
                kind.because(message.replace(partial.as_str(), target.as_str()))
                    .into()
            }
        }
    }
}

/// A name in the same stripe as `name`, so that the rename stays within one bucket.
fn partial_name(name: &str) -> String {
    loop {
        let partial = format!("{PARTIAL_PREFIX}{:016x}", rand::random::<u64>());
        if Layout::ROOT.place(&partial) == Layout::ROOT.place(name) {
            return partial;
        }
    }
}
