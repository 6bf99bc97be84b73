//! The first failure of a host, which stops all its groups, and the tasks that must end with it.

use std::{
    any::Any,
    panic::{AssertUnwindSafe, catch_unwind},
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use reckonfs_common::{Error, ErrorKind, Result};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

#[derive(Clone)]
pub struct HostHealth {
    dir: Arc<PathBuf>,
    failure: Arc<OnceLock<Error>>,
    /// Cancelled by a failure or a shutdown.
    pub stop: CancellationToken,
    pub tasks: TaskTracker,
}

impl HostHealth {
    pub fn new(dir: PathBuf) -> Self {
        Self {
            dir: Arc::new(dir),
            failure: Arc::default(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        }
    }

    /// Stops the host, unless it is stopping already, and words the error for an operator.
    pub fn fail(&self, error: Error) -> Error {
        let dir = self.dir.display();
        let error = match error.kind() {
            ErrorKind::StorageFull => ErrorKind::StorageFull.because(format!(
                "the disk under {dir} is full; nothing is lost, so make room and start the server again"
            )),
            _ if error.to_string().contains(&dir.to_string()) => error,
            _ => error.about(dir),
        };
        if !self.stop.is_cancelled() {
            self.failure.get_or_init(|| error.clone());
            self.stop.cancel();
        }
        error
    }

    /// Stops the host if a read has met damage. The caller should then try another replica.
    pub fn check_read(&self, error: Error) -> Error {
        if error.kind() != ErrorKind::Corrupt {
            return error;
        }
        self.fail(error);
        ErrorKind::Unavailable.because("the metaserver has found damage on its disk")
    }

    pub fn has_met_damage(&self) -> bool {
        (self.failure.get()).is_some_and(|error| error.kind() == ErrorKind::Corrupt)
    }

    pub async fn failed(&self) -> Error {
        self.stop.cancelled().await;
        match self.failure.get() {
            Some(error) => error.clone(),
            None => std::future::pending().await,
        }
    }

    /// Runs disk work off the async workers. It finishes even if the caller is dropped.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let task = self.tasks.spawn_blocking(|| contain_panic(work));
        task.await.map_err(|_| stopped())?
    }

    /// As [`Self::blocking`], for work whose failure leaves the host unable to go on.
    pub async fn vital<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let health = self.clone();
        self.blocking(move || contain_panic(work).map_err(|error| health.fail(error)))
            .await
    }
}

pub fn stopped() -> Error {
    ErrorKind::Unavailable.because("the metaserver is stopping")
}

/// raft-engine panics when an fsync fails, and the server should still stop with one clear line.
pub fn contain_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|panic| Err(ErrorKind::Internal.because(panic_message(&*panic))))
}

fn panic_message(panic: &(dyn Any + Send)) -> &str {
    let owned = panic.downcast_ref::<String>().map(String::as_str);
    owned
        .or_else(|| panic.downcast_ref::<&str>().copied())
        .unwrap_or("a thread panicked")
}
