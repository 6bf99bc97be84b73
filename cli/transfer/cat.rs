//! `reckon cat`.

use anyhow::Result;
use reckonfs_client::Client;
use reckonfs_common::path::FsPath;

use crate::{connect::ClientArgs, files::for_each_path, output};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  reckon cat /logs/today | grep ERROR")]
pub struct Args {
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<FsPath>,
    #[command(flatten)]
    cluster: ClientArgs,
}

impl Args {
    pub async fn run(self) -> Result<()> {
        let (client, paths) = self.cluster.connect_for(&self.paths).await?;
        print(&client, &paths).await
    }
}

pub async fn print(client: &Client, paths: &[FsPath]) -> Result<()> {
    for_each_path(paths, async |path| {
        let mut reader = client.open(path).await?;
        while let Some(chunk) = reader.next_chunk().await? {
            output::bytes(&chunk)?;
        }
        Ok(())
    })
    .await
}
