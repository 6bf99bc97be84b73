//! What datanodes and `fsck` ask a datanode about its replicas.

use reckonfs_base::{
    Result,
    ids::{BlockId, NodeId},
    level::{Level, Since},
};
use serde::{Deserialize, Serialize};

use crate::{datanode_control::FileSystem, history::Testimony};

/// Blocks in one call or reply, at most.
pub const MAX_BLOCKS: usize = 4096;

/// The state of one replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holding {
    pub length: u64,
    pub sealed: bool,
    pub damaged: bool,
}

impl Holding {
    /// Only such a replica counts as proof.
    pub fn is_whole(self) -> bool {
        self.sealed && !self.damaged
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProbeReply {
    /// How a chunk fared on its way to the disk and back.
    pub disk: Result<()>,
    pub file_system: FileSystem,
    /// Its wall clock, in milliseconds since 1970.
    pub clock: u64,
    /// The highest generation and the newest datanode map that it has adopted.
    pub generation: u16,
    pub map_version: u64,
    pub testimony: Testimony,
}

#[tarpc::service]
pub trait AuditService {
    /// For datanodes. Returns once this node will never again acknowledge a write under an epoch
    /// that this version of the map has superseded.
    async fn fence(map_version: u64) -> Result<()>;

    /// For datanodes, which ask about replicas that they hold and should not. Gives, for each block
    /// that is whole here and belongs here, the epoch in which that is so. For the others, the
    /// caller is remembered as a source.
    async fn vouch(
        caller: NodeId,
        map_version: u64,
        blocks: Vec<BlockId>,
    ) -> Result<Vec<Option<u64>>>;

    /// For datanodes and the superuser, as is `list`. With `verify`, every byte is read and checked first.
    async fn survey(blocks: Vec<BlockId>, verify: bool) -> Result<Vec<Option<Holding>>>;

    /// The ids of the replicas here from `from` on, in order. An empty reply is the end.
    async fn list(from: BlockId) -> Result<Vec<BlockId>>;

    /// For metaservers. Returns once no binary below `level` can open this node's folder.
    async fn raise_level(since: Since<2>, level: Level) -> Result<()>;

    /// For the control group's primary, which calls the address that writers would use.
    async fn probe(since: Since<2>) -> Result<ProbeReply>;
}

reckonfs_net::rpc_client!(pub AuditClient = AuditServiceClient<AuditServiceRequest, AuditServiceResponse>);
