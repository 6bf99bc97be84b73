//! `reckon append`.

use std::path::PathBuf;

use anyhow::Result;
use reckonfs_client::ErrorKind;
use reckonfs_common::path::FsPath;
use reckonfs_toolkit::copy::{CopyHandle, LiveFile, LocalFile};

use super::progress::run_batch;
use crate::{connect::ClientArgs, files::advise};

#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  date | reckon append - /logs/today\n  tail -F app.log | reckon append --flush - /logs/app"
)]
pub struct Args {
    /// A local file, or - for standard input
    local: PathBuf,
    /// A file that exists
    path: FsPath,
    /// Make the bytes durable and visible as they come, so that a pipe can ship a log
    #[arg(long)]
    flush: bool,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let client = self.cluster.connect().await?;
        let length = self.local.metadata().map_or(0, |metadata| metadata.len());
        let append = |handle: CopyHandle| async move {
            let open = || async {
                let writer = client.append(&self.path).await;
                writer.map_err(advise(ErrorKind::NotFound, "`reckon put` creates a file"))
            };
            match self.flush {
                true => {
                    LiveFile::open(&self.local)?
                        .copy_to(open().await?, &handle)
                        .await
                }
                false => {
                    handle
                        .unless_stopped(LocalFile::open(&self.local, length))
                        .await?
                        .copy_to(open().await?, &handle)
                        .await
                }
            }
        };
        run_batch(0, async |batch| batch.start(length, append).await).await
    }
}
