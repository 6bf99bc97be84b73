//! The metaservers, their buckets and the settings, as the control group publishes them.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    ids::{BucketId, ClusterId, NodeId},
    net::Address,
    ring::Ring,
};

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
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Metaserver {
    pub address: Address,
    pub rack: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    /// The preferred primary, then its standbys.
    pub members: Vec<NodeId>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ClusterMap {
    pub cluster: ClusterId,
    pub version: u64,
    /// Goes into new block ids. Only a restore changes it.
    pub generation: u16,
    pub settings: Settings,
    pub metaservers: BTreeMap<NodeId, Metaserver>,
    /// The control group too. A bucket is never destroyed, so its ledger stays where ids point.
    pub buckets: BTreeMap<BucketId, Bucket>,
    pub ring: Ring,
}
