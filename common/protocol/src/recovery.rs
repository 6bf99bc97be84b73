//! How groups that have lost their majority go on from what is left.

use std::collections::{BTreeMap, BTreeSet};

use reckonfs_base::ids::{BucketId, NodeId};
use reckonfs_ring::cluster_map::Survivor;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoveryOrder {
    /// Of the map that `lost` was read from.
    pub lineage: u64,
    pub lost: BTreeSet<NodeId>,
    /// Only say what would be done.
    pub is_trial: bool,
}

/// The groups that have no majority without the lost servers.
pub type Survivors = BTreeMap<BucketId, Survivor>;

/// How far one replica's log goes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogExtent {
    pub term: u64,
    /// The term and the index of its last entry.
    pub last: Option<(u64, u64)>,
    /// It may have forgotten something, and takes no part yet.
    pub is_in_doubt: bool,
    /// A commit needs most of each set. There are two during a change of members.
    pub voters: Vec<BTreeSet<NodeId>>,
}
