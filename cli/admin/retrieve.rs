//! `reckon admin retrieve` and `reclaim`: the two ends of a deleted file's delay.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use reckonfs_client::Client;
use reckonfs_common::{
    path::FsPath,
    protocol::routing::MapCache,
    units::{format_size, parse_duration},
};
use reckonfs_metaserver::backup::{self, BackedUpTree};
use reckonfs_toolkit::{admin, walk::stat_if_exists};

use super::backup::{scheduled, taken};
use crate::{exit::report, output::say};

const DETAILS: &str = "\
A backup that is younger than --reclaim-after has every byte. For a file that was overwritten or
truncated, pick a backup from before that with `reckon admin backups`.

Examples:
  reckon admin retrieve /logs /logs-again
  reckon admin retrieve --backup 41 /tables/sales /tables/sales-41";

#[derive(clap::Args)]
#[command(after_help = DETAILS)]
pub struct Args {
    /// A file or a directory, as the backup has it
    path: FsPath,
    /// Where its copy goes. It must not exist
    new_path: FsPath,
    /// The number of a scheduled backup [default: the newest that has PATH]
    #[arg(long, value_name = "N", conflicts_with = "file")]
    backup: Option<u64>,
    /// A local file from `reckon admin backup` instead
    #[arg(long)]
    file: Option<PathBuf>,
}

impl Args {
    pub async fn run(self, client: &Client) -> Result<()> {
        let (path, to) = (&self.path, &self.new_path);
        let exists = stat_if_exists(client, to).await?.is_some();
        ensure!(!exists, "{to} exists; name a new path");
        if let Some(file) = &self.file {
            let Some(tree) = backup::find(file, path).await? else {
                bail!("{path} is not in {}; try an older backup", file.display());
            };
            return self.copy(client, &tree, &file.display().to_string()).await;
        }
        let folder =
            tempfile::tempdir().context("cannot make a folder for the backup; set TMPDIR")?;
        let file = folder.path().join("backup");
        for copies in scheduled(client.map_cache(), self.backup).await? {
            backup::fetch(client.map_cache(), &copies, &file).await?;
            if let Some(tree) = backup::find(&file, path).await? {
                let name = format!(
                    "backup {} of {}",
                    copies.backup.number,
                    taken(copies.backup)
                );
                return self.copy(client, &tree, &name).await;
            }
        }
        match self.backup {
            Some(number) => bail!("{path} is not in backup {number}; try another"),
            None => bail!("{path} is in no scheduled backup; check the path, or give --file"),
        }
    }

    async fn copy(&self, client: &Client, tree: &BackedUpTree, source: &str) -> Result<()> {
        if let Some(parent) = self.new_path.parent() {
            client.mkdir_all(parent).await?;
        }
        let done = tree.retrieve(client, &self.new_path).await?;
        done.failures.into_iter().for_each(|it| report(&it.into()));
        let (files, size) = (done.files, format_size(done.bytes));
        say!(
            "retrieved {files} file(s), {size}, from {source} to {}",
            self.new_path
        )?;
        ensure!(
            done.failed == 0,
            "{} file(s) were left out; if no datanode is down, their blocks have been reclaimed",
            done.failed
        );
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Reclaim {
    /// Only what was deleted at least this long ago
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = parse_duration)]
    older_than: Duration,
}

impl Reclaim {
    pub async fn run(self, map_cache: &MapCache) -> Result<()> {
        let size = format_size(admin::reclaim_all(map_cache, self.older_than).await?);
        say!("reclaimed {size}; each datanode erases its replicas at its next audit")
    }
}
