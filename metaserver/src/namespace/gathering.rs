//! Joins the directories' times that reach a bucket within one tick into one commit. Every server
//! sends its own, so a busy directory's owner would otherwise commit more as the cluster grows.

use std::sync::Arc;

use reckonfs_common::wire::routing::Routed;
use reckonfs_replication::beat;
use tokio::sync::oneshot;

use super::{
    bucket::Bucket,
    chores::TICK,
    machine::{
        command::{Command, Outcome},
        contended,
        times::Touch,
    },
    peer::misfit,
};

/// The most touches in one command.
pub const BATCH: usize = 256;

#[derive(Default)]
pub struct Gathering {
    touches: Vec<Touch>,
    /// In the order of `touches`, each with the number that it brought.
    senders: Vec<(usize, oneshot::Sender<Routed<Outcome>>)>,
}

impl Bucket {
    pub async fn touch(self: &Arc<Self>, touches: Vec<Touch>) -> Routed<Outcome> {
        match self.gather(touches) {
            Ok(outcome) => outcome.await.map_err(|_| contended())?,
            Err(touches) => self.commit(&Command::Touch(touches)).await,
        }
    }

    /// Hands back what should not wait: a batch that does not fit, or one that will be refused.
    fn gather(
        self: &Arc<Self>,
        touches: Vec<Touch>,
    ) -> Result<oneshot::Receiver<Routed<Outcome>>, Vec<Touch>> {
        let mut gathering = self.gathering.lock();
        if gathering.touches.len() + touches.len() >= BATCH || !self.is_leading() {
            return Err(touches);
        }
        if gathering.senders.is_empty() {
            // In a task of its own, so that the others are answered if this sender gives up.
            tokio::spawn(self.clone().commit_gathered());
        }
        let (sender, outcome) = oneshot::channel();
        gathering.senders.push((touches.len(), sender));
        gathering.touches.extend(touches);
        Ok(outcome)
    }

    async fn commit_gathered(self: Arc<Self>) {
        beat(TICK).await;
        let Gathering { touches, senders } = std::mem::take(&mut *self.gathering.lock());
        let mut fates = match self.commit(&Command::Touch(touches)).await {
            Ok(Outcome::Touched(fates)) => Ok(fates.into_iter()),
            Ok(_) => Err(misfit()),
            Err(refusal) => Err(refusal),
        };
        for (count, sender) in senders {
            let outcome = match &mut fates {
                Ok(fates) => Ok(Outcome::Touched(fates.take(count).collect())),
                Err(refusal) => Err(refusal.clone()),
            };
            drop(sender.send(outcome));
        }
    }
}
