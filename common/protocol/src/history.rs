//! How a cluster finds out that its metadata has gone back in time.
//!
//! Folders that are rolled back together agree with each other, so only those who were not rolled
//! back can tell. The control group's primary gathers their evidence, and each bucket checks its part.

use reckonfs_base::ids::{BlockId, BucketId, NodeId};
use reckonfs_placement::ledger::BlockState;
use serde::{Deserialize, Serialize};

use crate::view::Versions;

/// A datanode has seen the block reach this state. A ledger that shows less has gone back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Evidence {
    pub block: BlockId,
    pub state: BlockState,
}

/// A few pieces for each bucket, however many blocks there are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Testimony {
    /// A later one has given up the history that this speaks of.
    pub generation: u16,
    /// The latest last.
    pub evidence: Vec<Evidence>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HistoryQuestion {
    pub from: NodeId,
    pub known: Versions,
    /// The `serial` of the last answer. The next is held back until that changes, or for a second.
    pub seen: u64,
    /// One of the caller's buckets that failed the evidence of this generation.
    pub forgetful: Option<(u16, BucketId)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    pub serial: u64,
    /// The version of the cluster map that this goes with.
    pub cluster_map: u64,
    /// About the caller's buckets.
    pub testimony: Testimony,
    /// Why nothing may be changed or erased.
    pub halt: Option<String>,
}

impl History {
    /// The reason to halt, with its remedy.
    pub fn gone_back(proof: impl std::fmt::Display) -> String {
        format!(
            "the metaservers' folders are older than the cluster ({proof}), so nothing is changed \
             or erased; start them on their newest folders, or give up what came later with \
             `reckon admin accept-rollback`"
        )
    }
}
