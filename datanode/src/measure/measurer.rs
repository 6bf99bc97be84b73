//! What a datanode finds out about itself: the speed of its disk, and its place in the network.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use reckonfs_common::{
    blockio::BlockIo,
    ids::NodeId,
    placement::load::{Load, Loads, Position},
};

use super::topology::{Neighbour, RoundTrips, SLACK};
use crate::serving::service::Service;

const TICK: Duration = Duration::from_millis(500);
/// The pause between searches doubles up to this while nothing changes.
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
/// Timed beside the branches, to notice neighbours that the tree hides in a wrong rack.
pub const SAMPLED_NEIGHBOURS: usize = 3;
/// In a cluster up to this size, one more node may change what counts as close.
const SMALL_CLUSTER: usize = 32;
/// A node that seems far is timed this often, since a busy machine also makes it seem so.
const TIMINGS_IF_FAR: usize = 8;
const TIMING_GAP: Duration = Duration::from_millis(10);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
const DISK_PROBE_GAP: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Default)]
struct Found {
    position: Option<Position>,
    nearest: Option<Duration>,
}

pub struct Measurer {
    service: Arc<Service>,
    labelled: bool,
    found: Mutex<Found>,
}

impl Measurer {
    pub fn new(service: Arc<Service>, rack: Option<&str>) -> Self {
        let found = Found {
            position: rack.map(Position::of_rack),
            nearest: None,
        };
        Self {
            service,
            labelled: rack.is_some(),
            found: Mutex::new(found),
        }
    }

    pub fn load(&self) -> Load {
        let (usage, found) = (self.service.store.usage(), *self.found.lock());
        let micros = |time: Duration| time.as_micros().try_into().unwrap_or(u32::MAX);
        Load {
            free_bytes: usage.free_bytes,
            capacity_bytes: usage.capacity_bytes,
            position: found.position,
            nearest_micros: found.nearest.map_or(0, micros),
            ..self.service.meter.load()
        }
    }

    pub async fn run(self: Arc<Self>) {
        tokio::join!(self.follow_disk(), self.follow_network());
    }

    /// A disk that looks slow gets no traffic, so nothing else would show that it has recovered.
    async fn follow_disk(&self) {
        let Service {
            meter, store, io, ..
        } = &*self.service;
        loop {
            let looks_slow = || meter.load().lags_behind(&io.map_cache().loads());
            if !meter.is_fresh()
                && (meter.load().write_micros_per_mib == 0 || looks_slow())
                && let Err(error) = store.probe().await
            {
                tracing::debug!(%error, "cannot time the disk");
            }
            tokio::time::sleep(DISK_PROBE_GAP).await;
        }
    }

    async fn follow_network(&self) {
        if self.labelled {
            return;
        }
        let (mut pause, mut due, mut outline) = (TICK, Instant::now(), None);
        let mut prober = PeerTimer {
            io: self.service.io.clone(),
            times: HashMap::new(),
            earlier: HashMap::new(),
        };
        loop {
            // Out of step, so that two nodes do not keep swapping places.
            tokio::time::sleep(TICK.mul_f64(0.5 + rand::random::<f64>())).await;
            let others = self.others(&self.service.io.map_cache().loads());
            let racks: BTreeSet<Position> = others.iter().map(|other| other.position).collect();
            let seen = Some((racks, others.len().min(SMALL_CLUSTER)));
            if outline != seen {
                (pause, outline) = (TICK, seen);
            } else if Instant::now() < due {
                continue;
            }
            let moved = self.search(&mut prober, others).await;
            pause = if moved {
                TICK
            } else {
                LONGEST_PAUSE.min(pause * 2)
            };
            due = Instant::now() + pause;
        }
    }

    fn others(&self, loads: &Loads) -> Vec<Neighbour> {
        let member = |(node, load): (NodeId, &Load)| {
            let nearest = (load.nearest_micros > 0)
                .then(|| Duration::from_micros(load.nearest_micros.into()));
            Some(Neighbour {
                node,
                position: load.position?,
                nearest,
            })
        };
        loads
            .iter()
            .filter(|(node, _)| *node != self.service.node)
            .filter_map(member)
            .collect()
    }

    /// Returns whether the node has moved.
    async fn search(&self, prober: &mut PeerTimer, others: Vec<Neighbour>) -> bool {
        let current = self.found.lock().position;
        let mut sampled: Vec<NodeId> = others
            .sample(&mut rand::rng(), SAMPLED_NEIGHBOURS)
            .map(|other| other.node)
            .collect();
        sampled.extend(prober.start_over());
        let (node, label) = (self.service.node, rand::random());

        let position =
            Some(super::topology::find_place(prober, node, current, others, &sampled, label).await);
        *self.found.lock() = Found {
            position,
            nearest: prober.nearest().map(|(time, _)| time),
        };
        position != current
    }
}

/// Times each node once in a search, and takes the better of that and the search before.
struct PeerTimer {
    io: BlockIo,
    times: HashMap<NodeId, Duration>,
    earlier: HashMap<NodeId, Duration>,
}

impl PeerTimer {
    /// Begins a search, and names the nearest node of the last.
    fn start_over(&mut self) -> Option<NodeId> {
        let nearest = self.nearest();
        self.earlier = std::mem::take(&mut self.times);
        nearest.map(|(_, node)| node)
    }

    async fn measure(&self, node: NodeId) -> Option<Duration> {
        let mut best = Duration::MAX;
        for _ in 0..TIMINGS_IF_FAR {
            let timed = tokio::time::timeout(PROBE_TIMEOUT, self.io.round_trip(node)).await;
            best = best.min(timed.ok()?.ok()?);
            if best <= SLACK {
                break;
            }
            tokio::time::sleep(TIMING_GAP).await;
        }
        Some(best)
    }
}

impl RoundTrips for PeerTimer {
    async fn round_trip(&mut self, node: NodeId) -> Option<Duration> {
        let time = match self.times.get(&node) {
            Some(time) => *time,
            None => self.measure(node).await?,
        };
        self.times.insert(node, time);
        Some(time.min(self.earlier.get(&node).copied().unwrap_or(time)))
    }

    fn nearest(&self) -> Option<(Duration, NodeId)> {
        self.times.iter().map(|(node, time)| (*time, *node)).min()
    }
}
