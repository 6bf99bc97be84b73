//! What a server tells its supervisor and its monitoring.

use std::{sync::Arc, time::Duration};

use reckonfs_base::{ErrorKind, Result};
use tokio::{sync::Mutex, time::Instant};

use crate::{problem::Severity, routing::MapCache};

/// How long a verdict on the cluster is reused. A bad one is soon out of date, as at a start.
const GOOD_FOR: Duration = Duration::from_secs(2);
const BAD_FOR: Duration = Duration::from_millis(100);

pub trait Checks: Send + Sync + 'static {
    /// Whether the server is a member, and in touch with its cluster.
    fn ready(&self) -> Result<()>;

    /// Whether its own part in reads and writes works.
    fn working(&self) -> Result<()> {
        Ok(())
    }

    /// Where to ask after the whole cluster. Datanodes are too many to do so.
    fn map_cache(&self) -> Option<MapCache> {
        None
    }
}

/// Cheap to clone.
#[derive(Clone)]
pub struct Health(Arc<Shared>);

struct Shared {
    checks: Arc<dyn Checks>,
    /// When the verdict runs out. Held while the cluster is asked.
    expires: Mutex<Instant>,
    verdict: parking_lot::Mutex<Result<()>>,
}

impl Health {
    pub fn new(checks: Arc<dyn Checks>) -> Self {
        Self(Arc::new(Shared {
            checks,
            expires: Mutex::new(Instant::now()),
            verdict: parking_lot::Mutex::new(Ok(())),
        }))
    }

    pub fn ready(&self) -> Result<()> {
        self.0.checks.ready()
    }

    /// Passes if the server is ready, and files can be read and written.
    pub async fn check(&self) -> Result<()> {
        self.ready()?;
        self.0.checks.working()?;
        self.ask_cluster().await;
        self.outage()
    }

    /// As [`check`](Self::check), by the last word of the cluster.
    pub fn last_check(&self) -> Result<()> {
        self.ready().and(self.0.checks.working()).and(self.outage())
    }

    /// Why some files could not be read or written, when the cluster was last asked.
    pub fn outage(&self) -> Result<()> {
        self.0.verdict.lock().clone()
    }

    /// Callers at the same time share one question.
    pub async fn ask_cluster(&self) {
        let asked = Instant::now();
        let mut expires = self.0.expires.lock().await;
        let Some(map_cache) = self.0.checks.map_cache().filter(|_| asked >= *expires) else {
            return;
        };
        let verdict = map_cache.status().await.and_then(|status| {
            let mut problems = status.problems.iter();
            let outage = problems.find(|it| it.severity == Severity::Outage);
            outage.map_or(Ok(()), |it| {
                Err(ErrorKind::Unavailable.because(it.to_string()))
            })
        });
        *expires = Instant::now() + if verdict.is_ok() { GOOD_FOR } else { BAD_FOR };
        *self.0.verdict.lock() = verdict;
    }
}
