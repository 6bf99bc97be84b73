//! Drops abandoned uploads, as a client of the cluster.

use std::{
    collections::{HashMap, HashSet},
    pin::pin,
    time::Duration,
};

use futures::TryStreamExt;
use reckonfs_client::{Client, relay::Contents};
use reckonfs_common::{
    ErrorKind, Result,
    host::{grid::wake_every, wall_clock},
    level::Level,
    net::security::Security,
    path::FsPath,
    protocol::{
        namespace::EntryKind,
        routing::MapCache,
        upload::{Shelf, Staged, Upload, UploadId},
    },
    ring::settings::Settings,
};
use tokio::time::Instant;

use super::{ControlGroup, datanodes::ControlHandle, superuser::client_of_superuser};
use crate::namespace::BEAT;

const LONGEST_GAP: Duration = Duration::from_secs(60);
/// An upload must also be seen to rest for this long, or for a quarter of `--upload-expiry`. So a
/// wall clock that jumps ends none that is in use.
const WATCH: Duration = Duration::from_secs(3600);
const MOST_WATCHED: usize = 100_000;

/// Since when each overdue upload has been seen with this time of its last change.
type Watched = HashMap<(UploadId, u64), Instant>;

pub struct UploadSweeper {
    pub control: ControlGroup,
    pub map_cache: MapCache,
    pub security: Security,
}

impl UploadSweeper {
    /// Runs for the life of the server, and idles unless it leads.
    pub async fn run(&self) {
        let (mut looked, mut watched) = (Instant::now(), Watched::new());
        loop {
            wake_every(BEAT).await;
            let map = self.map_cache.cluster_map();
            let expiry = Some(map.settings.upload_expiry()).filter(|it| !it.is_zero());
            let gap = expiry.map_or(LONGEST_GAP, |it| LONGEST_GAP.min(it / 4));
            if map.level == Level::FIRST || map.restoring || self.control.leading().is_none() {
                watched.clear();
            } else if looked.elapsed() >= gap.min(3 * map.settings.writer_lease) {
                if let Err(error) = self.sweep(&map.settings, &mut watched).await {
                    tracing::debug!(%error, "did not look at the uploads");
                }
                looked = Instant::now();
            }
        }
    }

    async fn sweep(&self, settings: &Settings, watched: &mut Watched) -> Result<()> {
        let client = client_of_superuser(&self.map_cache, &self.security)?;
        let (expiry, root) = (settings.upload_expiry(), FsPath::root());
        let mut overdue = Watched::new();
        for shelf in [Shelf::Scratch, Shelf::Heads] {
            let mut records = pin!(client.staged(&root, shelf.name(""), String::new()));
            while let Some(record) = records.try_next().await? {
                let (Some(upload), status) = (Upload::named(&record.name), &record.status) else {
                    continue;
                };
                let age = Duration::from_millis(wall_clock::now().saturating_sub(status.modified));
                let is_abandoned = if shelf == Shelf::Scratch {
                    // Its writer's lease has run out.
                    !matches!(status.shape, EntryKind::File { being_written, .. } if being_written)
                } else if expiry.is_zero() || age < expiry || overdue.len() >= MOST_WATCHED {
                    false
                } else {
                    let state = (upload.id, status.modified);
                    let since = watched.get(&state).copied().unwrap_or_else(Instant::now);
                    overdue.insert(state, since);
                    since.elapsed() >= WATCH.min(expiry / 4)
                };
                if is_abandoned && let Err(error) = discard(&client, &upload, record).await {
                    tracing::warn!(%error, "did not drop an abandoned upload");
                }
            }
        }
        *watched = overdue;
        Ok(())
    }
}

/// If one bucket was rolled back unnoticed, the upload may be back although it became a file.
async fn discard(client: &Client, upload: &Upload, record: Staged) -> Result<()> {
    let in_file = match client.contents(&upload.path, 0..u64::MAX).await {
        Ok((_, Contents::Blocks(blocks))) => blocks.iter().map(|it| it.id).collect(),
        Ok(_) => HashSet::new(),
        Err(error) => match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory => {
                HashSet::new()
            }
            _ => return Err(error),
        },
    };
    let parts = client.parts(upload, 0).await?;
    let staged = parts.into_iter().map(|(_, part)| part).chain([record]);
    if (staged.flat_map(|it| it.blocks)).any(|block| in_file.contains(&block)) {
        let message = "it shares blocks with its upload; replace the file by a copy of itself";
        return Err(ErrorKind::Corrupt.because(message).about(&upload.path));
    }
    client.abort_upload(upload).await?;
    tracing::info!(path = %upload.path, "dropped an abandoned upload");
    Ok(())
}
