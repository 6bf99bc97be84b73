//! The store's two threads: one packs small blocks, and one tidies up.

use std::{
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

use reckonfs_common::Result;
use tokio::sync::oneshot;

use super::{
    disk::Disk,
    packed::{Arrival, BATCH_BYTES},
};

const TIDY_INTERVAL: Duration = Duration::from_secs(1);
/// Caps the pause after failures, which doubles each time.
const MAX_DOUBLINGS: u32 = 4;
/// The index is made afresh if it takes more than this much, and this much for each block.
const INDEX_SLACK_BYTES: u64 = 1 << 20;
const INDEX_BYTES_PER_BLOCK: u64 = 4096;
/// That holds all of it in memory, and holds up writes.
const MAX_BLOCKS_TO_SHRINK: u64 = 50_000;
/// So that a busy store does not remake its index over and over.
const SHRINK_AFTER_QUIET_ROUNDS: u32 = 2;

pub type PackJob = (Arrival, oneshot::Sender<Result<()>>);

/// Whatever arrives during one fsync shares the next.
pub fn pack_blocks(disk: &Disk, jobs: &Receiver<PackJob>) {
    while let Ok(first) = jobs.recv() {
        let (mut arrivals, mut waiting, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (arrival, done) in std::iter::once(first).chain(jobs.try_iter()) {
            bytes += arrival.size();
            arrivals.push(arrival);
            waiting.push(done);
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        let results = disk.require_room(bytes).and_then(|()| disk.pack(&arrivals));
        let results = disk
            .condition
            .note(results)
            .unwrap_or_else(|error| vec![Err(error); waiting.len()]);
        for (done, result) in waiting.into_iter().zip(results) {
            let _ = done.send(result);
        }
    }
}

/// Runs until `stop` is closed, or brings someone to tell once the index is flushed.
pub fn tidy(disk: Arc<Disk>, stop: &Receiver<oneshot::Sender<()>>) {
    let (mut failures, mut quiet_rounds) = (0, 0);
    loop {
        match stop.recv_timeout(TIDY_INTERVAL * (1 << failures)) {
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return,
            Ok(stopped) => {
                if let Err(error) = disk.flush_index() {
                    tracing::warn!(%error, "cannot flush the index; the next start will mend it");
                }
                drop(disk);
                let _ = stopped.send(());
                return;
            }
        }
        let quiet = disk.catalog.index.unflushed() == 0;
        quiet_rounds = if quiet { quiet_rounds + 1 } else { 0 };
        match disk.tidy(quiet_rounds == SHRINK_AFTER_QUIET_ROUNDS) {
            Ok(()) => failures = 0,
            Err(error) => {
                tracing::warn!(%error, "cannot tidy the block store; trying again shortly");
                failures = MAX_DOUBLINGS.min(failures + 1);
            }
        }
    }
}

impl Disk {
    /// Mends, compacts and flushes, for about a second at most.
    pub fn tidy(&self, may_shrink: bool) -> Result<()> {
        let index = &self.catalog.index;
        if index.has_failed() {
            drop(self.require_sound());
            self.recover()?;
        }
        self.follow_condition();
        if self.condition.failure().is_some() {
            return Ok(());
        }
        let began = Instant::now();
        let packs = self.wasteful_packs().into_iter();
        let compacted = packs
            .take_while(|_| began.elapsed() < TIDY_INTERVAL)
            .try_for_each(|pack| self.compact(pack));
        let blocks = self.catalog.tally.lock().blocks;
        if may_shrink
            && blocks <= MAX_BLOCKS_TO_SHRINK
            && index.size_on_disk() > INDEX_SLACK_BYTES + blocks * INDEX_BYTES_PER_BLOCK
        {
            let _edit = self.catalog.edit();
            index.shrink()?;
        }
        self.condition.note(self.flush_index().and(compacted))
    }
}
