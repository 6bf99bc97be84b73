//! Looks for damage that no reader has met. What the store marks as damaged, the audit repairs.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use prometheus_client::metrics::counter::Counter;
use reckonfs_common::{
    Error, ErrorKind, Result, codec,
    host::{atomic_file::write_atomic, telemetry},
    ids::BlockId,
};
use tokio::time::{Instant, sleep};

use crate::{parts::Parts, repair::Pace};

const CURSOR_FILE: &str = "scrub-cursor";
/// The scrub reads at this fraction of the repair bandwidth.
const BANDWIDTH_DIVISOR: u64 = 16;
/// What a small block counts as, since its cost is the seek.
const LEAST_BLOCK_COST: u64 = 32 << 10;
const INTERVALS_BETWEEN_PASSES: u32 = 10;
/// Looking for vanished files takes at most one part in this many of the time.
const FILE_CHECK_DUTY: u32 = 100;
const SAVE_EVERY: Duration = Duration::from_secs(60);
const LISTED_AT_ONCE: usize = 64;

static BYTES: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("scrub_bytes", "Bytes checked by the scrub"));
static PASSES: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("scrub_passes", "Scrub passes finished"));

/// Finds replicas whose files are gone. It reads no data, so it can run far more often than a pass.
pub(crate) async fn watch_files(parts: Arc<Parts>) {
    loop {
        let started = Instant::now();
        // The check makes the store's missing folders again, which it must not do in another's.
        if parts.folder.check_in_place().is_ok()
            && let Err(error) = parts.store.check_files().await
        {
            tracing::warn!(%error, "cannot check the block files");
        }
        sleep(
            parts
                .audit_interval
                .max(started.elapsed() * FILE_CHECK_DUTY),
        )
        .await;
    }
}

/// Checks every byte, over and over. A pass may take weeks, so a restart resumes it.
pub(crate) async fn read_everything(parts: Arc<Parts>) {
    let stored = tokio::fs::read(parts.folder.path().join(CURSOR_FILE))
        .await
        .ok();
    let mut cursor = stored
        .and_then(|bytes| codec::decode(&bytes).ok())
        .unwrap_or(BlockId(0));
    sleep(parts.audit_interval).await;
    loop {
        if let Err(error) = finish_pass(&parts, &mut cursor).await {
            tracing::warn!(%error, "the scrub is held up");
        }
        sleep(
            parts
                .audit_interval
                .saturating_mul(INTERVALS_BETWEEN_PASSES),
        )
        .await;
    }
}

async fn finish_pass(parts: &Parts, cursor: &mut BlockId) -> Result<()> {
    let (pace, mut saved) = (Pace::default(), Instant::now());
    loop {
        let listed = parts.store.list(*cursor, LISTED_AT_ONCE).await?;
        let is_last = listed.len() < LISTED_AT_ONCE;
        for (block, replica) in listed {
            *cursor = BlockId(block.0.saturating_add(1));
            if let Err(error) = parts.store.verify(block).await {
                tracing::warn!(%block, %error, "cannot check a replica");
            }
            BYTES.inc_by(replica.length);
            let rate = parts.map_cache.cluster_map().settings.repair_bandwidth / BANDWIDTH_DIVISOR;
            pace.take(replica.length.max(LEAST_BLOCK_COST), rate).await;
        }
        if is_last {
            *cursor = BlockId(0);
            PASSES.inc();
        }
        if is_last || saved.elapsed() >= SAVE_EVERY {
            // Without it a restart only reads some blocks sooner than it had to.
            if let Err(error) = save(parts, *cursor).await {
                tracing::debug!(%error, "cannot store the scrub's place");
            }
            saved = Instant::now();
        }
        if is_last {
            return Ok(());
        }
    }
}

async fn save(parts: &Parts, cursor: BlockId) -> Result<()> {
    let path = parts.folder.path().join(CURSOR_FILE);
    let write = move || match cursor {
        BlockId(0) if path.exists() => std::fs::remove_file(path).map_err(Error::from),
        BlockId(0) => Ok(()),
        _ => write_atomic(path, &codec::encode(&cursor)?),
    };
    let failed = |error: tokio::task::JoinError| ErrorKind::Internal.because(error.to_string());
    tokio::task::spawn_blocking(write).await.map_err(failed)?
}
