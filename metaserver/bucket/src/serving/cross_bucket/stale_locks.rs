//! Settles the locks whose coordinator has not been heard from.

use std::{collections::HashSet, time::Duration};

use futures::{StreamExt, stream};
use reckonfs_common::{host::grid::wake_every, protocol::routing::Target};
use tokio::time::sleep;

use super::peer::PeerRequest;
use crate::serving::{bucket::TICK, primary::Primary};

const AT_ONCE: usize = 64;
/// Longer than a transaction takes, and shorter than a failover.
const PATIENCE: Duration = Duration::from_millis(60);

impl Primary {
    /// Asks the coordinator about each lock that has stood for a while, or was inherited.
    pub async fn resolve_locks(&self) {
        let locks = || -> HashSet<_> {
            self.bucket.group.read(|machine, _| {
                let locks = machine.locks.iter();
                locks
                    .map(|(key, &transaction)| (key.clone(), transaction))
                    .collect()
            })
        };
        let mut seen = locks();
        loop {
            let now = locks();
            let stale: Vec<_> = now.intersection(&seen).cloned().collect();
            seen = now;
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
            if seen.is_empty() {
                tokio::select! {
                    () = self.bucket.locked.notified() => sleep(PATIENCE).await,
                    () = wake_every(TICK) => {}
                }
            } else {
                sleep(PATIENCE).await;
            }
        }
    }
}
