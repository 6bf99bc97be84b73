//! `reckon fsck`.

use anyhow::{Result, ensure};
use reckonfs_common::path::FsPath;
use reckonfs_toolkit::fsck::{self, Counts, Report};

use crate::{
    connect::ClientArgs,
    output::{self, say, shown},
};

const DETAILS: &str = "\
Exits 0 only if every block is whole on all its datanodes. Damage that it finds is repaired
unaided, as long as one sound replica is left.

Examples:
  reckon fsck
  reckon fsck --quick /logs";

#[derive(clap::Args)]
#[command(after_help = DETAILS)]
pub struct Args {
    /// The tree or file to check. Orphans are counted only for /
    #[arg(default_value = "/")]
    path: String,
    /// Check that replicas are there and long enough, and do not read them
    #[arg(long)]
    quick: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let root = FsPath::parse(&self.path)?;
        let client = self.cluster.connect().await?;
        finish(&fsck::check(&client, &root, !self.quick).await?, self.json)
    }
}

/// Prints the report, and fails unless all is well.
fn finish(report: &Report, json: bool) -> Result<()> {
    if json {
        output::json(report)?
    } else {
        print(report)?
    }
    let Counts {
        missing,
        under_replicated,
        corrupt,
    } = report.counts;
    ensure!(
        missing == 0,
        "some blocks have no sound replica within reach; bring back the datanodes that are down, \
             or restore or delete the files"
    );
    ensure!(
        under_replicated + corrupt == 0,
        "some blocks lack replicas; every file can be read, and repair follows unaided if enough datanodes are up"
    );
    Ok(())
}

fn print(report: &Report) -> Result<()> {
    for (path, counts) in &report.damaged_files {
        say!("{}: {counts}", shown(path))?;
    }
    let named: u64 = report
        .damaged_files
        .values()
        .map(|counts| counts.under_replicated)
        .sum();
    if named < report.counts.under_replicated {
        say!(
            "and {} under-replicated blocks in other files",
            report.counts.under_replicated - named
        )?;
    }
    for reason in &report.silent_datanodes {
        say!("no answer from datanode {}", shown(reason))?;
    }
    let orphans = report
        .orphans
        .map(|count| format!(", {count} orphans"))
        .unwrap_or_default();
    say!(
        "{} files, {} blocks: {}{orphans}",
        report.files,
        report.blocks,
        report.counts
    )
}
