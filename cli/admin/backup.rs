//! `reckon admin backup`, `backups` and `restore`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use jiff::Timestamp;
use reckonfs_common::{
    protocol::{
        backup::{BackupCopies, ScheduledBackup},
        routing::MapCache,
    },
    units::format_size,
};
use reckonfs_metaserver::backup;

use crate::{
    output::{self, Columns, say},
    status::json,
};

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
    /// Fetch this scheduled backup, and take no new one
    #[arg(long, value_name = "N")]
    scheduled: Option<u64>,
}

impl Backup {
    pub async fn run(self, map_cache: &MapCache) -> Result<()> {
        let file = self.file.display();
        if let Ok(existing) = self.file.symlink_metadata() {
            ensure!(existing.is_file(), "{file} is not a regular file; name one");
            ensure!(self.force, "{file} exists; give -f to replace it");
        }
        if let Some(number) = self.scheduled {
            let copies = scheduled(map_cache, Some(number)).await?.swap_remove(0);
            backup::fetch(map_cache, &copies, &self.file).await?;
            return say!(
                "copied backup {number} of {} to {file}",
                taken(copies.backup)
            );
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

/// Those with this number, or all. There is at least one, and the newest comes first.
pub async fn scheduled(map_cache: &MapCache, number: Option<u64>) -> Result<Vec<BackupCopies>> {
    let mut backups = map_cache.status().await?.backups;
    ensure!(
        !backups.is_empty(),
        "no metaserver that is up has a scheduled backup; see --backup-every in `reckon admin settings`"
    );
    backups.retain(|it| number.is_none_or(|number| it.backup.number == number));
    ensure!(
        !backups.is_empty(),
        "there is no such backup; `reckon admin backups` lists them"
    );
    Ok(backups)
}

pub fn taken(backup: ScheduledBackup) -> Timestamp {
    Timestamp::from_second(backup.taken.cast_signed()).unwrap_or_default()
}

#[derive(clap::Args)]
pub struct List {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl List {
    pub async fn run(self, map_cache: &MapCache) -> Result<()> {
        let status = map_cache.status().await?;
        if self.json {
            return output::json(&json::backups(&status));
        }
        let mut table = Columns::new(["BACKUP", "TAKEN", "SIZE", "KEPT ON"]);
        for BackupCopies { backup, holders } in &status.backups {
            let holders = Vec::from_iter(holders.iter().map(|&it| status.map.name_of(it)));
            table.row([
                backup.number.to_string(),
                taken(*backup).to_string(),
                format_size(backup.bytes),
                holders.join(","),
            ]);
        }
        table.print()
    }
}

#[derive(clap::Args)]
#[command(after_help = RESTORE_HELP)]
pub struct Restore {
    /// A file from `reckon admin backup`, or from a metaserver's backups folder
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
