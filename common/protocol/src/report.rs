//! What a bucket's primary tells the control group.

use std::time::Duration;

use reckonfs_base::{ids::BucketId, level::Optional};
use reckonfs_ring::VNode;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketReport {
    pub bucket: BucketId,
    pub term: u64,
    pub records: u64,
    pub mv: u64,
    pub rm: u64,
    pub handoff: u64,
    /// The sum over `vnodes`.
    pub requests: u64,
    /// Two-phase locks, undelivered messages and open files: zero in a cluster at rest.
    pub unsettled: u64,
    /// Every virtual node that the bucket serves.
    pub vnodes: Vec<VnodeReport>,
    /// The moves in the map, by id, that this bucket has carried out.
    pub finished: Vec<(VNode, u64)>,
    /// Its probe has waited for seconds to be committed.
    #[serde(with = "Optional::<2>")]
    pub is_stalled: bool,
    /// How many beats its clock has counted.
    #[serde(with = "Optional::<2>")]
    pub beats: u64,
    /// Of deleted files, whose blocks are still kept.
    #[serde(with = "Optional::<2>")]
    pub condemned_bytes: u64,
}

/// What an order to reclaim has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reclaimed {
    pub bytes: u64,
    /// The least age of the oldest deleted bytes that are left.
    pub oldest: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VnodeReport {
    pub vnode: VNode,
    pub records: u64,
    /// Calls that this server took for it since the server started.
    pub requests: u64,
}
