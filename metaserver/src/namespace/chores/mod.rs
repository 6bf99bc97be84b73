//! A primary's background work. All of it is driven from replicated state, so the next primary
//! carries on where this one stops.

mod handoff;
mod outbox;
mod probe;
mod reaper;
mod throttle;
mod touches;
mod upkeep;
mod writers;

use std::{sync::Arc, time::Duration};

use reckonfs_common::wire::routing::Routed;
use reckonfs_replication::beat;

use super::{Namespace, bucket::Bucket, revocation::Owner};

pub const TICK: Duration = Duration::from_millis(200);

pub async fn run_while_leading(namespace: Arc<Namespace>, bucket: Arc<Bucket>) {
    let mut leadership = bucket.leadership.clone();
    loop {
        let Ok(term) = leadership
            .wait_for(|now| now.leading)
            .await
            .map(|now| now.term)
        else {
            return;
        };
        let chores = async {
            if let Ok(tenure) = bucket.tenure(term) {
                let (namespace, bucket) = (namespace.clone(), bucket.clone());
                Owner {
                    namespace,
                    bucket,
                    tenure,
                }
                .do_chores()
                .await;
            }
            std::future::pending().await
        };
        let deposed = async {
            leadership
                .wait_for(|now| !now.leading || now.term != term)
                .await
                .is_ok()
        };
        tokio::select! {
            () = chores => {}
            _ = deposed => {}
        }
    }
}

impl Owner {
    async fn do_chores(&self) {
        tokio::join!(
            // Now, so that the first directory change does not have to wait for it.
            async { self.note("flush", self.flush().await) },
            self.deliver_messages(),
            self.reap_trash(),
            self.hand_off(),
            self.recover_files(),
            self.resolve_locks(),
            self.expire_memos(),
            self.probe_commits(),
        );
    }

    /// A chore that fails is tried again at its next turn.
    fn note<T>(&self, chore: &str, result: Routed<T>) {
        if let Err(refusal) = result {
            tracing::debug!(bucket = self.bucket.id.0, chore, ?refusal, "put off");
        }
    }
}
