//! Joins the directories' times that reach a bucket within one tick into one commit. Every server
//! sends its own, so a busy directory's owner would otherwise commit more as the cluster grows.

use std::sync::Arc;

use reckonfs_common::{host::grid::wake_every, protocol::refusal::Routed};
use tokio::sync::oneshot;

use crate::{
    namespace::{
        command::{Command, Outcome},
        contended,
        tables::values::DirTime,
    },
    serving::{
        bucket::{Bucket, DirTimeBatch, TICK},
        cross_bucket::peer::misfit,
    },
};

/// The most times in one command.
pub const BATCH: usize = 256;

impl Bucket {
    pub async fn dir_time(self: &Arc<Self>, dir_times: Vec<DirTime>) -> Routed<Outcome> {
        match self.gather(dir_times) {
            Ok(outcome) => outcome.await.map_err(|_| contended())?,
            Err(dir_times) => self.commit(&Command::DirTime(dir_times)).await,
        }
    }

    /// Hands back what should not wait: a batch that does not fit, or one that will be refused.
    fn gather(
        self: &Arc<Self>,
        dir_times: Vec<DirTime>,
    ) -> Result<oneshot::Receiver<Routed<Outcome>>, Vec<DirTime>> {
        let mut dir_time_batch = self.dir_time_batch.lock();
        if dir_time_batch.dir_times.len() + dir_times.len() >= BATCH || !self.is_leading() {
            return Err(dir_times);
        }
        if dir_time_batch.senders.is_empty() {
            // In a task of its own, so that the others are answered if this sender gives up.
            tokio::spawn(self.clone().commit_gathered());
        }
        let (sender, outcome) = oneshot::channel();
        dir_time_batch.senders.push((dir_times.len(), sender));
        dir_time_batch.dir_times.extend(dir_times);
        Ok(outcome)
    }

    async fn commit_gathered(self: Arc<Self>) {
        wake_every(TICK).await;
        let DirTimeBatch { dir_times, senders } = std::mem::take(&mut *self.dir_time_batch.lock());
        let mut fates = match self.commit(&Command::DirTime(dir_times)).await {
            Ok(Outcome::DirTimeFate(fates)) => Ok(fates.into_iter()),
            Ok(_) => Err(misfit()),
            Err(refusal) => Err(refusal),
        };
        for (count, sender) in senders {
            let outcome = match &mut fates {
                Ok(fates) => Ok(Outcome::DirTimeFate(fates.take(count).collect())),
                Err(refusal) => Err(refusal.clone()),
            };
            drop(sender.send(outcome));
        }
    }
}
