//! Copies files and trees within the cluster.

use std::path::Path;

use anyhow::{Result, ensure};
use reckonfs_common::path::FsPath;

use super::{Batch, Operand, Put, source::Original};
use crate::walk::Walk;

/// Stores what it reads as its `Put` would.
pub struct Duplicate(pub Put);

impl Duplicate {
    /// Starts the copies of one file or tree in `batch`.
    pub async fn start(&self, batch: &mut Batch, source: &Operand) -> Result<()> {
        let (Self(put), from) = (self, &source.path);
        let status = put.client.stat(from).await?;
        let name = if source.contents_only && status.is_dir() {
            "/."
        } else {
            from.as_str()
        };
        let target = put.target_of(Path::new(name), status.is_dir())?;
        if status.is_file() {
            ensure!(target != *from, "{from} cannot be copied onto itself");
            return put
                .file(
                    batch,
                    Original::Remote(from.clone()),
                    Some((&status).into()),
                    target,
                )
                .await;
        }
        ensure!(
            put.rules.recursive,
            "{from} is a directory; -r copies a tree"
        );
        self.tree(batch, from, &target).await
    }

    pub(super) async fn tree(
        &self,
        batch: &mut Batch,
        top: &FsPath,
        top_target: &FsPath,
    ) -> Result<()> {
        let (put, client) = (&self.0, &self.0.client);
        ensure!(
            !top_target.starts_with(top),
            "{top} cannot be copied into itself"
        );
        put.directory(batch, (&client.stat(top).await?).into(), top_target.clone())
            .await?;
        let mut walk = Walk::new(client);
        walk.enter(top);
        while !batch.is_stopped()
            && let Some(entry) = walk.next().await
        {
            let visit = async {
                let (path, status) = entry?;
                let target = top_target.join(&path.as_str()[top.as_str().len()..])?;
                if status.is_file() {
                    return put
                        .file(
                            batch,
                            Original::Remote(path),
                            Some((&status).into()),
                            target,
                        )
                        .await;
                }
                put.directory(batch, (&status).into(), target).await?;
                walk.enter(&path);
                Ok(())
            };
            let outcome = visit.await;
            batch.note(outcome);
        }
        Ok(())
    }
}
