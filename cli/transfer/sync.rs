//! `reckon sync`.

use anyhow::Result;
use reckonfs_toolkit::copy::{End, Mirror};

use super::progress::run_batch;
use crate::{connect::ClientArgs, exit::usage, url};

#[derive(clap::Args)]
#[command(
    after_help = "Write hdfs:///PATH for a directory in the cluster. If neither has that, TO is the one in it.
A file is copied if its length or its time differs. Modes and times are kept.

Examples:
  reckon sync photos /photos
  reckon sync --delete hdfs:///photos photos"
)]
pub struct Args {
    /// A directory
    #[arg(value_parser = parse_end)]
    from: End,
    /// The directory that is to hold the same
    #[arg(value_parser = parse_end)]
    to: End,
    /// Then delete from TO what is not in FROM, unless a copy has failed
    #[arg(long)]
    delete: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

fn parse_end(text: &str) -> reckonfs_client::Result<End> {
    match text.starts_with(url::SCHEME) {
        true => url::path_of(text).parse().map(End::Remote),
        false => Ok(End::Local(text.into())),
    }
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let to = match (&self.from, self.to) {
            (End::Local(_), End::Local(to)) => {
                let path = to.to_string_lossy().parse();
                End::Remote(
                    path.map_err(|_| usage("write hdfs:///PATH for the directory in the cluster"))?,
                )
            }
            (_, to) => to,
        };
        let mirror = Mirror {
            client: self.cluster.connect().await?,
            from: self.from,
            to,
            deletes: self.delete,
        };
        run_batch(0, async |batch| {
            let outcome = mirror.run(batch).await;
            batch.note(outcome);
            Ok(())
        })
        .await
    }
}
