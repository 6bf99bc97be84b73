//! What datanodes say about their own speed, room and place, and the estimates made from it.

use std::{collections::BTreeMap, time::Duration};

use reckonfs_base::ids::NodeId;
use serde::{Deserialize, Serialize};

/// Levels of the network tree between its root and the datanodes.
pub const TREE_LEVELS: usize = 3;

const MIB: f64 = (1 << 20) as f64;
/// Assumed of a datanode that has not shown more, so that an idle one never looks slow.
const LEAST_NETWORK_SPEED: u64 = 1_250_000_000;

/// The branches that lead from the root of the network tree to a datanode, widest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position(pub [u32; TREE_LEVELS]);

impl Position {
    /// The place of every datanode that has this rack label.
    pub fn of_rack(label: &str) -> Self {
        Self([xxhash_rust::xxh3::xxh3_64(label.as_bytes()) as u32; TREE_LEVELS])
    }

    /// How many levels one must climb from here to reach a branch that also holds `other`.
    pub fn distance(self, other: Self) -> usize {
        let pairs = self.0.iter().zip(other.0);
        TREE_LEVELS - pairs.take_while(|(ours, theirs)| **ours == *theirs).count()
    }
}

/// Gives branches small numbers, in the order in which they are met.
#[derive(Default)]
pub struct BranchNames(BTreeMap<Vec<u32>, Vec<u32>>);

impl BranchNames {
    /// Such as `/1/2/1`.
    pub fn path(&mut self, Position(labels): Position) -> String {
        let number = |level: usize| {
            let siblings = self.0.entry(labels[..level].to_vec()).or_default();
            let known = siblings.iter().position(|label| *label == labels[level]);
            siblings.extend(known.is_none().then_some(labels[level]));
            format!("/{}", known.map_or(siblings.len(), |index| index + 1))
        };
        (0..TREE_LEVELS).map(number).collect()
    }
}

/// One datanode's summary, sent with each heartbeat. A time of zero means "not measured yet".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Load {
    /// Microseconds that the disk has lately taken to read a mebibyte.
    pub read_micros_per_mib: u32,
    /// Microseconds that the disk has lately taken to write a mebibyte.
    pub write_micros_per_mib: u32,
    /// Block bytes sent and received in a second, lately.
    pub network_used: u64,
    /// The most that `network_used` has been.
    pub network_peak: u64,
    /// Blocks being read or written.
    pub streams: u32,
    /// Bytes that new blocks may still take.
    pub free_bytes: u64,
    pub capacity_bytes: u64,
    /// `None` until the datanode has found its place.
    pub position: Option<Position>,
    /// The round trip to the nearest other datanode.
    pub nearest_micros: u32,
}

impl Load {
    /// The time to read `bytes` from this datanode's disk and put them on its network.
    pub fn read_time(&self, bytes: usize) -> Duration {
        let micros = f64::from(self.read_micros_per_mib) + self.network_micros_per_mib();
        Duration::from_secs_f64(micros / 1e6 * bytes as f64 / MIB)
    }

    /// The bytes a second that one more writer can expect.
    pub fn write_bandwidth(&self) -> f64 {
        let micros = f64::from(self.write_micros_per_mib) + self.network_micros_per_mib();
        MIB * 1e6 / micros.max(1.0)
    }

    /// Whether this disk takes over twice as long as the middle one of `all`, either way.
    pub fn lags_behind(&self, all: &Loads) -> bool {
        let lags = |time: fn(&Self) -> u32| {
            let mut times: Vec<u32> = all.0.values().map(time).collect();
            times.sort_unstable();
            let middle = times.get(times.len().saturating_sub(1) / 2);
            middle.is_some_and(|middle| time(self) / 2 > *middle)
        };
        lags(|load| load.read_micros_per_mib) || lags(|load| load.write_micros_per_mib)
    }

    /// How wrong it would be to act on `self` in place of `now`: the largest factor between them.
    pub fn error(&self, now: &Self) -> f64 {
        let figures = |load: &Self| {
            let times = [load.read_micros_per_mib, load.write_micros_per_mib];
            let [read, write] = times.map(f64::from);
            [
                read,
                write,
                load.network_micros_per_mib(),
                load.free_bytes as f64,
            ]
        };
        let pairs = figures(self).into_iter().zip(figures(now));
        match self.position == now.position {
            true => pairs
                .map(|(a, b)| (a.max(b) + 1.0) / (a.min(b) + 1.0))
                .fold(1.0, f64::max),
            false => f64::INFINITY,
        }
    }

    /// A new stream gets what is idle, or else an equal share with those that run.
    fn network_micros_per_mib(&self) -> f64 {
        let speed = self.network_peak.max(LEAST_NETWORK_SPEED);
        let idle = speed.saturating_sub(self.network_used);
        let share = speed / (u64::from(self.streams) + 1);
        MIB * 1e6 / idle.max(share).max(1) as f64
    }
}

/// What a writer has seen of the datanodes, for whoever chooses its next block id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Preference {
    /// A datanode close to the writer.
    pub near: Option<NodeId>,
    /// Datanodes that have lately failed the writer or kept it waiting.
    pub avoid: [Option<NodeId>; 3],
}

/// The latest summary of every datanode that has sent one.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loads(BTreeMap<NodeId, Load>);

impl Loads {
    pub fn get(&self, node: NodeId) -> Option<&Load> {
        self.0.get(&node)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, &Load)> {
        self.0.iter().map(|(node, load)| (*node, load))
    }
}

impl FromIterator<(NodeId, Load)> for Loads {
    fn from_iter<I: IntoIterator<Item = (NodeId, Load)>>(loads: I) -> Self {
        Self(loads.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_and_distances_follow_the_shared_branches() {
        let places = [[9, 9, 9], [9, 9, 4], [9, 2, 9], [3, 9, 9], [9, 9, 4]].map(Position);
        let mut names = BranchNames::default();
        let paths = places.map(|place| names.path(place));
        assert_eq!(paths, ["/1/1/1", "/1/1/2", "/1/2/1", "/2/1/1", "/1/1/2"]);
        assert_eq!(
            places.map(|place| place.distance(places[0])),
            [0, 1, 2, 3, 1]
        );
    }
}
