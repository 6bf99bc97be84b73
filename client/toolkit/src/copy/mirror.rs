//! Makes one tree like another, and copies only the files that differ in length or time.

use std::{
    fmt, io,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use futures::TryStreamExt;
use reckonfs_client::Client;
use reckonfs_common::path::FsPath;
use walkdir::WalkDir;

use super::{Batch, Destination, Duplicate, Get, Put, Rules};
use crate::{
    trash::Trash,
    walk::{Walk, stat_if_exists},
};

const RULES: Rules = Rules {
    recursive: true,
    force: true,
    preserve: true,
    skip_unchanged: true,
};

/// A directory.
#[derive(Clone)]
pub enum End {
    Local(PathBuf),
    Remote(FsPath),
}

pub struct Mirror {
    pub client: Client,
    pub from: End,
    pub to: End,
    /// Whether what is not in `from` is deleted, once every copy has succeeded.
    pub deletes: bool,
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Remote(path) => path.fmt(f),
        }
    }
}

impl Mirror {
    pub async fn run(&self, batch: &mut Batch) -> Result<()> {
        let Self {
            client, from, to, ..
        } = self;
        let is_empty = match from {
            End::Local(path) => path
                .read_dir()
                .with_context(|| format!("cannot list {from}"))?
                .next()
                .is_none(),
            End::Remote(path) => client.list(path).try_next().await?.is_none(),
        };
        // As when a disk is not mounted.
        ensure!(
            !(is_empty && self.deletes),
            "{from} is empty, so --delete would empty {to}; `rm -r` does that"
        );
        let put = async |to: &FsPath| {
            let mut put = Put::new(client.clone(), Destination::parse(to.as_str())?, 1).await?;
            put.rules = RULES;
            anyhow::Ok(put)
        };
        match (from, to) {
            (End::Local(from), End::Remote(to)) => put(to).await?.tree(batch, from, to).await,
            (End::Remote(from), End::Remote(to)) => {
                ensure!(!from.starts_with(to), "{from} lies in {to}");
                Duplicate(put(to).await?).tree(batch, from, to).await?;
            }
            (End::Remote(from), End::Local(to)) => {
                let mut get = Get::new(client.clone(), to.clone(), 1)?;
                get.rules = RULES;
                let top = to.canonicalize().unwrap_or_else(|_| to.clone());
                get.directory(batch, &top, &client.stat(from).await?)?;
                get.tree(batch, from, to).await;
            }
            (End::Local(_), End::Local(_)) => bail!("neither {from} nor {to} is in the cluster"),
        }
        match to {
            _ if !self.deletes || !batch.await_copies().await => Ok(()),
            End::Local(top) => self.prune_local(top, batch).await,
            End::Remote(top) => self.prune_remote(top, batch).await,
        }
    }

    async fn has_original(&self, relative: &str) -> Result<bool> {
        let is_there = self.exists_in_source(relative).await?;
        ensure!(
            is_there || self.exists_in_source("").await?,
            "{} has gone",
            self.from
        );
        Ok(is_there)
    }

    /// Only a sure "no" lets anything be deleted.
    async fn exists_in_source(&self, relative: &str) -> Result<bool> {
        match &self.from {
            End::Remote(top) => Ok(stat_if_exists(&self.client, &top.join(relative)?)
                .await?
                .is_some()),
            End::Local(top) => match top.join(relative).symlink_metadata() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
                found => Ok(found.map(|_| true)?),
            },
        }
    }

    async fn prune_remote(&self, top: &FsPath, batch: &Batch) -> Result<()> {
        let (client, trash) = (&self.client, Trash::of(&self.client)?);
        let uses_trash = client.map_cache().cluster_map().settings.trash_by_default;
        let mut walk = Walk::new(client);
        walk.enter(top);
        while !batch.is_stopped()
            && let Some((path, status)) = walk.next().await.transpose()?
        {
            let relative = path.as_str()[top.as_str().len()..].trim_start_matches('/');
            match self.has_original(relative).await? {
                true if status.is_dir() => walk.enter(&path),
                true => {}
                false if trash.holds(&path) => {}
                false if uses_trash => drop(trash.take(&path).await?),
                false => client.remove_all(&path).await?,
            }
        }
        Ok(())
    }

    async fn prune_local(&self, top: &Path, batch: &Batch) -> Result<()> {
        let mut entries = WalkDir::new(top).min_depth(1).into_iter();
        while !batch.is_stopped()
            && let Some(entry) = entries.next().transpose()?
        {
            let (path, is_dir) = (entry.path(), entry.file_type().is_dir());
            // No remote file can have a name that is not UTF-8, so it was never a copy.
            let Some(relative) = path.strip_prefix(top)?.to_str() else {
                continue;
            };
            if !self.has_original(relative).await? {
                let removed = if is_dir {
                    std::fs::remove_dir_all(path)
                } else {
                    std::fs::remove_file(path)
                };
                removed.with_context(|| format!("cannot delete {}", path.display()))?;
                if is_dir {
                    entries.skip_current_dir();
                }
            }
        }
        Ok(())
    }
}
