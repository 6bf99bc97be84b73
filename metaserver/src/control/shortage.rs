//! Cuts delayed reclaim short when the datanodes run out of room, from the oldest deletes on.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use parking_lot::Mutex;
use reckonfs_common::{
    Result,
    host::grid::wake_every,
    host::telemetry::{self, Counter},
    placement::load::{Load, Loads},
    protocol::{
        problem::{Problem, Severity},
        routing::MapCache,
    },
    ring::settings::Settings,
    units::format_size,
};
use reckonfs_toolkit::admin;
use tokio::time::Instant;

use super::{
    ControlGroup,
    datanodes::{ControlHandle, DatanodeTracker},
};

const TICK: Duration = Duration::from_secs(1);
/// Two audits, by which the datanodes have erased what was freed.
const ERASING_TIME: Duration = Duration::from_secs(60);
/// Between looks at the buckets, while they have nothing to give.
const EMPTY_HANDED_PAUSE: Duration = Duration::from_secs(3);
const NOTICE_LASTS: Duration = Duration::from_secs(24 * 3600);

static EARLY_BYTES: LazyLock<Counter> = LazyLock::new(|| {
    let help = "Deleted bytes that were reclaimed early, since the datanodes ran short of room";
    telemetry::counter("reclaimed_early_bytes", help)
});

pub struct ShortageWatch {
    control: ControlGroup,
    map_cache: MapCache,
    datanode_tracker: Arc<DatanodeTracker<ControlGroup>>,
    /// When bytes were last reclaimed early, how many lately, and the least age among the last.
    last: Mutex<Option<(Instant, u64, Duration)>>,
}

/// The bytes of files that must go, if a quarter of the datanodes have less than their margin.
fn shortfall(loads: &Loads, settings: &Settings) -> u64 {
    let lacking_share = |load: &Load| {
        let (free, capacity) = (load.free_bytes, load.capacity_bytes);
        let margin = (capacity / 20).max((2 * settings.block_size).min(capacity / 4));
        match free < margin {
            true => (margin + margin / 2 - free) as f64 / capacity as f64,
            false => 0.0,
        }
    };
    let mut shares = Vec::from_iter(loads.iter().map(|(_, load)| lacking_share(load)));
    shares.sort_by(|a, b| b.total_cmp(a));
    let share = shares.get(shares.len().saturating_sub(1) / 4);
    let capacity: f64 = loads.iter().map(|(_, it)| it.capacity_bytes as f64).sum();
    (share.unwrap_or(&0.0) * capacity / f64::from(settings.replicas)).ceil() as u64
}

impl ShortageWatch {
    pub fn new(
        control: ControlGroup,
        map_cache: MapCache,
        datanode_tracker: Arc<DatanodeTracker<ControlGroup>>,
    ) -> Self {
        LazyLock::force(&EARLY_BYTES);
        Self {
            control,
            map_cache,
            datanode_tracker,
            last: Mutex::default(),
        }
    }

    /// Runs for the life of the server, and idles unless it leads.
    pub async fn run(&self) {
        // Until then, or until the shortfall drops below that, what was freed may not show yet.
        let mut awaited = (Instant::now(), 0);
        loop {
            wake_every(TICK).await;
            let (map, loads) = (self.map_cache.cluster_map(), self.datanode_tracker.loads());
            let datanodes = self.map_cache.datanode_map();
            // A new primary has heard only from some.
            let has_heard =
                loads.iter().count() >= datanodes.nodes.values().filter(|it| it.up).count();
            let wanted = shortfall(&loads, &map.settings);
            if wanted == 0 {
                awaited.0 = Instant::now();
            } else if self.control.leading().is_some()
                && has_heard
                && !map.settings.reclaim_after().is_zero()
                && (Instant::now() >= awaited.0 || wanted < awaited.1)
            {
                awaited = match self.free(wanted, map.settings.reclaim_after()).await {
                    Ok(0) | Err(_) => (Instant::now() + EMPTY_HANDED_PAUSE, 0),
                    Ok(bytes) => {
                        let expected = wanted - bytes.min(wanted) / 2;
                        (Instant::now() + ERASING_TIME, expected)
                    }
                };
            }
        }
    }

    /// Returns the bytes that it freed.
    async fn free(&self, wanted: u64, delay: Duration) -> Result<u64> {
        let (mut freed, mut oldest) = (0, admin::reclaim(&self.map_cache, delay).await?.oldest);
        while let Some(age) = oldest.filter(|_| freed < wanted).map(|age| age - age / 8) {
            let reclaimed = admin::reclaim(&self.map_cache, age).await?;
            (freed, oldest) = (freed + reclaimed.bytes, reclaimed.oldest);
            self.note(reclaimed.bytes, age);
        }
        Ok(freed)
    }

    fn note(&self, bytes: u64, age: Duration) {
        let mut last = self.last.lock();
        let earlier = last.filter(|(at, ..)| at.elapsed() < NOTICE_LASTS);
        let total = bytes + earlier.map_or(0, |(_, bytes, _)| bytes);
        *last = Some((Instant::now(), total, age));
        EARLY_BYTES.inc_by(bytes);
        tracing::warn!(
            bytes,
            ?age,
            "the datanodes are short of room, so deleted bytes were reclaimed early"
        );
    }

    pub fn problem(&self) -> Option<Problem> {
        let last = self
            .last
            .lock()
            .filter(|(at, ..)| at.elapsed() < NOTICE_LASTS);
        let (at, bytes, age) = last?;
        let what = format!(
            "the datanodes ran short of room, so {} of deleted files was reclaimed early, and \
             backups from over {} min ago may lack bytes",
            format_size(bytes),
            (at.elapsed() + age).as_secs() / 60
        );
        let remedy = "add datanodes, or shorten --reclaim-after";
        Some(Problem::new(Severity::Notice, what, remedy))
    }
}

#[cfg(test)]
mod tests {
    use reckonfs_common::ids::NodeId;

    use super::*;

    #[test]
    fn one_full_datanode_of_many_is_no_shortage() {
        let shortfall_with = |full| {
            let load = |node| Load {
                capacity_bytes: 1 << 40,
                free_bytes: if node < full { 0 } else { 1 << 39 },
                ..Load::default()
            };
            let loads = (0..12).map(|node| (NodeId(node), load(node))).collect();
            shortfall(&loads, &Settings::new("root")) >> 30
        };
        // 7.5% of 12 TiB, at three replicas.
        assert_eq!([0, 2, 3, 12].map(shortfall_with), [0, 0, 307, 307]);
    }
}
