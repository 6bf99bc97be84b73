//! The metaservers, their buckets and the settings, as the control group publishes them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use crate::{
    ErrorKind, Result,
    ids::{BucketId, ClusterId, NodeId},
    level::{Level, Optional},
    net::Address,
    placement::Shape,
    ring::Ring,
    security::Identity,
    units::format_size,
    wire::namespace::{MAX_BLOCK_SIZE, MIN_BLOCK_SIZE},
};

const SECOND: Duration = Duration::from_secs(1);
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings {
    pub superuser: String,
    /// Copies of each block.
    pub replicas: u8,
    /// Members of each Raft group, where that many metaservers exist.
    pub meta_replicas: u8,
    pub block_size: u64,
    /// Datanodes in each placement group; at least `replicas`.
    pub group_size: u8,
    pub subcluster_size: Option<u16>,
    /// How long a silent server keeps its roles.
    pub dead_after: Duration,
    /// How long a silent writer keeps its file.
    pub writer_lease: Duration,
    /// Whether reads and writes steer around slow, busy and distant datanodes.
    pub adaptive: bool,
    /// Bytes a second that one datanode spends on repair.
    pub repair_bandwidth: u64,
    /// How long metaservers must be unevenly loaded before virtual nodes move. Zero means never.
    pub rebalance_after: Duration,
}

impl Settings {
    pub fn new(superuser: impl Into<String>) -> Self {
        Self {
            superuser: superuser.into(),
            replicas: 3,
            meta_replicas: 3,
            block_size: 128 << 20,
            group_size: 3,
            subcluster_size: None,
            dead_after: Duration::from_secs(600),
            writer_lease: Duration::from_secs(20),
            adaptive: true,
            repair_bandwidth: 100 << 20,
            rebalance_after: Duration::from_secs(300),
        }
    }

    pub fn validate(&self) -> Result<()> {
        Shape::of(self)?;
        let superuser = Identity {
            name: self.superuser.clone(),
            groups: Vec::new(),
        };
        superuser
            .validate()
            .map_err(|error| error.about("--superuser"))?;
        let fault = if ![1, 3, 5].contains(&self.meta_replicas) {
            "--meta-replicas must be 1, 3 or 5"
        } else if !(MIN_BLOCK_SIZE..=MAX_BLOCK_SIZE).contains(&self.block_size) {
            let (least, most) = (format_size(MIN_BLOCK_SIZE), format_size(MAX_BLOCK_SIZE));
            &format!("--block-size must be from {least} to {most}")
        } else if !(SECOND..=YEAR).contains(&self.dead_after) {
            "--dead-after must be from a second to a year"
        } else if !(SECOND..=YEAR).contains(&self.writer_lease) {
            "--writer-lease must be from a second to a year"
        } else if self.repair_bandwidth == 0 {
            "--repair-bandwidth must be above zero"
        } else if self.rebalance_after > YEAR {
            "--rebalance-after must be at most a year; 0 means never"
        } else {
            return Ok(());
        };
        Err(ErrorKind::InvalidInput.because(fault))
    }
}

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
pub enum Stage {
    /// In the cluster's first map, and yet to take up its virtual nodes.
    Founding,
    /// Made for a server that joined, and yet to elect a primary.
    New,
    /// Only now may its members change, and none of them may start the group afresh.
    Running,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    /// The preferred primary, then its standbys.
    pub members: Vec<NodeId>,
    /// Earlier members, which keep their replicas until the group has moved on to `members`.
    pub former: Vec<NodeId>,
    /// While the group is moving on: the version of the map that last changed `members`.
    pub changed: Option<u64>,
    /// The server whose share this bucket counts towards. Without one it gives its share away.
    pub home: Option<NodeId>,
    pub stage: Stage,
}

impl Bucket {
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
    /// Drawn at the founding and at each restore. Versions compare only within one lineage.
    pub lineage: u64,
    pub version: u64,
    /// Goes into new block ids. Only a restore changes it.
    pub generation: u16,
    /// Restored, and waiting for the datanodes to tell which generations are spent. No file is
    /// served meanwhile.
    pub restoring: bool,
    pub settings: Settings,
    pub metaservers: BTreeMap<NodeId, Metaserver>,
    /// The control group too. A bucket is never destroyed, so its ledger stays where ids point.
    pub buckets: BTreeMap<BucketId, Bucket>,
    pub ring: Ring,
    /// Every member supports it, and nothing newer is stored.
    #[serde(with = "Optional::<2>")]
    pub level: Level,
}

impl ClusterMap {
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
        let unled = held.find(|(id, it)| it.stage != Stage::New && !led.contains(id));
        unled.map(|(&id, _)| id)
    }

    /// The buckets of the namespace, without the control group.
    pub fn namespace_buckets(&self) -> impl Iterator<Item = (BucketId, &Bucket)> {
        let all = self.buckets.iter().map(|(id, bucket)| (*id, bucket));
        all.filter(|(id, _)| *id != BucketId::CONTROL)
    }
}
