//! A bucket's primary in one term, which is what serves calls and does the background work.

use std::sync::Arc;

use reckonfs_common::protocol::refusal::{Refusal, Routed};

use super::{
    Namespace,
    bucket::{Bucket, TermState},
};

#[derive(Clone)]
pub struct Primary {
    pub namespace: Arc<Namespace>,
    pub bucket: Arc<Bucket>,
    pub term_state: Arc<TermState>,
}

impl Primary {
    /// An interrupted command may yet be committed, so its pins and marks must last out the term.
    pub async fn outlast_if_interrupted<T>(&self, outcome: &Routed<T>) {
        if matches!(outcome, Err(Refusal::Interrupted)) {
            let (mut leadership, term) = (self.bucket.leadership.clone(), self.term_state.term);
            let ended = leadership.wait_for(|now| !now.leading || now.term != term);
            drop(ended.await);
        }
    }

    /// A task that fails is tried again at its next turn.
    pub fn note<T>(&self, task: &str, result: Routed<T>) {
        if let Err(refusal) = result {
            tracing::debug!(bucket = self.bucket.id.0, task, ?refusal, "put off");
        }
    }
}
