//! `reckon admin backup` and `restore`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use reckonfs_common::{protocol::routing::MapCache, units::format_size};
use reckonfs_metaserver::backup;

use crate::output::say;

const RESTORE_HELP: &str = "\
Stop all the metaservers and set their folders aside. Restore into the folder of one, and start
them all as before: those with empty folders join it. Keep the datanodes running.

Example:
  reckon admin restore monday.backup --dir /srv/reckon/meta";

#[derive(clap::Args)]
pub struct Backup {
    /// A local file. It gets the metadata, and none of the files' bytes
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(short, long)]
    force: bool,
}

impl Backup {
    pub async fn run(self, map_cache: &MapCache) -> Result<()> {
        let file = self.file.display();
        if let Ok(existing) = self.file.symlink_metadata() {
            ensure!(existing.is_file(), "{file} is not a regular file; name one");
            ensure!(self.force, "{file} exists; give -f to replace it");
        }
        let summary = backup::take(map_cache, &self.file).await?;
        let (cluster, size) = (summary.cluster, format_size(summary.bytes));
        say!(
            "backed up {} groups of cluster {cluster} to {file} ({size}, feature level {})",
            summary.groups,
            summary.level
        )
    }
}

#[derive(clap::Args)]
#[command(after_help = RESTORE_HELP)]
pub struct Restore {
    /// A file from `reckon admin backup`
    file: PathBuf,
    /// An empty folder, for the first metaserver
    #[arg(long)]
    dir: PathBuf,
}

impl Restore {
    pub async fn run(self) -> Result<()> {
        let summary = backup::restore(&self.file, &self.dir).await?;
        say!(
            "restored {} groups of cluster {} into {}; start a metaserver on it",
            summary.groups,
            summary.cluster,
            self.dir.display()
        )
    }
}
