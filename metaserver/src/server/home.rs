//! A metaserver's folder: its identity, its copy of the cluster map, and its Raft groups.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use reckonfs_common::{
    Error, ErrorKind, Result,
    cluster_map::ClusterMap,
    codec,
    folder::{self, Folder, Role},
    ids::{ClusterId, NodeId},
    level::Level,
};
use xxhash_rust::xxh3::xxh3_64;

const MAP_FILE: &str = "map";
const GROUPS_FOLDER: &str = "groups";

/// A member makes the groups' folder, then writes the map, and then binds the folder to its
/// cluster. Anything else means that a part was lost, and with it what this node has promised.
pub struct Home(Folder);

impl Home {
    pub fn open(path: &Path) -> Result<Self> {
        Folder::open(path, Role::Metaserver).map(Self)
    }

    pub fn node(&self) -> NodeId {
        self.0.node()
    }

    pub fn groups_folder(&self) -> PathBuf {
        self.0.path().join(GROUPS_FOLDER)
    }

    pub fn is_unused(&self) -> bool {
        self.0.cluster().is_none() && !self.groups_folder().exists()
    }

    /// `None` if the server has never been in a cluster.
    pub fn cached_map(&self) -> Result<Option<ClusterMap>> {
        let path = self.0.path().join(MAP_FILE);
        let bytes = match fs::read(&path) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(Error::from(error).about(path.display()));
            }
            Err(_) if self.0.cluster().is_none() => return Ok(None),
            Err(_) => return Err(self.damaged("its `map` file is missing")),
        };
        let checked = bytes.split_last_chunk();
        let Some((body, _)) = checked.filter(|(body, sum)| xxh3_64(body).to_le_bytes() == **sum)
        else {
            return Err(self.damaged("its `map` file fails its checksum"));
        };
        if !fs::read_dir(self.groups_folder()).is_ok_and(|mut entries| entries.next().is_some()) {
            return Err(self.damaged("its `groups` folder is missing or empty"));
        }
        let map = codec::decode(body).map_err(|error| error.about(path.display()))?;
        Ok(Some(map))
    }

    /// Blocks until the map is durable.
    pub fn store_map(&self, map: &ClusterMap) -> Result<()> {
        self.raise_level(map.level)?;
        let mut bytes = codec::encode(map)?;
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        folder::write_atomic(self.0.path().join(MAP_FILE), bytes)?;
        self.bind(map.cluster)
    }

    pub fn raise_level(&self, level: Level) -> Result<()> {
        self.0.raise_level(level)
    }

    pub fn bind(&self, cluster: ClusterId) -> Result<()> {
        self.0.bind_cluster(cluster)
    }

    fn damaged(&self, what: &str) -> Error {
        ErrorKind::Corrupt.because(format!(
            "{} is incomplete: {what}; empty it to rejoin as a new member, or restore a backup",
            self.0.path().display()
        ))
    }
}
