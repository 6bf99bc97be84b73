//! Measures the load on each virtual node, and starts the swaps that even it out.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use reckonfs_common::{
    host::grid::wake_every,
    ids::{BucketId, NodeId},
    protocol::{
        refusal::{Refusal, Routed},
        report::VnodeReport,
        routing::MapCache,
    },
    ring::{
        VNODES, VNode,
        cluster_map::ClusterMap,
        plan::{
            shares,
            skew::{self, SkewGoal, Weight},
        },
    },
};
use tokio::time::{Instant, sleep};
use tracing::{debug, info};

use super::{ControlGroup, datanodes::ControlHandle};
use crate::peers::reports::ReportCollector;

/// How long requests are counted for a rebalance on command.
const COMMAND_WINDOW: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_secs(1);
/// A virtual node that has been swapped rests for this many times `rebalance_after`.
const REST_PERIODS: u32 = 10;

type Moves = Vec<(VNode, BucketId)>;

pub struct Rebalancer {
    control: ControlGroup,
    map_cache: MapCache,
    collector: ReportCollector,
}

/// Each virtual node's figures, and who counted them.
struct Sample {
    at: Instant,
    version: u64,
    vnodes: BTreeMap<VNode, (NodeId, VnodeReport)>,
}

impl Sample {
    /// `None` if the map changed in between, so that the figures describe no one layout.
    fn weights_since(&self, earlier: &Sample) -> Option<BTreeMap<VNode, Weight>> {
        let seconds = (self.at - earlier.at).as_secs_f64();
        let weigh = |(vnode, (node, now)): (&VNode, &(NodeId, VnodeReport))| {
            let before = earlier
                .vnodes
                .get(vnode)
                .filter(|(counter, _)| counter == node);
            let requests = before.map_or(0, |(_, it)| now.requests.saturating_sub(it.requests));
            (*vnode, [now.records as f64, requests as f64 / seconds])
        };
        (self.version == earlier.version).then(|| self.vnodes.iter().map(weigh).collect())
    }
}

/// The automatic rebalancer's memory.
#[derive(Default)]
struct Vigil {
    last: Option<Sample>,
    was_skewed: bool,
    swapped: BTreeMap<VNode, Instant>,
}

impl Rebalancer {
    pub fn new(control: ControlGroup, map_cache: MapCache, collector: ReportCollector) -> Self {
        Self {
            control,
            map_cache,
            collector,
        }
    }

    /// Returns the number of moves started.
    pub async fn on_command(&self) -> Routed<u64> {
        let first = self.sample().await?;
        sleep(COMMAND_WINDOW).await;
        let weights = self
            .sample()
            .await?
            .weights_since(&first)
            .ok_or_else(moving)?;
        let map = self.map_cache.cluster_map();
        let moves = skew::plan(&map, &weights, &BTreeSet::new(), SkewGoal::ON_COMMAND);
        self.start(first.version, &moves).await?;
        Ok(moves.len() as u64)
    }

    /// Looks at each half of `rebalance_after`, and acts if two halves in a row are skewed.
    pub async fn run(&self) {
        let mut vigil = Vigil::default();
        let mut looked = Instant::now();
        loop {
            wake_every(TICK).await;
            let map = self.map_cache.cluster_map();
            let period = map.settings.rebalance_after;
            if period.is_zero() || map.metaservers.len() < 2 || self.control.leading().is_none() {
                vigil = Vigil::default();
            } else if looked.elapsed() >= period / 2 {
                looked = Instant::now();
                if let Err(refusal) = self.look(&map, &mut vigil).await {
                    debug!(?refusal, "did not weigh the metaservers' loads");
                }
            }
        }
    }

    async fn look(&self, map: &ClusterMap, vigil: &mut Vigil) -> Routed<()> {
        let earlier = vigil.last.take();
        let was_skewed = std::mem::take(&mut vigil.was_skewed);
        let sample = vigil.last.insert(self.sample().await?);
        let Some(weights) = earlier.and_then(|earlier| sample.weights_since(&earlier)) else {
            return Ok(());
        };
        let rest = map.settings.rebalance_after * REST_PERIODS;
        vigil.swapped.retain(|_, at| at.elapsed() < rest);
        let resting = vigil.swapped.keys().copied().collect();
        let moves = skew::plan(map, &weights, &resting, SkewGoal::AUTOMATIC);
        if !was_skewed {
            vigil.was_skewed = !moves.is_empty();
            return Ok(());
        }
        self.start(map.version, &moves).await?;
        vigil
            .swapped
            .extend(moves.iter().map(|(vnode, _)| (*vnode, Instant::now())));
        Ok(())
    }

    async fn sample(&self) -> Routed<Sample> {
        self.control.confirm().await?;
        let map = self.map_cache.cluster_map();
        if !shares::are_even(&map) {
            return Err(moving());
        }
        let mut vnodes = BTreeMap::new();
        for (node, report) in self.collector.reports(&map, true).await {
            let buckets = report.into_iter().flat_map(|report| report.buckets);
            let figures = buckets.flat_map(|bucket| bucket.vnodes);
            vnodes.extend(figures.map(|figures| (figures.vnode, (node, figures))));
        }
        if vnodes.len() < VNODES {
            return Err(Refusal::Busy("some bucket has no primary".into()));
        }
        Ok(Sample {
            at: Instant::now(),
            version: map.version,
            vnodes,
        })
    }

    /// Starts moves that were planned on this version of the map.
    async fn start(&self, version: u64, moves: &Moves) -> Routed<()> {
        if moves.is_empty() {
            return Ok(());
        }
        let mut current = false;
        let start = self.control.revise(|membership| {
            current = membership.map.version == version + 1;
            membership.start_moves(if current { moves } else { &[] });
            Ok(())
        });
        start.await?;
        if !current {
            return Err(moving());
        }
        info!(
            moves = moves.len(),
            "swapping virtual nodes to even out the load"
        );
        Ok(())
    }
}

fn moving() -> Refusal {
    Refusal::Busy("virtual nodes are still moving".into())
}
