//! Which datanodes a client would rather use, from their reports and its own experience.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use reckonfs_base::ids::{BlockId, NodeId};
use reckonfs_placement::{
    DatanodeMap, Placement,
    load::{Position, Preference},
};

use super::estimate::{self, Estimate, TIE};
use crate::{BlockIo, packet::PACKET_BYTES, peer::Peer};

const ROUND_TRIP_LIFETIME: Duration = Duration::from_secs(60);

/// Round trips from this client, one for each rack in the network tree that it has dealt with.
#[derive(Default)]
pub struct Distances(Mutex<HashMap<Position, Distance>>);

struct Distance {
    asked: Instant,
    measured: Option<(Duration, NodeId)>,
}

/// A replica, and how long a read from it should take.
pub struct RankedPeer {
    pub peer: Arc<Peer>,
    pub expected: Duration,
}

impl BlockIo {
    /// What this client would like of its next block's datanodes.
    pub fn preference(&self) -> Preference {
        let mut preference = Preference::default();
        if !self.is_adaptive() {
            return preference;
        }
        let distances = self.shared.distances.0.lock();
        let measured = || distances.values().filter_map(|distance| distance.measured);
        if let (Some((nearest, node)), Some((farthest, _))) = (measured().min(), measured().max()) {
            // Favouring one rack fills it faster, which only a real gain is worth.
            preference.near = (farthest > (nearest + TIE) * 2).then_some(node);
        }
        drop(distances);
        let now = Instant::now();
        let mut troubled = self.shared.troubled.lock();
        troubled.retain(|peer| peer.is_troubled(now));
        for (slot, peer) in preference.avoid.iter_mut().zip(troubled.iter().rev()) {
            *slot = Some(peer.node);
        }
        preference
    }

    /// Asks that new blocks keep off `peer`, for as long as it is troubled.
    pub(crate) fn avoid(&self, peer: &Arc<Peer>) {
        let mut troubled = self.shared.troubled.lock();
        troubled.retain(|other| other.node != peer.node);
        troubled.push(peer.clone());
    }

    /// Has the distance to `peer` measured, for the sake of later preferences.
    pub(crate) fn explore(&self, peer: &Arc<Peer>) {
        if self.is_adaptive()
            && let Some(rack) = self
                .map_cache()
                .loads()
                .get(peer.node)
                .and_then(|load| load.position)
        {
            self.distance(peer, rack, Instant::now());
        }
    }

    /// The round trip to the rack of `peer`. If it is unknown or old, this has it measured.
    fn distance(&self, peer: &Arc<Peer>, rack: Position, now: Instant) -> Duration {
        let mut distances = self.shared.distances.0.lock();
        let known = distances.get(&rack);
        let measured = known.and_then(|distance| distance.measured);
        if known.is_none_or(|distance| now > distance.asked + ROUND_TRIP_LIFETIME) {
            distances.insert(
                rack,
                Distance {
                    asked: now,
                    measured,
                },
            );
            let (io, peer) = (self.clone(), peer.clone());
            tokio::spawn(async move {
                let time = peer.round_trip().await;
                if let Some(distance) = io.shared.distances.0.lock().get_mut(&rack) {
                    distance.measured = time.ok().map(|time| (time, peer.node)).or(measured);
                }
            });
        }
        measured.map_or(Duration::ZERO, |(time, _)| time)
    }

    /// The holders of a block that are up, the best for a long read first.
    pub fn ranked_holders(&self, map: &DatanodeMap, block: BlockId) -> Vec<NodeId> {
        let Some(placement) = map.locate_copies(block, self.copies) else {
            return Vec::new();
        };
        let holds = |node: &NodeId| {
            placement.nodes.contains(node) && map.node(*node).is_some_and(|node| node.up)
        };
        let ranked = self.rank(map, &placement, PACKET_BYTES).into_iter();
        ranked
            .map(|ranked| ranked.peer.node)
            .filter(holds)
            .collect()
    }

    /// A block's present and former holders, in the order in which to ask them for `bytes`.
    pub(crate) fn rank(
        &self,
        map: &DatanodeMap,
        placement: &Placement,
        bytes: usize,
    ) -> Vec<RankedPeer> {
        let now = Instant::now();
        let loads = self.is_adaptive().then(|| self.map_cache().loads());
        let estimate = |node: NodeId| {
            let peer = self.peer(node);
            let mut estimate = Estimate {
                doubtful: !map.node(node).is_some_and(|node| node.up),
                former: !placement.nodes.contains(&node),
                ..Estimate::default()
            };
            if let Some(loads) = &loads {
                estimate.doubtful |= peer.is_failing(now);
                estimate.seen = peer.experience.lock().read_time(bytes, now);
                if let Some(load) = loads.get(node) {
                    estimate.reported = load.read_time(bytes);
                    let distance = load.position.map(|rack| self.distance(&peer, rack, now));
                    estimate.distance = distance.unwrap_or_default();
                }
            }
            (peer, estimate)
        };
        let nodes = placement.nodes.iter().chain(&placement.former);
        let ordered = estimate::order(nodes.copied().map(estimate).collect());
        ordered
            .map(|(peer, expected)| RankedPeer { peer, expected })
            .collect()
    }
}
