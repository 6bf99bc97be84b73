//! A primary's background work, such as draining the lazy-update tables.
//!
//! All of it is driven from replicated state, so the next primary carries on where this one stops.
//! Start with `reap.rs`.

pub mod batch_dir_times;
pub mod expire_memos;
mod handoff;
mod marks;
mod probe;
pub mod reap;
mod reclaim;
pub mod send_dir_times;
mod throttle;

use std::sync::Arc;

use reckonfs_common::host::failpoint;

use super::{Namespace, bucket::Bucket, primary::Primary};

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
        let background = async {
            if let Ok(term_state) = bucket.term_state(term) {
                let (namespace, bucket) = (namespace.clone(), bucket.clone());
                Primary {
                    namespace,
                    bucket,
                    term_state,
                }
                .run_background_work()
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
            () = background => {}
            _ = deposed => {}
        }
    }
}

impl Primary {
    async fn run_background_work(&self) {
        tokio::join!(
            // Now, so that the first directory change does not have to wait for it.
            async {
                failpoint::hit("primary-before-recall").await;
                self.note("recall", self.recall_all().await);
            },
            self.deliver_messages(),
            self.reap_unlinked(),
            self.reclaim_in_time(),
            self.hand_off(),
            self.finish_splits(),
            self.recount_marked(),
            self.recover_files(),
            self.resolve_locks(),
            self.expire_memos(),
            self.probe_commits(),
        );
    }
}
