//! The maps, and which of them a caller has already.

use std::sync::Arc;

use reckonfs_placement::{DatanodeMap, load::Loads};
use reckonfs_ring::cluster_map::ClusterMap;
use serde::{Deserialize, Serialize};

/// The maps that a caller has. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Versions {
    pub lineage: u64,
    pub cluster_map: u64,
    pub datanode_map: u64,
}

impl Versions {
    pub fn of(cluster_map: &ClusterMap, datanode_map: &DatanodeMap) -> Self {
        Self {
            lineage: cluster_map.lineage,
            cluster_map: cluster_map.version,
            datanode_map: datanode_map.version,
        }
    }

    pub fn lacks(&self, map: &ClusterMap) -> bool {
        map.lineage != self.lineage || map.version > self.cluster_map
    }
}

/// A metaserver's picture of the cluster, without the maps that the caller has.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct View {
    pub cluster_map: Option<Arc<ClusterMap>>,
    pub datanode_map: Option<Arc<DatanodeMap>>,
    pub loads: Arc<Loads>,
}
