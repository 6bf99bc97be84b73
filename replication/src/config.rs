//! What a host needs to be opened.

use std::{path::PathBuf, sync::Arc, time::Duration};

use reckonfs_common::{
    address::Address,
    ids::{BucketId, NodeId},
    net::Connector,
};

use crate::recovery::Incidents;

pub const LEAST_CACHE_BYTES: u64 = 16 << 20;

pub struct HostConfig {
    /// The host keeps `raft` and `tables` in this folder.
    pub dir: PathBuf,
    pub node: NodeId,
    pub connector: Connector,
    /// Asked at each connect, so that peers may move.
    pub addresses: Arc<dyn Fn(NodeId) -> Option<Address> + Send + Sync>,
    /// Whom a replica asks that has forgotten its group's members.
    pub holders: GroupHolders,
    pub failover_after: FailoverAfter,
    /// For what has been read from the tables.
    pub cache_bytes: u64,
    /// A host has been opened here before, so an empty folder means a loss.
    pub was_used: bool,
    /// Others hold each of its groups too. If not, damage is refused and no file is moved.
    pub has_peers: bool,
    pub incidents: Incidents,
}

pub type GroupHolders = Arc<dyn Fn(BucketId) -> Vec<NodeId> + Send + Sync>;

/// How long a standby waits for a primary whose connection is still open: it may only be busy.
pub type FailoverAfter = Arc<dyn Fn() -> Duration + Send + Sync>;
