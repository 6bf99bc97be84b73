//! The metaservers, their buckets and the settings, as the control group publishes them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use reckonfs_base::{
    address::Address,
    ids::{BucketId, ClusterId, NodeId},
    level::{Level, Optional},
};
use serde::{Deserialize, Serialize};

use crate::{Ring, settings::Settings};

/// What the operator wants of a metaserver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    Serving,
    /// Gives away its roles and virtual nodes, and stays a member.
    Draining,
    /// Drains, and is then forgotten.
    Leaving,
}

impl fmt::Display for Duty {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Serving => "serving",
            Self::Draining => "draining",
            Self::Leaving => "leaving",
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metaserver {
    pub address: Address,
    pub rack: Option<String>,
    /// Its hash on the ring, which decides whose standby it is. An emptied server inherits it.
    pub position: u64,
    pub duty: Duty,
    /// Silent past `dead_after`, so that others stand in for it until it returns.
    pub dead: bool,
}

/// How far a Raft group has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum GroupStage {
    /// In the cluster's first map, and yet to take up its virtual nodes.
    Founding,
    /// Made for a server that joined, and yet to elect a primary.
    New,
    /// Only now may its members change, and none of them may start the group afresh.
    Running,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupPlan {
    /// The preferred primary, then its standbys.
    pub members: Vec<NodeId>,
    /// Earlier members, which keep their replicas until the group has moved on to `members`.
    pub former: Vec<NodeId>,
    /// While the group is moving on: the version of the map that last changed `members`.
    pub changed: Option<u64>,
    /// The server whose share this bucket counts towards. Without one it gives its share away.
    pub home: Option<NodeId>,
    pub stage: GroupStage,
}

impl GroupPlan {
    /// Everyone who keeps a replica, and so may be its primary.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> + Clone {
        self.members.iter().chain(&self.former).copied()
    }

    pub fn is_held_by(&self, node: NodeId) -> bool {
        self.holders().any(|holder| holder == node)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    pub cluster: ClusterId,
    /// Drawn at the founding, and at each restore or recovery. Versions compare only within one.
    pub lineage: u64,
    pub version: u64,
    /// Goes into new block ids. Only a restore or a recovery changes it.
    pub generation: u16,
    /// Restored, and waiting for the datanodes to tell which generations are spent. No file is
    /// served meanwhile.
    pub restoring: bool,
    pub settings: Settings,
    pub metaservers: BTreeMap<NodeId, Metaserver>,
    /// The control group too. A bucket is never destroyed, so its ledger stays where ids point.
    pub buckets: BTreeMap<BucketId, GroupPlan>,
    pub ring: Ring,
    /// Every member supports it, and nothing newer is stored.
    #[serde(with = "Optional::<2>")]
    pub level: Level,
    #[serde(with = "Optional::<2>")]
    pub recovery: Recovery,
}

/// What `reckon admin recover` has decided. Each recovery starts a lineage.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recovery {
    /// The servers that have been given up, with their addresses if they were still members. They
    /// are shut out for good.
    pub lost: BTreeMap<NodeId, Option<Address>>,
    /// The lineages that this one carries on. Their maps give way to it.
    pub superseded: BTreeSet<u64>,
    /// The lineage and the version of the map that the last recovery was decided on.
    pub base: (u64, u64),
    /// The buckets have yet to be brought into line with each other.
    pub is_under_way: bool,
    /// Meanwhile, for each group that has lost its majority.
    pub survivors: BTreeMap<BucketId, Survivor>,
}

/// The replica that a group goes on from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Survivor {
    pub node: NodeId,
    /// It becomes the only voter in this term, or a later one.
    pub term: u64,
    /// The term and the index of its last entry. With less, it has lost its log since.
    pub last: (u64, u64),
}

impl ClusterMap {
    /// Whether a recovery has led from the lineage of `other` to this one.
    pub fn supersedes(&self, other: &Self) -> bool {
        self.recovery.superseded.contains(&other.lineage)
    }

    pub fn shuts_out(&self, node: NodeId) -> bool {
        self.recovery.lost.contains_key(&node)
    }

    /// The metaserver's address, or its id once it has left.
    pub fn name_of(&self, node: NodeId) -> String {
        match self.metaservers.get(&node) {
            Some(server) => server.address.to_string(),
            None => format!("former member {node}"),
        }
    }

    /// A group that may hold data, has a replica on `node`, and is not among those that are `led`.
    pub fn unled_group(&self, node: NodeId, led: &BTreeSet<BucketId>) -> Option<BucketId> {
        let mut held = self.buckets.iter().filter(|(_, it)| it.is_held_by(node));
        let unled = held.find(|(id, it)| it.stage != GroupStage::New && !led.contains(id));
        unled.map(|(&id, _)| id)
    }

    /// The buckets of the namespace, without the control group.
    pub fn namespace_buckets(&self) -> impl Iterator<Item = (BucketId, &GroupPlan)> {
        let all = self.buckets.iter().map(|(id, bucket)| (*id, bucket));
        all.filter(|(id, _)| *id != BucketId::CONTROL)
    }
}
