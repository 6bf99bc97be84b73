//! A bucket's primary in one term, which is what serves calls and does the background work.

use std::sync::Arc;

use reckonfs_common::protocol::refusal::Routed;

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
    /// A task that fails is tried again at its next turn.
    pub fn note<T>(&self, task: &str, result: Routed<T>) {
        if let Err(refusal) = result {
            tracing::debug!(bucket = self.bucket.id.0, task, ?refusal, "put off");
        }
    }
}
