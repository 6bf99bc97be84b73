//! What the planner is told: who a server is, what it has done, and the operator's orders.

use reckonfs_base::{
    address::Address,
    ids::{BucketId, NodeId},
    level::{Build, Optional, Since},
};
use serde::{Deserialize, Serialize};

use crate::{VNode, cluster_map::Duty, settings::Setting};

/// What a metaserver says of itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub node: NodeId,
    pub address: Address,
    pub rack: Option<String>,
    #[serde(with = "Optional::<2>")]
    pub build: Build,
}

/// The steps that a server has completed as a primary, and that its map does not show yet.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    /// Groups that may go on to `Stage::Running`.
    pub started: Vec<BucketId>,
    /// Groups that have the members planned in this version of the map.
    pub settled: Vec<(BucketId, u64)>,
    /// Finished moves, by their ids.
    pub moved: Vec<(VNode, u64)>,
}

/// Carrying out an order twice does what carrying it out once does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// With `force`, even if too few metaservers remain for full replication, or if the node is
    /// down and one of its groups has no primary.
    Assign {
        node: NodeId,
        duty: Duty,
        force: bool,
    },
    Change(Vec<Setting>),
    /// Gives the node's roles to the server that waits at its address.
    Replace {
        since: Since<2>,
        node: NodeId,
        /// Even if one of its groups has no primary.
        force: bool,
    },
}
