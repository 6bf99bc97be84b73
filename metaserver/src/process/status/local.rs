//! This server's own figures, for `status` and for Prometheus.

use std::{collections::BTreeMap, sync::LazyLock, time::Duration};

use futures::future::join_all;
use reckonfs_common::{
    host::{
        grid::wake_every,
        telemetry::{Gauge, gauge},
        wall_clock,
    },
    ids::BucketId,
    protocol::control::{LedGroup, ServerReport},
};
use tokio::time::Instant;

use crate::{any_group::AnyGroup, process::Member};

const INTERVAL: Duration = Duration::from_secs(2);
/// A datanode that finds another cluster here exits, so its one call must be remembered.
const MISTAKE_MEMORY: Duration = Duration::from_secs(600);

struct Gauges {
    held: Gauge,
    led: Gauge,
    leaderless: Gauge,
    silent: Gauge,
    moves: Gauge,
    version: Gauge,
    condemned: Gauge,
}

static GAUGES: LazyLock<Gauges> = LazyLock::new(|| Gauges {
    held: gauge(
        "groups_held",
        "Raft groups of which this metaserver has a replica",
    ),
    led: gauge(
        "groups_led",
        "Raft groups of which this metaserver is primary",
    ),
    leaderless: gauge(
        "groups_without_primary",
        "Held Raft groups whose primary is unknown here",
    ),
    silent: gauge(
        "metaservers_silent",
        "Members that the control group has not heard lately",
    ),
    moves: gauge(
        "vnode_moves",
        "Virtual nodes on their way to another bucket",
    ),
    version: gauge(
        "cluster_map_version",
        "The version of this metaserver's cluster map",
    ),
    condemned: gauge(
        "reclaimable_bytes",
        "Deleted bytes whose blocks are still kept, in the buckets that this metaserver leads",
    ),
});

pub async fn run(member: &Member) {
    let mut counted: BTreeMap<BucketId, u64> = BTreeMap::new();
    loop {
        let since = Instant::now();
        wake_every(INTERVAL).await;
        let reports = member.namespace.reports(false);
        let counts: BTreeMap<_, _> = reports.iter().map(|it| (it.bucket, it.requests)).collect();
        let increase = |(id, now): (_, &u64)| Some(now.saturating_sub(*counted.get(id)?));
        let requests: u64 = counts.iter().filter_map(increase).sum();
        *member.requests_per_second.lock() = requests as f64 / since.elapsed().as_secs_f64();
        counted = counts;
        let condemned: u64 = reports.iter().map(|it| it.condemned_bytes).sum();
        GAUGES.condemned.set(condemned.cast_signed());
        member.backups.set_gauges();
        set_gauges(member);
    }
}

pub async fn report(member: &Member, with_vnodes: bool) -> ServerReport {
    let confirm = |group: AnyGroup| async move {
        Some(LedGroup {
            bucket: group.id(),
            term: group.confirm_primary().await.ok()?,
            voters: group.members().voters.into_iter().collect(),
        })
    };
    let led = join_all(member.led().into_iter().map(confirm)).await;
    let led: Vec<LedGroup> = led.into_iter().flatten().collect();
    let leads = |bucket| led.iter().any(|group| group.bucket == bucket);
    let mut buckets = member.namespace.reports(with_vnodes);
    buckets.retain(|report| leads(report.bucket));
    let mut control = leads(BucketId::CONTROL)
        .then(|| member.metaserver_tracker.report())
        .flatten();
    if let Some(control) = &mut control {
        control.problems.extend(member.shortage.problem());
        control.problems.extend(member.reconciler.problem());
    }
    let (mut disk_problems, groups) = (member.host.problems(), member.groups());
    disk_problems.extend(member.backups.problem());
    ServerReport {
        buckets,
        requests_per_second: *member.requests_per_second.lock(),
        writable: member.map_cache.datanode_map().writable(),
        control,
        clock: Some(wall_clock::now()),
        led,
        build: member.profile().build.clone(),
        disk_problems,
        backups: member.backups.shelf.list(),
        lineage: member.lineage,
        logs: groups.iter().map(|it| (it.id(), it.extent())).collect(),
        sightings: (member.discovery.sightings).unexpected(&member.map_cache.cluster_map()),
        mistaken_for: (member.discovery.identity().mistaken_for())
            .and_then(|(cluster, ago)| (ago < MISTAKE_MEMORY).then_some(cluster)),
    }
}

fn set_gauges(member: &Member) {
    let (map, groups) = (member.map_cache.cluster_map(), member.groups());
    let leaderless = groups
        .iter()
        .filter(|it| it.leadership().borrow().primary.is_none());
    let ready = member.ready.borrow().len();
    GAUGES.held.set(groups.len() as i64);
    GAUGES.led.set(member.led().len() as i64);
    GAUGES.leaderless.set(leaderless.count() as i64);
    GAUGES
        .silent
        .set(map.metaservers.len().saturating_sub(ready) as i64);
    GAUGES.moves.set(map.ring.moves.len() as i64);
    GAUGES.version.set(map.version as i64);
}
