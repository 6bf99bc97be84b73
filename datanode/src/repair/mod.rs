//! Copies the blocks that the audit wants: in parallel, the most endangered first, at a set pace.
//!
//! A copy replaces only a replica that is worth less. Start with `job.rs`.

mod job;
mod pace;
pub mod pull;

use std::{
    collections::HashSet,
    sync::{Arc, LazyLock},
};

use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use reckonfs_common::{
    Result,
    host::{failpoint, telemetry},
    ids::BlockId,
};
use tokio::sync::Notify;

use self::pull::pull;
pub(crate) use self::{job::Job, pace::Pace};
use crate::parts::Parts;

/// Enough for small blocks to share fsyncs.
const COPIES_AT_ONCE: usize = 16;

static BLOCKS: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("repair_blocks", "Replicas copied here"));
static BYTES: LazyLock<Counter> =
    LazyLock::new(|| telemetry::counter("repair_bytes", "Bytes copied here by repair"));
static FAILURES: LazyLock<Counter> = LazyLock::new(|| {
    telemetry::counter("repair_failures", "Copies that failed, to be tried again")
});

pub(crate) struct Repairs {
    parts: Arc<Parts>,
    /// The next is last.
    queue: Mutex<Vec<Job>>,
    queued: Notify,
    news: Notify,
    pace: Pace,
}

impl Repairs {
    pub fn new(parts: Arc<Parts>) -> Self {
        Self {
            parts,
            queue: Mutex::default(),
            queued: Notify::new(),
            news: Notify::new(),
            pace: Pace::default(),
        }
    }

    /// Each audit round knows better than the last what is wanted, and how badly.
    pub fn replace(&self, mut jobs: Vec<Job>) {
        job::sort_most_endangered_last(&mut jobs);
        *self.queue.lock() = jobs;
        self.queued.notify_one();
    }

    /// Resolves when another audit round would get further than the last.
    pub async fn news(&self) {
        self.news.notified().await;
    }

    pub fn announce(&self) {
        self.news.notify_one();
    }

    pub async fn run(&self) {
        let (mut copies, mut copying) = (FuturesUnordered::new(), HashSet::new());
        let (mut copied, mut failed, mut last_failure) = (0u64, 0u64, None);
        loop {
            while copies.len() < COPIES_AT_ONCE
                && let Some(job) = self.next_job()
            {
                if copying.insert(job.block) {
                    copies.push(self.attempt(job));
                }
            }
            if copies.is_empty() && copied + failed > 0 {
                match last_failure.take() {
                    Some(error) => tracing::warn!(copied, failed, %error, "some repairs failed"),
                    None => tracing::info!(copied, "repaired replicas"),
                }
                if copied > 0 {
                    self.announce();
                }
                (copied, failed) = (0, 0);
            }
            tokio::select! {
                () = self.queued.notified() => {}
                Some((block, outcome)) = copies.next() => {
                    copying.remove(&block);
                    match outcome {
                        Ok(is_copied) => copied += u64::from(is_copied),
                        Err(error) => {
                            FAILURES.inc();
                            (failed, last_failure) = (failed + 1, Some(error));
                        }
                    }
                }
            }
        }
    }

    fn next_job(&self) -> Option<Job> {
        self.queue.lock().pop()
    }

    async fn attempt(&self, job: Job) -> (BlockId, Result<bool>) {
        (job.block, self.copy(job).await)
    }

    /// Returns whether the replica here is better for it.
    async fn copy(&self, job: Job) -> Result<bool> {
        failpoint::hit("repair-before-copy").await;
        let Parts {
            store,
            blockio,
            map_cache,
            ..
        } = &*self.parts;
        let is_here = async || {
            let replica = store.replicas(vec![job.block]).await?.pop().flatten();
            Result::<_>::Ok(replica.is_some_and(|replica| job.is_met_by(replica.into())))
        };
        if is_here().await? {
            return Ok(false);
        }
        let pace = |bytes| {
            BYTES.inc_by(bytes);
            self.pace
                .take(bytes, map_cache.cluster_map().settings.repair_bandwidth)
        };
        pull(
            store,
            blockio,
            job.block,
            &job.sources,
            job.length,
            job.sealed,
            pace,
        )
        .await?;
        let is_copied = is_here().await?;
        BLOCKS.inc_by(is_copied.into());
        Ok(is_copied)
    }
}
