//! A metaserver's folder: its identity, its copy of the cluster map, its Raft groups and backups.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use reckonfs_common::{
    Error, ErrorKind, Result, codec,
    host::{
        folder::{Folder, ServerKind},
        spare,
    },
    ids::{ClusterId, NodeId},
    level::Level,
    ring::cluster_map::ClusterMap,
};
use xxhash_rust::xxh3::xxh3_64;

const MAP_FILE: &str = "map";
const GROUPS_FOLDER: &str = "groups";
const BACKUPS_FOLDER: &str = "backups";

/// A member makes the groups' folder, then writes the map, and then binds the folder to its
/// cluster. Anything else means that a part was lost, and with it what this node has promised.
pub struct MetaserverFolder(Folder);

impl MetaserverFolder {
    pub fn open(path: &Path) -> Result<Self> {
        Folder::open(path, ServerKind::Metaserver).map(Self)
    }

    pub fn exit_if_replaced(&self) -> Result<()> {
        self.0.exit_if_replaced()
    }

    pub fn node(&self) -> NodeId {
        self.0.node()
    }

    pub fn groups_folder(&self) -> PathBuf {
        self.0.path().join(GROUPS_FOLDER)
    }

    pub fn backups_folder(&self) -> PathBuf {
        self.0.path().join(BACKUPS_FOLDER)
    }

    pub fn audit_folder(&self) -> PathBuf {
        self.backups_folder().with_file_name("audit")
    }

    pub fn is_unused(&self) -> bool {
        self.0.cluster().is_none() && !self.groups_folder().exists()
    }

    pub fn has_map(&self) -> bool {
        self.0.path().join(MAP_FILE).exists()
    }

    /// `None` if the server has never been in a cluster.
    pub fn cached_map(&self) -> Result<Option<ClusterMap>> {
        let path = self.0.path().join(MAP_FILE);
        self.mend_small_files()?;
        let bytes = match fs::read(&path) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(Error::from(error).about(path.display()));
            }
            Err(_) if self.0.cluster().is_none() => return Ok(None),
            Err(_) => return Err(self.damaged("its `map` file is missing")),
        };
        let Some(body) = checked(&bytes) else {
            return Err(self.damaged("its `map` file is damaged"));
        };
        let map = codec::decode(body).map_err(|error| error.about(path.display()))?;
        Ok(Some(map))
    }

    /// Blocks. It must not overlap with [`Self::store_map`].
    pub fn mend_small_files(&self) -> Result<()> {
        self.0.mend_identity()?;
        spare::mend(&self.0.path().join(MAP_FILE), |it| checked(it).is_some())
    }

    /// Blocks until the map is durable.
    pub fn store_map(&self, map: &ClusterMap) -> Result<()> {
        self.0.check_in_place()?;
        self.raise_level(map.level)?;
        let mut bytes = codec::encode(map)?;
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        spare::write(&self.0.path().join(MAP_FILE), &bytes, self.0.level())?;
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
            "{} is incomplete: {what}; put that back; or set the folder aside, and rejoin on a new one or restore a backup",
            self.0.path().display()
        ))
    }
}

fn checked(bytes: &[u8]) -> Option<&[u8]> {
    let (body, sum) = bytes.split_last_chunk()?;
    (xxh3_64(body).to_le_bytes() == *sum).then_some(body)
}
