//! `reckon put`.

use std::path::PathBuf;

use anyhow::Result;
use reckonfs_common::units::parse_size;
use reckonfs_toolkit::copy::{Destination, Put};

use super::{
    flags::{self, CopyFlags},
    progress::run_batch,
};
use crate::connect::ClientArgs;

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
    #[arg(value_name = "REMOTE", value_parser = flags::destination)]
    destination: Destination,
    #[command(flatten)]
    flags: CopyFlags,
    /// The block size of the new files [default: the cluster's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    block_size: Option<u64>,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let mut put = Put::new(client, self.destination, self.sources.len()).await?;
        (put.rules, put.block_size) = (self.flags.rules(), self.block_size);
        run_batch(0, async |batch| {
            for source in &self.sources {
                let outcome = put.start(batch, source).await;
                batch.note(outcome);
            }
            Ok(())
        })
        .await
    }
}
