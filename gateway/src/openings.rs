//! Keeps a call from overtaking an upload to the same path that has yet to open its file.
//!
//! Hadoop's `create` returns once the request's head is sent, and its caller may at once set the
//! file's mode, or rename it, on another connection.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

/// An upload that takes longer to open its file is waiting for another writer, or for a server.
const OPENING_WAIT: Duration = Duration::from_secs(1);
/// For a head that was sent first, and is read second. It may also have gone to another gateway.
const HEAD_WAIT: Duration = Duration::from_millis(100);
const HEAD_POLL: Duration = Duration::from_millis(1);
const MAX_EXPECTED: usize = 1024;

pub(crate) struct Openings {
    /// When a first step was answered, for each path whose second step has not come.
    expected: Cache<String, Instant>,
    /// The latest upload to each path.
    begun: Begun,
}

type Begun = Arc<Mutex<HashMap<String, CancellationToken>>>;

/// Dropped once the file is open, or will not be.
pub(crate) struct Opening {
    begun: Begun,
    path: String,
    over: CancellationToken,
}

impl Openings {
    pub fn new() -> Self {
        Self {
            expected: Cache::new(MAX_EXPECTED),
            begun: Begun::default(),
        }
    }

    pub(crate) fn expect(&self, path: &str) {
        self.expected.insert(path.to_owned(), Instant::now());
    }

    pub(crate) fn begin(&self, path: &str) -> Opening {
        let (path, over) = (path.to_owned(), CancellationToken::new());
        self.begun.lock().insert(path.clone(), over.clone());
        self.expected.remove(&path);
        Opening {
            begun: self.begun.clone(),
            path,
            over,
        }
    }

    pub(crate) async fn await_expected(&self, path: &str) {
        let is_due = |answered: Instant| answered.elapsed() < OPENING_WAIT;
        let deadline = Instant::now() + HEAD_WAIT;
        while self.expected.peek(path).is_some_and(is_due) {
            if Instant::now() >= deadline {
                self.expected.remove(path);
            }
            Box::pin(sleep(HEAD_POLL)).await;
        }
    }

    pub(crate) async fn await_begun(&self, path: &str) {
        let over = self.begun.lock().get(path).cloned();
        if let Some(over) = over {
            drop(Box::pin(timeout(OPENING_WAIT, over.cancelled())).await);
        }
    }
}

impl Drop for Opening {
    fn drop(&mut self) {
        self.over.cancel();
        let mut begun = self.begun.lock();
        let latest = begun.get(&self.path);
        if latest.is_some_and(CancellationToken::is_cancelled) {
            begun.remove(&self.path);
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_call_waits_for_the_latest_upload_to_its_own_path() {
        let openings = Openings::new();
        let is_held = |path| openings.await_begun(path).now_or_never().is_none();
        let (first, second) = (openings.begin("/a"), openings.begin("/a"));
        drop(first);
        assert!(is_held("/a") && !is_held("/b"));
        drop(second);
        assert!(!is_held("/a") && openings.begun.lock().is_empty());
    }

    #[tokio::test]
    async fn a_second_step_is_awaited_until_it_comes_or_is_given_up() {
        let openings = Openings::new();
        let is_held = |path| openings.await_expected(path).now_or_never().is_none();
        for path in ["/comes", "/never"] {
            openings.expect(path);
            assert!(is_held(path));
        }
        drop(openings.begin("/comes"));
        openings.await_expected("/never").await;
        assert!(!is_held("/comes") && !is_held("/never"));
    }
}
