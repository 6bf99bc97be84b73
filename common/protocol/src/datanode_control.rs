//! What datanodes and their operators say to the control group's primary.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use reckonfs_base::{
    address::Address,
    ids::NodeId,
    level::{Build, Optional, Since},
};
use reckonfs_placement::{DatanodeMap, Role, Share, load::Load};
use serde::{Deserialize, Serialize};

use crate::{problem::Problem, refusal::Routed, view::Versions};

/// Replicas that a datanode's last audit left work on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Backlog {
    /// Missing, short or corrupt here.
    pub wanted: u64,
    /// Those of `wanted` that no other datanode can supply.
    pub lost: u64,
    /// Those of `wanted` that are here and fail their checksums.
    pub corrupt: u64,
    /// Here, and waiting for proof that they are safe on their new holders.
    pub surplus: u64,
}

/// How far a datanode's audit can speak for its groups.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Audit {
    /// This and the backlog hold for at least this version of the map. Zero until they hold for any.
    pub map_version: u64,
    /// In order, its groups in which a block may be only on datanodes that are out of reach.
    pub stranded: Vec<u32>,
}

/// Tells apart two servers that have one node id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    /// Drawn at each start.
    pub id: u64,
    pub uptime: Duration,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum DiskState {
    #[default]
    Sound,
    /// The store is being opened, so the rest of the heartbeat says nothing of it.
    Opening,
    /// It is read, and takes no writes.
    Failing { why: String, lasted: Duration },
}

/// A datanode's sign of life. Nothing in it grows with the number of blocks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DatanodeHeartbeat {
    pub node: NodeId,
    pub address: Address,
    pub rack: Option<String>,
    pub load: Load,
    pub blocks: u64,
    pub used_bytes: u64,
    pub backlog: Backlog,
    /// The unsettled groups in which it holds all that it should, each with that group's epoch.
    pub caught_up: Vec<(u32, u64)>,
    pub map_version: u64,
    /// The highest generation of block ids that it has heard of.
    pub generation: u16,
    /// Set in the last heartbeat of a clean stop.
    pub stopping: bool,
    #[serde(with = "Optional::<2>")]
    pub build: Build,
    #[serde(with = "Optional::<2>")]
    pub audit: Audit,
    #[serde(with = "Optional::<2>")]
    pub process: Process,
    #[serde(with = "Optional::<2>")]
    pub disk: DiskState,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Welcome {
    /// The maps as they stood at some moment during the call.
    Member(Versions),
    /// The cluster was restored with an older datanode map than the caller's: offer it.
    MapWanted,
    /// An operator removed the caller.
    Removed,
}

/// Carrying out an order twice does what carrying it out once does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum DatanodeOrder {
    Drain(NodeId),
    /// Calls off a drain, or lets a removed node join again.
    Undrain(NodeId),
    /// For a node that is down or drained, and holds no last copy.
    Remove(NodeId),
    /// Declares every node that is down dead, whatever their number.
    AcceptLoss,
    /// As `Remove`, whatever the node may hold.
    ForceRemove(Since<2>, NodeId),
    /// Gives the node's slots to the one that waits at its address.
    Replace {
        since: Since<2>,
        node: NodeId,
        /// Even if it may hold a last copy.
        force: bool,
    },
}

/// The slots that a datanode had when it died, was removed or was found emptied.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Departure {
    pub node: NodeId,
    pub address: Address,
    pub share: Share,
}

/// What a datanode's folder is on. Several may share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileSystem {
    pub id: u64,
    pub free_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DatanodeStatus {
    pub id: NodeId,
    pub address: Address,
    pub rack: Option<String>,
    pub up: bool,
    pub role: Role,
    pub blocks: u64,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
    pub free_bytes: u64,
    pub backlog: Backlog,
    /// Its path in the network tree: its rack label, or the branches that probing has found.
    pub network: Option<String>,
    /// `None` if it has not been heard, or if a 0.1.0 metaserver passed this on.
    #[serde(with = "Optional::<2>")]
    pub build: Option<Build>,
    /// What is wrong with it, if that is more than `up` and `role` show.
    #[serde(with = "Optional::<2>")]
    pub problem: Option<Problem>,
    /// `None` until it has been probed.
    #[serde(with = "Optional::<2>")]
    pub file_system: Option<FileSystem>,
}

impl DatanodeStatus {
    /// Whether the cluster counts on this node.
    pub fn is_member(&self) -> bool {
        !matches!(self.role, Role::Dead | Role::Drained)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Datanodes {
    /// In order of address.
    pub nodes: Vec<DatanodeStatus>,
    /// Groups whose new members have not all caught up.
    pub unsettled_groups: u64,
    /// So many nodes vanished at once that the planner waits for the operator.
    pub halted: bool,
    pub warnings: Vec<String>,
}

impl Datanodes {
    /// Of those that are up. A file system that they share counts once.
    pub fn free_bytes(&self) -> u64 {
        let mut disks: BTreeMap<u64, (u64, u64)> = BTreeMap::new();
        for node in self.nodes.iter().filter(|node| node.up) {
            let (id, limit) =
                (node.file_system).map_or((node.id.0, u64::MAX), |it| (it.id, it.free_bytes));
            disks.entry(id).or_insert((0, limit)).0 += node.free_bytes;
        }
        disks
            .values()
            .map(|&(claimed, limit)| claimed.min(limit))
            .sum()
    }
}

#[tarpc::service]
pub trait MembershipService {
    /// For datanodes. The first one registers the caller. One that is kept out is told why, and
    /// `AlreadyExists` means that it runs on a copy of another's folder, and must stop.
    async fn heartbeat(heartbeat: Box<DatanodeHeartbeat>) -> Routed<Welcome>;

    /// For datanodes, in answer to [`Welcome::MapWanted`].
    async fn offer_map(map: Arc<DatanodeMap>) -> Routed<()>;

    /// For the superuser.
    async fn order(order: DatanodeOrder) -> Routed<()>;

    /// For the superuser. The latest departures, oldest first.
    async fn departures() -> Routed<Vec<Departure>>;
}

reckonfs_net::rpc_client!(pub MembershipClient = MembershipServiceClient<MembershipServiceRequest, MembershipServiceResponse>);
