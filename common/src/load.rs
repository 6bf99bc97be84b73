//! What datanodes say about their own speed, room and place, and the estimates made from it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::ids::NodeId;

/// Levels of the network tree between its root and the datanodes.
pub const TREE_LEVELS: usize = 3;

/// The branches that lead from the root of the network tree to a datanode, widest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position(pub [u32; TREE_LEVELS]);

impl Position {
    /// How many levels one must climb from here to reach a branch that also holds `other`.
    pub fn distance(self, other: Self) -> usize {
        let pairs = self.0.iter().zip(other.0);
        TREE_LEVELS - pairs.take_while(|(ours, theirs)| **ours == *theirs).count()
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
