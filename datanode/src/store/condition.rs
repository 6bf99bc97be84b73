//! Whether the disk still takes writes. One that has turned read-only or fails its fsyncs goes on
//! serving what it has, but nobody may rely on it.

use std::time::Instant;

use parking_lot::Mutex;
use reckonfs_common::{ErrorKind, Result, protocol::datanode_control::DiskState};

#[derive(Default)]
pub struct Condition {
    /// The latest error, and when the first came.
    pub(super) failure: Mutex<Option<(String, Instant)>>,
    /// When the disk was last tried, unless a write has failed since.
    pub(super) tried: Mutex<Option<Instant>>,
}

impl Condition {
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone().map(|(why, _)| why)
    }

    pub fn state(&self) -> DiskState {
        let failure = self.failure.lock().clone();
        failure.map_or(DiskState::Sound, |(why, since)| DiskState::Failing {
            why,
            lasted: since.elapsed(),
        })
    }

    /// Has the disk tried soon, if `outcome` may be its fault.
    pub fn note<T>(&self, outcome: Result<T>) -> Result<T> {
        let kind = outcome.as_ref().err().map(|error| error.kind());
        if matches!(kind, Some(ErrorKind::Io | ErrorKind::Corrupt)) {
            *self.tried.lock() = None;
        }
        outcome
    }
}
