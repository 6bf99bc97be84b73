//! Evens out records and requests by swapping heavy virtual nodes for light ones.
//!
//! A swap leaves every server's number of virtual nodes as it was, so this never undoes the work
//! of [`super::shares`]. Each swap lowers the sum of the squared loads, so swaps cannot cycle.

use std::collections::{BTreeMap, BTreeSet};

use reckonfs_base::ids::{BucketId, NodeId};

use crate::{VNode, cluster_map::ClusterMap};

/// Records, and requests a second.
pub type Weight = [f64; 2];

/// Swaps in one plan, at most.
const MAX_SWAPS: usize = 128;
/// A swap must narrow the gap between two servers by this much of what it moves, twice over.
/// Otherwise noise would send one very hot virtual node from server to server.
const MARGIN: f64 = 0.2;

#[derive(Clone, Copy)]
pub struct SkewGoal {
    /// The ratio of the busiest server to the mean at which swapping starts, and where it stops.
    start: f64,
    stop: f64,
    /// A load whose mean is below this is too small to matter.
    floor: Weight,
}

impl SkewGoal {
    pub const AUTOMATIC: Self = Self {
        start: 1.25,
        stop: 1.05,
        floor: [1000.0, 100.0],
    };
    pub const ON_COMMAND: Self = Self {
        start: 1.05,
        stop: 1.02,
        floor: [20.0, 20.0],
    };
}

struct WeighedVnode {
    vnode: VNode,
    bucket: BucketId,
    weight: Weight,
}

/// Weights are in units of the mean server's load.
#[derive(Default)]
struct WeighedServer {
    load: Weight,
    movable: Vec<WeighedVnode>,
}

impl WeighedServer {
    fn peak(&self) -> f64 {
        self.load[0].max(self.load[1])
    }

    fn lightest(&self) -> Option<usize> {
        let total = |at: &usize| self.movable[*at].weight.iter().sum::<f64>();
        (0..self.movable.len())
            .rev()
            .min_by(|a, b| total(a).total_cmp(&total(b)))
    }
}

fn combine(a: Weight, b: Weight, by: impl Fn(f64, f64) -> f64) -> Weight {
    [by(a[0], b[0]), by(a[1], b[1])]
}

fn dot(a: Weight, b: Weight) -> f64 {
    a[0] * b[0] + a[1] * b[1]
}

/// The moves that reach `goal`, or come nearest. The `resting` virtual nodes stay where they are.
pub fn plan(
    map: &ClusterMap,
    weights: &BTreeMap<VNode, Weight>,
    resting: &BTreeSet<VNode>,
    goal: SkewGoal,
) -> Vec<(VNode, BucketId)> {
    let mut servers = weigh(map, weights, resting, goal.floor);
    let mut moves = Vec::new();
    if servers.iter().all(|server| server.peak() <= goal.start) {
        return moves;
    }
    for _ in 0..MAX_SWAPS {
        servers.sort_by(|a, b| b.peak().total_cmp(&a.peak()));
        let mut overloaded = (0..servers.len()).filter(|&at| servers[at].peak() > goal.stop);
        let Some((from, heavy, to, light)) = overloaded.find_map(|from| best_swap(&servers, from))
        else {
            break;
        };
        let heavy = servers[from].movable.remove(heavy);
        let light = servers[to].movable.remove(light);
        let shifted = combine(heavy.weight, light.weight, |a, b| a - b);
        servers[from].load = combine(servers[from].load, shifted, |a, b| a - b);
        servers[to].load = combine(servers[to].load, shifted, |a, b| a + b);
        moves.extend([(heavy.vnode, light.bucket), (light.vnode, heavy.bucket)]);
    }
    moves
}

fn weigh(
    map: &ClusterMap,
    weights: &BTreeMap<VNode, Weight>,
    resting: &BTreeSet<VNode>,
    floor: Weight,
) -> Vec<WeighedServer> {
    let homes: BTreeSet<NodeId> = map.buckets.values().filter_map(|it| it.home).collect();
    let total = weights
        .values()
        .fold([0.0; 2], |sum, it| combine(sum, *it, |a, b| a + b));
    let scale = combine(total, floor, |total, floor| {
        let mean = total / homes.len().max(1) as f64;
        if mean < floor { 0.0 } else { mean.recip() }
    });
    let mut servers: BTreeMap<NodeId, WeighedServer> = BTreeMap::new();
    for (vnode, &bucket) in VNode::all().zip(&map.ring.owners) {
        let Some(home) = map.buckets.get(&bucket).and_then(|it| it.home) else {
            continue;
        };
        let weight = weights.get(&vnode).copied().unwrap_or_default();
        let weight = combine(weight, scale, |a, b| a * b);
        let server = servers.entry(home).or_default();
        server.load = combine(server.load, weight, |a, b| a + b);
        if vnode != VNode::ROOT && !resting.contains(&vnode) {
            server.movable.push(WeighedVnode {
                vnode,
                bucket,
                weight,
            });
        }
    }
    servers.into_values().collect()
}

/// The indices of a server and its heavy piece, then of the other server and its light piece.
fn best_swap(servers: &[WeighedServer], from: usize) -> Option<(usize, usize, usize, usize)> {
    let mut best = None;
    let mut best_gain = 0.0;
    for (to, other) in servers.iter().enumerate().filter(|(to, _)| *to != from) {
        let Some(light) = other.lightest() else {
            continue;
        };
        let gap = combine(servers[from].load, other.load, |a, b| a - b);
        for (heavy, piece) in servers[from].movable.iter().enumerate() {
            let shifted = combine(piece.weight, other.movable[light].weight, |a, b| a - b);
            let size = dot(shifted, shifted);
            let gain = dot(shifted, gap) - size;
            if gain > best_gain && gain >= MARGIN * size {
                (best, best_gain) = (Some((from, heavy, to, light)), gain);
            }
        }
    }
    best
}
