//! Runs a command's copies side by side, shows their progress and reports those that fail.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use indicatif::{ProgressBar, ProgressStyle};
use reckonfs_client::ErrorKind;
use tokio::{sync::Semaphore, task::JoinSet};
use tokio_util::sync::CancellationToken;

use crate::{
    exit::{Failures, Stop},
    signals,
};

/// Small files are bound by round trips, so many run at once. Large ones are bound by bandwidth,
/// and each holds buffers.
const SLOTS: u32 = 64;
const SLOTS_FOR_LARGE_FILE: u32 = 16;
const LARGE_BYTES: u64 = 1 << 20;
const BAR: &str = "{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {eta}";

pub struct Batch {
    copies: JoinSet<Result<()>>,
    slots: Arc<Semaphore>,
    progress: Progress,
    interrupt: CancellationToken,
    failures: Failures,
    outages_in_a_row: u32,
    outages_tolerated: u32,
}

/// A copy's link to its batch.
#[derive(Clone)]
pub struct Progress {
    bar: ProgressBar,
    stop: CancellationToken,
}

impl Progress {
    pub fn advance(&self, bytes: usize) {
        self.bar.inc(bytes as u64);
    }

    /// Drops `work` if the batch is stopped, so that the caller can clean up.
    pub async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.stop.run_until_cancelled(work).await;
        outcome.unwrap_or_else(|| Err(Stop::Reported.into()))
    }
}

impl Batch {
    /// The batch stops once the cluster has failed more than `outages_tolerated` copies in a row.
    pub fn new(outages_tolerated: u32) -> Result<Self> {
        let interrupt = signals::stop_requested()?;
        let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template(BAR)?);
        let stop = interrupt.child_token();
        Ok(Self {
            copies: JoinSet::new(),
            slots: Arc::new(Semaphore::new(SLOTS as usize)),
            progress: Progress { bar, stop },
            interrupt,
            failures: Failures::default(),
            outages_in_a_row: 0,
            outages_tolerated,
        })
    }

    pub fn is_stopped(&self) -> bool {
        self.progress.stop.is_cancelled()
    }

    /// Waits for room, and starts a copy of about this many bytes.
    pub async fn start<F>(&mut self, bytes: u64, copy: impl FnOnce(Progress) -> F) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let slots = if bytes > LARGE_BYTES {
            SLOTS_FOR_LARGE_FILE
        } else {
            1
        };
        let room = self.slots.clone().acquire_many_owned(slots).await?;
        while let Some(ended) = self.copies.try_join_next() {
            self.ended(ended);
        }
        if !self.is_stopped() {
            self.progress.bar.inc_length(bytes);
            let copy = copy(self.progress.clone());
            self.copies.spawn(async move {
                let _room = room;
                copy.await
            });
        }
        Ok(())
    }

    fn ended(&mut self, ended: Result<Result<()>, tokio::task::JoinError>) {
        let outcome = ended.unwrap_or_else(|panic| Err(anyhow!(panic)));
        if outcome.is_ok() {
            self.outages_in_a_row = 0;
        }
        self.note(outcome);
    }

    /// Reports a failure. Others go on, unless the cluster as a whole seems to be at fault.
    pub fn note(&mut self, outcome: Result<()>) {
        let Err(error) = outcome else { return };
        if is_outage(&error) {
            if self.is_stopped() {
                return;
            }
            self.outages_in_a_row += 1;
        }
        let noted = self.progress.bar.suspend(|| self.failures.note(Err(error)));
        if noted.is_err() || self.outages_in_a_row > self.outages_tolerated {
            self.progress.stop.cancel();
        }
    }

    pub async fn finish(mut self) -> Result<()> {
        while let Some(ended) = self.copies.join_next().await {
            self.ended(ended);
        }
        self.progress.bar.finish_and_clear();
        if self.interrupt.is_cancelled() {
            bail!("interrupted");
        }
        self.failures.finish()
    }
}

fn is_outage(error: &anyhow::Error) -> bool {
    use ErrorKind::{OutcomeUnknown, StorageFull, Unauthenticated, Unavailable};
    let kind = error.downcast_ref().map(reckonfs_client::Error::kind);
    matches!(
        kind,
        Some(Unavailable | OutcomeUnknown | StorageFull | Unauthenticated)
    )
}
