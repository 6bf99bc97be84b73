//! Scheduled backups. The control group's primary takes them, and its other members copy them.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result,
    host::{
        grid::wake_every,
        telemetry::{Gauge, gauge},
        wall_clock,
    },
    ids::{BucketId, NodeId},
    protocol::{
        backup::{BackupCopies, ScheduledBackup},
        problem::{Problem, Severity},
        routing::MapCache,
    },
    ring::cluster_map::ClusterMap,
};
use reckonfs_replication::Host;
use tokio::time::Instant;

use super::{
    shelf::{Shelf, fetch},
    take::take_into,
};
use crate::{
    control::{ControlGroup, datanodes::ControlHandle},
    peers::reports::ReportCollector,
};

const TICK: Duration = Duration::from_secs(1);
const LONGEST_GAP: Duration = Duration::from_secs(10);
/// A cluster that has no backup waits no longer for its first.
const FIRST_AFTER: Duration = Duration::from_secs(600);
const RETRY_AFTER: Duration = Duration::from_secs(60);

struct Gauges {
    age: Gauge,
    interval: Gauge,
}

static GAUGES: LazyLock<Gauges> = LazyLock::new(|| Gauges {
    age: gauge(
        "backup_age_seconds",
        "Age of the newest scheduled backup on this metaserver, if it is to keep them",
    ),
    interval: gauge(
        "backup_interval_seconds",
        "The setting --backup-every, if this metaserver is to keep the backups",
    ),
});

pub struct BackupSchedule {
    node: NodeId,
    control: ControlGroup,
    map_cache: MapCache,
    collector: ReportCollector,
    host: Host,
    pub shelf: Arc<Shelf>,
    /// Since when this server has been meant to keep backups.
    keeping_since: Mutex<Option<Instant>>,
    failure: Mutex<Option<Error>>,
}

/// `None` if it is from the future, which says nothing of its age.
fn age_of(backup: ScheduledBackup) -> Option<Duration> {
    let seconds = (wall_clock::now() / 1000).checked_sub(backup.taken)?;
    Some(Duration::from_secs(seconds))
}

fn keepers(map: &ClusterMap) -> &[NodeId] {
    (map.buckets.get(&BucketId::CONTROL)).map_or(&[], |plan| &plan.members)
}

impl BackupSchedule {
    pub fn new(
        node: NodeId,
        control: ControlGroup,
        map_cache: MapCache,
        collector: ReportCollector,
        host: Host,
        shelf: Arc<Shelf>,
    ) -> Self {
        Self {
            node,
            control,
            map_cache,
            collector,
            host,
            shelf,
            keeping_since: Mutex::default(),
            failure: Mutex::default(),
        }
    }

    pub async fn run(&self) {
        let (mut looked, mut not_before) = (None::<Instant>, Instant::now());
        let mut last_every = Duration::ZERO;
        loop {
            let map = self.map_cache.cluster_map();
            let every = map.settings.backup_every();
            if std::mem::replace(&mut last_every, every) != every {
                (looked, not_before) = (None, Instant::now());
            }
            let is_keeper = !every.is_zero() && keepers(&map).contains(&self.node);
            let since = *self.keeping_since.lock();
            *self.keeping_since.lock() = is_keeper.then(|| since.unwrap_or_else(Instant::now));
            let gap = Some(every / 4).filter(|it| !it.is_zero() && *it < LONGEST_GAP);
            if looked.is_none_or(|at| at.elapsed() >= gap.unwrap_or(LONGEST_GAP)) {
                looked = Some(Instant::now());
                let outcome = self.look(&map, is_keeper, &mut not_before).await;
                if let Err(error) = &outcome {
                    tracing::debug!(%error, "the scheduled backups are held up");
                    *self.failure.lock() = outcome.err();
                }
            }
            wake_every(TICK).await;
        }
    }

