//! Keeps a call from overtaking an upload to the same path that has yet to open its file.
//!
//! Hadoop's `create` returns once the request's head is sent, and its caller may at once set the
//! file's mode, or rename it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

/// An upload that takes longer is waiting for another writer, or for a server.
const PATIENCE: Duration = Duration::from_secs(1);

/// The latest upload to each path.
#[derive(Clone, Default)]
pub(crate) struct Openings(Arc<Mutex<HashMap<String, CancellationToken>>>);

/// Dropped once the file is open, or will not be.
pub(super) struct Opening {
    openings: Openings,
    path: String,
    over: CancellationToken,
}

impl Openings {
    pub(super) fn begin(&self, path: &str) -> Opening {
        let (path, over) = (path.to_owned(), CancellationToken::new());
        self.0.lock().insert(path.clone(), over.clone());
        Opening {
            openings: self.clone(),
            path,
            over,
        }
    }

    pub(super) async fn wait_for(&self, path: &str) {
        let over = self.0.lock().get(path).cloned();
        if let Some(over) = over {
            drop(Box::pin(timeout(PATIENCE, over.cancelled())).await);
        }
    }
}

impl Drop for Opening {
    fn drop(&mut self) {
        self.over.cancel();
        let mut openings = self.openings.0.lock();
        let latest = openings.get(&self.path);
        if latest.is_some_and(CancellationToken::is_cancelled) {
            openings.remove(&self.path);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_call_waits_for_the_latest_upload_to_its_own_path() {
        let openings = Openings::default();
        let is_held = |path| openings.wait_for(path).now_or_never().is_none();
        let (first, second) = (openings.begin("/a"), openings.begin("/a"));
        drop(first);
        assert!(is_held("/a") && !is_held("/b"));
        drop(second);
        assert!(!is_held("/a") && openings.0.lock().is_empty());
    }
}
