//! Settles the locks whose coordinator has not been heard from.

use reckonfs_replication::beat;
use std::collections::HashSet;

use futures::{StreamExt, stream};
use reckonfs_common::protocol::routing::Target;

use super::peer::PeerRequest;
use crate::serving::{bucket::TICK, primary::Primary};

const AT_ONCE: usize = 64;

impl Primary {
    /// Asks the coordinator about each lock that has stood through a whole tick.
    pub async fn resolve_locks(&self) {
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
}
