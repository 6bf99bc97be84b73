//! When a group checkpoints, and how much of its log it cuts.

use std::time::Duration;

use openraft::{LogIdOptionExt, errors::Fatal};
use reckonfs_common::Result;
use tokio::time::Instant;

use super::RaftNode;
use crate::{health::stopped, metrics, state::Unsaved, types::Types};

/// A group checkpoints at between this and half as much again, so that groups take turns.
const GROUP_MEMORY_BYTES: usize = 8 << 20;

/// Past this much unsaved state in the process, the limit for each group is a quarter.
const TOTAL_MEMORY_BYTES: i64 = 96 << 20;

/// Bounds what a restart replays.
const GROUP_LOG_BYTES: usize = 6 << 20;

/// A group that stays unchanged for this long saves all but a small backlog.
const IDLE: Duration = Duration::from_secs(10);
const IDLE_BYTES: usize = 128 << 10;

pub struct Upkeep {
    memory_limit: usize,
    backlog: Unsaved,
    changed: Instant,
    /// The log is to be cut through this index, once a checkpoint covers it.
    cut: Option<u64>,
}

impl Upkeep {
    pub fn new() -> Self {
        Self {
            memory_limit: rand::random_range(GROUP_MEMORY_BYTES..GROUP_MEMORY_BYTES * 3 / 2),
            backlog: Unsaved::default(),
            changed: Instant::now(),
            cut: None,
        }
    }

    pub async fn tick(&mut self, replica: &RaftNode) -> Result<(), Fatal<Types>> {
        replica.log.record_committed();
        let (purged, saved, applied) = replica.observe(|raft| {
            let applied = raft.last_applied.index();
            (raft.purged.next_index(), raft.snapshot.index(), applied)
        });
        if replica.log.take_crowded() {
            // The newer half stays, so that a standby that was briefly away needs no checkpoint.
            self.cut = applied.map(|applied| purged.midpoint(applied).min(applied));
        }
        let trigger = replica.raft.trigger();
        if self.wants_checkpoint(replica.state.backlog()) || self.cut > saved {
            trigger.snapshot().await?;
        }
        let spares_members =
            |cut: u64| !replica.log.has_slack() || replica.all_that_answer_have(cut);
        // A busy group wants a checkpoint at every tick, so the cut must not wait for a quiet one.
        if !replica.peers.is_sending_checkpoint()
            && let Some(cut) = self
                .cut
                .take_if(|cut| Some(*cut) <= saved && spares_members(*cut))
        {
            trigger.purge_log(cut).await?;
        }
        Ok(())
    }

    fn wants_checkpoint(&mut self, backlog: Unsaved) -> bool {
        if backlog != self.backlog {
            (self.backlog, self.changed) = (backlog, Instant::now());
        }
        let limit = match metrics::UNSAVED_BYTES.get() {
            TOTAL_MEMORY_BYTES.. => self.memory_limit / 4,
            _ => self.memory_limit,
        };
        backlog.memory >= limit
            || backlog.log >= GROUP_LOG_BYTES
            || backlog.memory + backlog.log >= IDLE_BYTES && self.changed.elapsed() >= IDLE
    }
}

impl RaftNode {
    pub async fn checkpoint(&self) -> Result<()> {
        let Some(saved) = self.state.save().await?.last_log_id else {
            return Ok(());
        };
        let trigger = self.raft.trigger();
        // A request is dropped while an older checkpoint is being made, so it is repeated.
        while self.observe(|raft| raft.snapshot < Some(saved)) {
            trigger.snapshot().await.map_err(|_| stopped())?;
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        let purge = trigger.purge_log(saved.index).await;
        purge.map_err(|_| stopped())?;
        // Entries on their way to a standby are cut only when that ends, which is not waited for.
        let purged = self.until(|raft| (raft.purged >= Some(saved)).then_some(()));
        drop(tokio::time::timeout(Duration::from_secs(1), purged).await);
        Ok(())
    }
}
