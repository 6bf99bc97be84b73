//! Small recurring chores: stale locks and old memos.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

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
/// Keeps memos from piling up under a writer lease of weeks.
const LONGEST_SILENCE: Duration = Duration::from_secs(24 * 3600);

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
        let mut began = Instant::now();
        loop {
            beat(5 * TICK).await;
            let map = self.namespace.directory.cluster_map();
            if began.elapsed() >= period(map.settings.writer_lease) {
                self.note("expire", self.end_period().await);
                began = Instant::now();
            }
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

/// A memo outlives one whole period. Even on a slow clock, that must cover the retries of a call,
/// and the silence of a writer whose file was renamed.
fn period(writer_lease: Duration) -> Duration {
    writer_lease.clamp(RETRY_WINDOW, LONGEST_SILENCE) * 6 / 5
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_covers_retries_and_a_silent_writer() {
        let seconds = |lease| period(Duration::from_secs(lease)).as_secs();
        assert_eq!([20, 3600, u64::MAX].map(seconds), [120, 4320, 103_680]);
    }
}
