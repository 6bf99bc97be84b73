//! The operands of a command that can also act on everything below them.

use anyhow::Result;
use reckonfs_client::{Client, FileStatus};
use reckonfs_common::path::FsPath;
use reckonfs_toolkit::{walk::Walk, wildcard};

use crate::exit::Failures;

#[derive(clap::Args)]
pub struct Targets {
    #[arg(value_name = "PATH", required = true)]
    pub paths: Vec<FsPath>,
    /// Everything below too, one entry at a time
    #[arg(short = 'R', long)]
    pub recursive: bool,
}

impl Targets {
    pub async fn visit(
        &self,
        client: &Client,
        mut action: impl AsyncFnMut(&FsPath, &FileStatus) -> Result<()>,
    ) -> Result<()> {
        let depth = if self.recursive { usize::MAX } else { 0 };
        visit(client, &self.paths, depth, &mut action).await
    }
}

/// Acts on what `typed` stands for, and on `depth` levels below. It goes on after a failure.
pub async fn visit(
    client: &Client,
    typed: &[FsPath],
    depth: usize,
    mut action: impl AsyncFnMut(&FsPath, &FileStatus) -> Result<()>,
) -> Result<()> {
    let mut failures = Failures::default();
    for top in wildcard::expand(client, typed).await? {
        let mut walk = Walk::new(client);
        let status = client.stat(&top).await.map_err(anyhow::Error::from);
        let mut next = Some(status.map(|status| (top.clone(), status)));
        while let Some(entry) = next {
            let visit = async {
                let (path, status) = entry?;
                if status.is_dir() && path.depth() - top.depth() < depth {
                    walk.enter(&path);
                }
                action(&path, &status).await
            };
            failures.note(visit.await)?;
            next = walk.next().await;
        }
    }
    failures.finish()
}
