//! `reckon append`.

use std::path::PathBuf;

use anyhow::Result;
use reckonfs_client::ErrorKind;
use reckonfs_common::path::FsPath;
use reckonfs_toolkit::copy::LocalFile;

use super::progress::run_batch;
use crate::{connect::ClientArgs, files::advise};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  date | reckon append - /logs/today")]
pub struct Args {
    /// A local file, or - for standard input
    local: PathBuf,
    /// A file that exists
    path: FsPath,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let length = self.local.metadata().map_or(0, |metadata| metadata.len());
        let source = LocalFile::open(&self.local, length).await?;
        let append = |handle| async move {
            let writer = client.append(&self.path).await;
            let writer =
                writer.map_err(advise(ErrorKind::NotFound, "`reckon put` creates a file"))?;
            source.copy_to(writer, &handle).await
        };
        run_batch(0, async |batch| batch.start(length, append).await).await
    }
}
