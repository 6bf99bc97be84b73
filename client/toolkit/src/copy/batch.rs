//! Runs copies side by side, and tells an observer how they go.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use futures::future::BoxFuture;
use tokio::{sync::Semaphore, task::JoinSet};
use tokio_util::sync::CancellationToken;

/// Small files are bound by round trips, so many run at once. Large ones are bound by bandwidth,
/// and each holds buffers.
const SLOTS: u32 = 64;
const SLOTS_FOR_LARGE_FILE: u32 = 16;
const LARGE_BYTES: u64 = 1 << 20;

pub trait Observer: Send + Sync {
    /// A copy of about this many bytes has started.
    fn planned(&self, bytes: u64);
    fn copied(&self, bytes: u64);
    fn failed(&self, error: &anyhow::Error);
}

/// Ends a copy whose batch was stopped. It is no failure of its own.
#[derive(Debug, thiserror::Error)]
#[error("stopped")]
struct Stopped;

pub struct Batch {
    copies: JoinSet<Result<()>>,
    deferred: Vec<BoxFuture<'static, Result<()>>>,
    slots: Arc<Semaphore>,
    handle: CopyHandle,
    has_failures: bool,
    outages_in_a_row: u32,
    outages_tolerated: u32,
}

/// A copy's link to its batch.
#[derive(Clone)]
pub struct CopyHandle {
    observer: Arc<dyn Observer>,
    stop: CancellationToken,
}

impl CopyHandle {
    pub fn advance(&self, bytes: usize) {
        self.observer.copied(bytes as u64);
    }

    /// Drops `work` if the batch is stopped, so that the caller can clean up.
    pub async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = self.stop.run_until_cancelled(work).await;
        outcome.unwrap_or_else(|| Err(Stopped.into()))
    }
}

impl Batch {
    /// The batch stops once the cluster has failed more than `outages_tolerated` copies in a row.
    pub fn new(
        outages_tolerated: u32,
        stop: CancellationToken,
        observer: Arc<dyn Observer>,
    ) -> Self {
        Self {
            copies: JoinSet::new(),
            deferred: Vec::new(),
            slots: Arc::new(Semaphore::new(SLOTS as usize)),
            handle: CopyHandle { observer, stop },
            has_failures: false,
            outages_in_a_row: 0,
            outages_tolerated,
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.handle.stop.is_cancelled()
    }

    /// Waits for room, and starts a copy of about this many bytes.
    pub async fn start<F>(&mut self, bytes: u64, copy: impl FnOnce(CopyHandle) -> F) -> Result<()>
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
            self.handle.observer.planned(bytes);
            let copy = copy(self.handle.clone());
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
        if !error.is::<Stopped>() {
            self.has_failures = true;
            self.handle.observer.failed(&error);
        }
        if self.outages_in_a_row > self.outages_tolerated {
            self.handle.stop.cancel();
        }
    }

    /// For a directory's mode and time, which must be set after all that goes into it.
    pub fn defer(&mut self, step: impl Future<Output = Result<()>> + Send + 'static) {
        self.deferred.push(Box::pin(step));
    }

    /// Waits for the copies so far, and returns whether none has failed.
    pub async fn await_copies(&mut self) -> bool {
        while let Some(ended) = self.copies.join_next().await {
            self.ended(ended);
        }
        !self.has_failures && !self.is_stopped()
    }

    /// Returns whether nothing has failed.
    pub async fn finish(mut self) -> bool {
        self.await_copies().await;
        while !self.is_stopped()
            && let Some(step) = self.deferred.pop()
        {
            self.note(step.await);
        }
        !self.has_failures
    }
}

fn is_outage(error: &anyhow::Error) -> bool {
    use reckonfs_client::ErrorKind::{OutcomeUnknown, StorageFull, Unauthenticated, Unavailable};

    let kind = error.downcast_ref().map(reckonfs_client::Error::kind);
    matches!(
        kind,
        Some(Unavailable | OutcomeUnknown | StorageFull | Unauthenticated)
    )
}
