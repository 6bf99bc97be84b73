//! Small recurring chores: stale locks and old memos.

use std::{collections::HashSet, time::Duration};

use futures::{StreamExt, stream};
use reckonfs_common::{
    router::Target,
    wire::{namespace::RETRY_WINDOW, routing::Routed},
};

use super::{TICK, beat};
use crate::namespace::{
    machine::command::{Command, Duty, Outcome},
    peer::PeerRequest,
    revocation::Owner,
};

const AT_ONCE: usize = 64;
/// A memo outlives one whole period, which must cover the retry window on a slow clock.
const PERIOD: Duration = Duration::from_secs(RETRY_WINDOW.as_secs() * 6 / 5);

impl Owner {
    /// Asks the coordinator about each lock that has stood through a whole tick.
    pub(super) async fn resolve_locks(&self) {
        let mut seen = HashSet::new();
        loop {
            beat(TICK).await;
            let locks: HashSet<_> = self.bucket.group.read(|machine, _| {
                machine
                    .locks
                    .iter()
                    .map(|(key, &transaction)| (key.clone(), transaction))
                    .collect()
            });
            let stale: Vec<_> = locks.intersection(&seen).cloned().collect();
            seen = locks;
            let questions =
                stream::iter(stale).for_each_concurrent(AT_ONCE, |(key, transaction)| async move {
                    let request = PeerRequest::Resolve {
                        participant: self.bucket.id,
                        key,
                        transaction,
                    };
                    let coordinator = Target::Bucket(transaction.coordinator);
                    self.note(
                        "resolve",
                        self.namespace.ask_peer(coordinator, request).await,
                    );
                });
            questions.await;
        }
    }

    pub(super) async fn expire_memos(&self) {
        loop {
            tokio::time::sleep(PERIOD).await;
            self.note("expire", self.end_period().await);
        }
    }

    async fn end_period(&self) -> Routed<()> {
        self.bucket
            .commit_duty(&self.tenure, Duty::NextPeriod)
            .await?;
        let mut from = Vec::new();
        while let Outcome::ResumeAt(key) = self.bucket.commit(&Command::Expire { from }).await? {
            from = key;
        }
        Ok(())
    }
}
