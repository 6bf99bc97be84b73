//! Empties every user's trash, as a client of the cluster.
//!
//! A trash holds *batches*: `Current`, and earlier ones that have been renamed to a time. Each is
//! stamped with a bucket's clock when it is first seen. So its age needs no wall clock, outlasts a
//! failover, and is the same to two emptiers that overlap.

use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use reckonfs_client::{Client, FileStatus, XattrRule};
use reckonfs_common::{
    ErrorKind, Result,
    host::grid::wake_every,
    ids::BucketId,
    net::security::Security,
    protocol::routing::MapCache,
    trash::{CURRENT, HOMES, is_batch, trash_of},
};
use tokio::time::Instant;

use super::{ControlGroup, datanodes::ControlHandle, superuser::client_of_superuser};
use crate::{
    namespace::{BEAT, time_between},
    peers::reports::ReportCollector,
};

/// Only the superuser can set it.
const STAMP: &str = "trusted.reckon.trash";
/// Every cluster has this bucket.
const CLOCK: BucketId = BucketId(1);
/// `Current` is closed after this share of `--trash-after`.
const BATCHES: u32 = 4;
const LONGEST_GAP: Duration = Duration::from_secs(600);
const USERS_AT_ONCE: usize = 8;

pub struct TrashEmptier {
    pub control: ControlGroup,
    pub map_cache: MapCache,
    pub collector: ReportCollector,
    pub security: Security,
}

impl TrashEmptier {
    /// Runs for the life of the server, and idles unless it leads.
    pub async fn run(&self) {
        let mut looked = None::<Instant>;
        loop {
            wake_every(BEAT).await;
            let map = self.map_cache.cluster_map();
            let keep = map.settings.trash_after();
            if keep.is_zero() || map.restoring || self.control.leading().is_none() {
                looked = None;
            } else if looked.is_none_or(|at| at.elapsed() >= LONGEST_GAP.min(keep / BATCHES / 4)) {
                looked = Some(Instant::now());
                if let Err(error) = self.visit_homes().await {
                    tracing::debug!(%error, "did not look at the trash");
                }
            }
        }
    }

    async fn visit_homes(&self) -> Result<()> {
        let client = &client_of_superuser(&self.map_cache, &self.security)?;
        let visit = |home: FileStatus| async move {
            if let Err(error) = self.visit_trash(client, &trash_of(home.name())).await {
                tracing::debug!(%error, "did not empty a trash");
            }
            Ok(())
        };
        let homes = client.list(HOMES).boxed();
        homes.try_for_each_concurrent(USERS_AT_ONCE, visit).await
    }

    async fn visit_trash(&self, client: &Client, trash: &str) -> Result<()> {
        let mut entries = client.list(trash);
        while let Some(entry) = entries.try_next().await? {
            if !entry.is_dir() || !is_batch(entry.name()) {
                continue;
            }
            let path = format!("{trash}/{}", entry.name());
            let (stamp, now) = self.stamp(client, &path, &entry).await?;
            let keep = self.map_cache.cluster_map().settings.trash_after();
            if keep.is_zero() {
                break;
            } else if entry.name() != CURRENT && time_between(stamp, now) >= keep {
                client.remove_all(&path).await?;
                tracing::info!(path, "emptied from the trash");
            } else if entry.name() == CURRENT && time_between(stamp, now + 2) >= keep / BATCHES {
                let closed = format!("{trash}/{}", Timestamp::now().strftime("%y%m%d%H%M%S"));
                client.rename(&path, &closed).await?;
                self.stamp(client, &closed, &client.stat(&closed).await?)
                    .await?;
            }
        }
        Ok(())
    }

    /// Returns the batch's stamp, and the clock. A stamp holds for one directory under one name, so
    /// a batch that is closed, copied or brought back starts afresh.
    async fn stamp(&self, client: &Client, path: &str, batch: &FileStatus) -> Result<(u64, u64)> {
        let (subject, now) = (
            format!("{} {} ", batch.id(), batch.name()),
            self.clock().await?,
        );
        let xattrs = client.xattrs(path).await?;
        let text = xattrs.get(STAMP).and_then(|it| str::from_utf8(it).ok());
        if let Some(stamp) = text.and_then(|it| it.strip_prefix(&subject)?.parse().ok()) {
            return Ok((stamp, now));
        }
        (client.set_xattr(path, STAMP, format!("{subject}{now}"), XattrRule::Any)).await?;
        Ok((now, now))
    }

    async fn clock(&self) -> Result<u64> {
        let map = self.map_cache.cluster_map();
        let holders = Vec::from_iter(
            map.buckets
                .get(&CLOCK)
                .into_iter()
                .flat_map(|it| it.holders()),
        );
        let reports = self.collector.reports_of(&map, &holders, false).await;
        let buckets = reports.into_values().flatten().flat_map(|it| it.buckets);
        let beats = buckets.filter(|it| it.bucket == CLOCK).map(|it| it.beats);
        (beats.max())
            .ok_or_else(|| ErrorKind::Unavailable.because(format!("{CLOCK} has no primary")))
    }
}
