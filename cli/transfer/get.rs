//! `reckon get`.

use std::path::PathBuf;

use anyhow::Result;
use reckonfs_toolkit::copy::{Get, Operand, is_standard_stream};

use super::{
    cat,
    flags::{self, CopyFlags},
    progress::run_batch,
};
use crate::connect::ClientArgs;

/// A lost block must not keep the other files from being saved.
const OUTAGES_TOLERATED: u32 = 256;

#[derive(clap::Args)]
#[command(
    after_help = "A file takes its name only once it is whole, so a failed copy keeps the old one.

Examples:
  reckon get /docs/report.pdf .
  reckon get -r /photos photos
  reckon get /src.tar - | tar -x"
)]
pub struct Args {
    #[arg(value_name = "REMOTE", required = true, value_parser = flags::operand)]
    sources: Vec<Operand>,
    /// The new path, a directory to copy into, or - for standard output
    #[arg(value_name = "LOCAL")]
    destination: PathBuf,
    #[command(flatten)]
    flags: CopyFlags,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let sources = flags::expand(&client, &self.sources).await?;
        if is_standard_stream(&self.destination) {
            let paths: Vec<_> = sources.into_iter().map(|source| source.path).collect();
            return cat::print(&client, &paths).await;
        }
        let mut get = Get::new(client, self.destination, sources.len())?;
        get.rules = self.flags.rules();
        run_batch(OUTAGES_TOLERATED, async |batch| {
            for source in &sources {
                let outcome = get.start(batch, source).await;
                batch.note(outcome);
            }
            Ok(())
        })
        .await
    }
}
