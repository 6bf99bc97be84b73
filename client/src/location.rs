//! Where a file's record and blocks are computed to be.

use reckonfs_common::{
    Result,
    ids::NodeId,
    level::{Level, Since},
    path::FsPath,
    protocol::namespace::{EntryKind, Query, ReadReply},
    ring::VNode,
};

use crate::{
    Client,
    open_file::{OpenFile, WHOLE},
};

/// The servers that hold a file or directory, by address.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    /// The virtual node of its record.
    pub vnode: u16,
    /// The primary of the bucket that owns that virtual node.
    pub metaserver: String,
    /// The other members of that bucket.
    pub standbys: Vec<String>,
    /// In file order.
    pub blocks: Vec<BlockLocation>,
}

/// One block of a file, or all of a file that is [inline](Self::is_inline).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockLocation {
    /// The id that its datanodes are computed from.
    pub id: u64,
    /// Where it starts in the file.
    pub offset: u64,
    /// Its bytes.
    pub length: u64,
    /// Their addresses.
    pub datanodes: Vec<String>,
    /// The file is tiny, and lies in its record. The id is 0, and the addresses are metaservers'.
    pub is_inline: bool,
}

impl Client {
    /// The blocks of a file, and the datanodes that hold each.
    pub async fn block_locations(&self, path: impl AsRef<str>) -> Result<Vec<BlockLocation>> {
        let path = FsPath::parse(path.as_ref())?;
        let query = match self.map_cache().cluster_map().level {
            Level::FIRST => Query::Open,
            _ => Query::Locate(Since),
        };
        let (vnode, finding) = self.calls.inspect(&path, query).await?;
        if let ReadReply::Status(status)
        | ReadReply::Opened {
            status,
            inline: Some(_),
            ..
        } = &finding
        {
            let mut record = self.record_location(vnode);
            record.standbys.insert(0, record.metaserver);
            return Ok(vec![BlockLocation {
                id: 0,
                offset: 0,
                length: status.length(),
                datanodes: record.standbys,
                is_inline: true,
            }]);
        }
        let file = OpenFile::from_reply(&self.calls, path, WHOLE, vnode, finding).await?;
        let map = self.map_cache().datanode_map();
        let address = |node: &NodeId| Some(map.node(*node)?.address.to_string());
        let (mut end, replication) = (0, file.status.replication());
        let count = replication.count_or(u8::MAX).into();
        let locations = file.blocks.iter().map(|block| {
            let placement = map.locate_copies(block.id, replication.copies);
            let nodes = placement
                .iter()
                .flat_map(|placement| placement.nodes.iter());
            end += block.length;
            BlockLocation {
                id: block.id.0,
                offset: end - block.length,
                length: block.length,
                datanodes: nodes.take(count).filter_map(address).collect(),
                is_inline: false,
            }
        });
        Ok(locations.collect())
    }

    /// The servers that hold the record of a file or directory, and a file's blocks.
    pub async fn locate(&self, path: impl AsRef<str>) -> Result<Location> {
        let path = FsPath::parse(path.as_ref())?;
        let (vnode, finding) = self.calls.inspect(&path, Query::Stat).await?;
        let blocks = match finding {
            ReadReply::Status(status) if matches!(status.shape, EntryKind::File { .. }) => {
                self.block_locations(&path).await?
            }
            _ => Vec::new(),
        };
        Ok(Location {
            blocks,
            ..self.record_location(vnode)
        })
    }

    fn record_location(&self, vnode: VNode) -> Location {
        let map_cache = self.map_cache();
        let map = map_cache.cluster_map();
        let bucket = map_cache.owner(vnode);
        let primary = bucket.and_then(|bucket| map_cache.primary(bucket));
        let members = bucket.and_then(|bucket| map.buckets.get(&bucket));
        let standbys = members
            .iter()
            .flat_map(|bucket| &bucket.members)
            .filter(|&node| primary.as_ref().is_none_or(|(primary, _)| primary != node))
            .filter_map(|node| Some(map.metaservers.get(node)?.address.to_string()))
            .collect();
        Location {
            vnode: vnode.0,
            metaserver: primary
                .map(|(_, address)| address.to_string())
                .unwrap_or_default(),
            standbys,
            blocks: Vec::new(),
        }
    }
}