    async fn look(&self, map: &ClusterMap, is_keeper: bool, next: &mut Instant) -> Result<()> {
        self.shelf.scan().await?;
        let (every, own) = (map.settings.backup_every(), self.shelf.list());
        if every.is_zero() || map.restoring || !is_keeper && own.is_empty() {
            return self.prune(map, 0).await;
        }
        let reports = self.collector.reports_of(map, keepers(map), false).await;
        let lists = reports.iter();
        let lists = lists.filter_map(|(&node, it)| Some((node, &it.as_ref().ok()?.backups)));
        let known = BackupCopies::gather(lists);
        let newest = known.first().map(|it| it.backup).max(own.last().copied());
        self.prune(map, newest.map_or(0, |it| it.number)).await?;

        let waited = self.keeping_since.lock().map(|since| since.elapsed());
        let is_due = match newest.and_then(age_of) {
            Some(age) => age >= every || waited >= Some(every) && next.elapsed() >= every,
            None => waited >= Some(every.min(FIRST_AFTER)),
        };
        if is_due && self.control.leading().is_some() && Instant::now() >= *next {
            let began = Instant::now();
            *next = began + every.min(RETRY_AFTER);
            self.take(newest.map_or(1, |it| it.number + 1)).await?;
            // So a clock that jumps to and fro cannot push the old backups out.
            *next = began + every;
        } else if let Some(copies) = known.first().filter(|_| is_keeper)
            && !own.contains(&copies.backup)
        {
            self.copy(copies).await?;
        } else {
            return Ok(());
        }
        *self.failure.lock() = None;
        self.shelf.scan().await?;
        self.prune(map, self.shelf.list().last().map_or(0, |it| it.number))
            .await
    }

    async fn take(&self, number: u64) -> Result<()> {
        let taken = wall_clock::now() / 1000;
        let mut draft = self.shelf.draft(self.host.spare_bytes() / 2)?;
        let bytes = take_into(&self.map_cache, &mut draft).await?.bytes;
        let backup = ScheduledBackup {
            number,
            taken,
            bytes,
        };
        draft.publish(&self.shelf.path(backup)).await?;
        tracing::info!(number, bytes, "took a scheduled backup");
        Ok(())
    }

    async fn copy(&self, copies: &BackupCopies) -> Result<()> {
        if copies.backup.bytes > self.host.spare_bytes() / 2 {
            return Err(ErrorKind::StorageFull.because("its disk cannot spare the room"));
        }
        self.shelf.make_folder()?;
        fetch(&self.map_cache, copies, &self.shelf.path(copies.backup)).await
    }

    /// Backups never take more room than they leave free, but for the newest.
    async fn prune(&self, map: &ClusterMap, newest: u64) -> Result<()> {
        let kept = u64::from(map.settings.backups_kept());
        let is_keeper = keepers(map).contains(&self.node);
        let own = self.shelf.list();
        for (index, oldest) in own.iter().enumerate() {
            let bytes: u64 = own[index..].iter().map(|it| it.bytes).sum();
            let is_stale = oldest.number + kept <= newest;
            let must_go = match index + 1 == own.len() {
                true => is_stale && !is_keeper,
                false => is_stale || bytes > self.host.spare_bytes(),
            };
            if !must_go {
                break;
            }
            self.shelf.remove(*oldest).await?;
        }
        Ok(())
    }

    /// How long this server has been without a new backup, if it is to keep them.
    fn staleness(&self) -> Option<Duration> {
        let waited = self.keeping_since.lock().as_ref()?.elapsed();
        let newest = self.shelf.list().last().copied();
        Some(newest.and_then(age_of).unwrap_or(waited))
    }

    pub fn set_gauges(&self) {
        let every = self.map_cache.cluster_map().settings.backup_every();
        let (age, every) = self.staleness().map(|age| (age, every)).unwrap_or_default();
        GAUGES.age.set(age.as_secs().cast_signed());
        GAUGES.interval.set(every.as_secs().cast_signed());
    }

    /// Worded to follow the server's name.
    pub fn problem(&self) -> Option<Problem> {
        let every = self.map_cache.cluster_map().settings.backup_every();
        let is_late = self.staleness()? > 2 * every + RETRY_AFTER;
        let what = match &*self.failure.lock() {
            Some(error) => format!("its last scheduled backup failed ({error})"),
            None if is_late => "its scheduled backups are overdue".to_owned(),
            None => return None,
        };
        let remedy = "it tries again once the cluster is healthy, and its disk has room";
        Some(Problem::new(Severity::Notice, what, remedy))
    }
}
