//! This server's own figures, for `status` and for Prometheus.

use std::{collections::BTreeMap, sync::LazyLock, time::Duration};

use futures::future::join_all;
use parking_lot::Mutex;
use reckonfs_common::{
    ids::BucketId,
    telemetry::{Gauge, gauge},
    wall_clock,
    wire::control::{LedGroup, ServerReport},
};
use tokio::time::{Instant, sleep};

use super::{Member, Replica};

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
});

#[derive(Default)]
pub struct Figures {
    requests_per_second: Mutex<f64>,
}

impl Figures {
    pub async fn run(&self, member: &Member) {
        let mut counted: BTreeMap<BucketId, u64> = BTreeMap::new();
        loop {
            let since = Instant::now();
            sleep(INTERVAL).await;
            let reports = member.namespace.reports(false);
            let counts: BTreeMap<_, _> =
                reports.iter().map(|it| (it.bucket, it.requests)).collect();
            let increase = |(id, now): (_, &u64)| Some(now.saturating_sub(*counted.get(id)?));
            let requests: u64 = counts.iter().filter_map(increase).sum();
            *self.requests_per_second.lock() = requests as f64 / since.elapsed().as_secs_f64();
            counted = counts;
            set_gauges(member);
        }
    }

    pub async fn report(&self, member: &Member, with_vnodes: bool) -> ServerReport {
        let confirm = |replica: Replica| async move {
            Some(LedGroup {
                bucket: replica.id(),
                term: replica.confirm_primary().await.ok()?,
                voters: replica.members().voters.into_iter().collect(),
            })
        };
        let led = join_all(member.led().into_iter().map(confirm)).await;
        let led: Vec<LedGroup> = led.into_iter().flatten().collect();
        let leads = |bucket| led.iter().any(|group| group.bucket == bucket);
        let mut buckets = member.namespace.reports(with_vnodes);
        buckets.retain(|report| leads(report.bucket));
        ServerReport {
            buckets,
            requests_per_second: *self.requests_per_second.lock(),
            writable: member.directory.datanode_map().writable(),
            control: leads(BucketId::CONTROL)
                .then(|| member.overseer.report())
                .flatten(),
            clock: Some(wall_clock::now()),
            led,
            build: member.profile().build.clone(),
            disk_problems: member.host.problems(),
            sightings: (member.greeter.sightings).unexpected(&member.directory.cluster_map()),
            mistaken_for: (member.greeter.identity().mistaken_for())
                .and_then(|(cluster, ago)| (ago < MISTAKE_MEMORY).then_some(cluster)),
        }
    }
}

fn set_gauges(member: &Member) {
    let (map, replicas) = (member.directory.cluster_map(), member.replicas());
    let leaderless = replicas
        .iter()
        .filter(|it| it.leadership().borrow().primary.is_none());
    let ready = member.ready.borrow().len();
    GAUGES.held.set(replicas.len() as i64);
    GAUGES.led.set(member.led().len() as i64);
    GAUGES.leaderless.set(leaderless.count() as i64);
    GAUGES
        .silent
        .set(map.metaservers.len().saturating_sub(ready) as i64);
    GAUGES.moves.set(map.ring.moves.len() as i64);
    GAUGES.version.set(map.version as i64);
}
