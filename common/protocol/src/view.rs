//! The maps, and which of them a caller has already.

use std::sync::Arc;

use reckonfs_base::{
    ids::NodeId,
    level::{Optional, Required},
};
use reckonfs_placement::{DatanodeMap, MapChange, load::Loads};
use reckonfs_ring::cluster_map::ClusterMap;
use serde::{Deserialize, Serialize};

/// The maps that a caller has. The default is none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Versions {
    pub lineage: u64,
    pub cluster_map: u64,
    pub datanode_map: u64,
    /// Given by a caller that can take changes, in place of a whole datanode map and all loads.
    #[serde(with = "Optional::<2>")]
    pub loads: Option<LoadMark>,
}

/// Names one state of the published loads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoadMark {
    /// Drawn by the primary that publishes them. With 0 they are of no known series.
    pub series: u64,
    pub number: u64,
}

/// Says what a view's loads are.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LoadNews {
    pub mark: LoadMark,
    /// If given, they are only those that changed after this number.
    pub since: Option<u64>,
    pub gone: Vec<NodeId>,
}

impl Versions {
    pub fn of(cluster_map: &ClusterMap, datanode_map: &DatanodeMap) -> Self {
        Self {
            lineage: cluster_map.lineage,
            cluster_map: cluster_map.version,
            datanode_map: datanode_map.version,
            loads: None,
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
    #[serde(with = "Required::<2>")]
    pub load_news: LoadNews,
    /// In order, and in place of `datanode_map`.
    #[serde(with = "Required::<2>")]
    pub datanode_map_changes: Vec<Arc<MapChange>>,
}
