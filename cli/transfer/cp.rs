//! `reckon cp`.

use anyhow::Result;
use reckonfs_toolkit::copy::{Destination, Duplicate, Operand, Put};

use super::{
    flags::{self, CopyFlags},
    progress::run_batch,
};
use crate::connect::ClientArgs;

#[derive(clap::Args)]
#[command(
    after_help = "The bytes pass through this command. A file takes its name only once it is whole.

Examples:
  reckon cp -rp /tables/sales /tables/sales.old
  reckon cp '/logs/*.gz' /archive"
)]
pub struct Args {
    #[arg(value_name = "FROM", required = true, value_parser = flags::operand)]
    sources: Vec<Operand>,
    /// The new path, or a directory to copy into
    #[arg(value_name = "TO", value_parser = flags::destination)]
    destination: Destination,
    #[command(flatten)]
    flags: CopyFlags,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let sources = flags::expand(&client, &self.sources).await?;
        let mut copy = Duplicate(Put::new(client, self.destination, sources.len()).await?);
        copy.0.rules = self.flags.rules();
        run_batch(0, async |batch| {
            for source in &sources {
                let outcome = copy.start(batch, source).await;
                batch.note(outcome);
            }
            Ok(())
        })
        .await
    }
}
