//! What a host that met damage passes on to the next one in its folder.

use std::{
    collections::BTreeMap,
    mem,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use reckonfs_common::{Error, ids::BucketId};

use crate::log::GroupRecord;

/// Damage that comes back more often than this is beyond mending.
const MAX_INCIDENTS: usize = 5;
const WINDOW: Duration = Duration::from_secs(600);

/// Lives as long as the process, and is given to each host that it opens in one folder.
#[derive(Clone, Default)]
pub struct Incidents(Arc<Mutex<RecentIncidents>>);

#[derive(Default)]
struct RecentIncidents {
    times: Vec<Instant>,
    latest: Incident,
}

#[derive(Default)]
pub struct Incident {
    /// Set once the host has stopped.
    pub is_over: bool,
    pub remains: Option<Remains>,
    pub diverged: BTreeMap<BucketId, Divergence>,
    /// What a peer said, and the age at which it had seen the log.
    pub rollback: Option<(Error, u64)>,
}

/// Stands in for the log, should that have to be set aside.
pub struct Remains {
    /// With each group's last vote, and its last entry as the floor.
    pub records: Vec<GroupRecord>,
    /// The tables hold all that the groups with no other voter have acknowledged.
    pub are_saved: bool,
}

/// A replica has applied entries that its primary does not have.
pub struct Divergence {
    pub why: Error,
    pub table: Option<PathBuf>,
}

impl Incidents {
    /// Whether the last host stopped for damage, and another should be opened to mend it.
    pub fn call_for_mending(&self) -> bool {
        let history = self.0.lock();
        history.latest.is_over && history.times.len() <= MAX_INCIDENTS
    }

    pub(crate) fn latest(&self) -> MappedMutexGuard<'_, Incident> {
        MutexGuard::map(self.0.lock(), |history| &mut history.latest)
    }

    pub(crate) fn close(&self, remains: Option<Remains>) {
        let mut history = self.0.lock();
        history.times.retain(|time| time.elapsed() < WINDOW);
        history.times.push(Instant::now());
        (history.latest.is_over, history.latest.remains) = (true, remains);
    }

    pub(crate) fn take(&self) -> Incident {
        mem::take(&mut self.latest())
    }
}
