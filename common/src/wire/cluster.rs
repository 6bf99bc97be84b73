//! What any metaserver tells clients and operators about the cluster, and the operators' orders.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{membership::Datanodes, routing::Routed};
use crate::{
    Result,
    cluster_map::{ClusterMap, Duty},
    ids::{BucketId, NodeId},
    level::{Build, Level, Optional, Since},
    load::Loads,
    net::Address,
    placement::DatanodeMap,
};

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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MetaserverStatus {
    pub id: NodeId,
    pub address: Address,
    pub rack: Option<String>,
    pub up: bool,
    pub duty: Duty,
    /// Groups in which it keeps a replica. A drained server has none.
    pub roles: u64,
    /// In the buckets that it leads now, as are `records` and `requests`.
    pub vnodes: u64,
    pub records: u64,
    pub requests: u64,
    pub requests_per_second: f64,
    /// `None` if it is down, or if a 0.1.0 metaserver passed this on.
    #[serde(with = "Optional::<2>")]
    pub build: Option<Build>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BucketStatus {
    pub id: BucketId,
    pub primary: Option<NodeId>,
    /// The preferred primary, then its standbys.
    pub members: Vec<NodeId>,
    /// Those of `members` that are up.
    pub live_members: Vec<NodeId>,
    pub vnodes: u64,
    pub records: u64,
}

/// Entries in the lazy-update tables of all buckets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LazyUpdates {
    pub mv: u64,
    pub rm: u64,
    pub handoff: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Severity {
    /// Worth knowing; the cluster is healthy all the same.
    Notice,
    /// Files can be read and written, with less to spare than there should be.
    Degraded,
    /// Some files cannot be read or written.
    Outage,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub severity: Severity,
    pub what: String,
    /// Empty if `what` names it, or if the trouble passes unaided.
    pub remedy: String,
}

impl Problem {
    pub fn new(severity: Severity, what: impl Into<String>, remedy: impl Into<String>) -> Self {
        let (what, remedy) = (what.into(), remedy.into());
        Self {
            severity,
            what,
            remedy,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.remedy.as_str() {
            "" => f.write_str(&self.what),
            remedy => write!(f, "{}; {remedy}", self.what),
        }
    }
}

/// Gathered from every metaserver at the time of the call.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClusterStatus {
    /// Every member is up and files can be written: no problem is worse than a notice.
    pub healthy: bool,
    /// Every group has its planned members and its preferred primary, and shares are even.
    pub settled: bool,
    /// The worst first.
    pub problems: Vec<Problem>,
    pub map: Arc<ClusterMap>,
    /// In order of address.
    pub metaservers: Vec<MetaserverStatus>,
    /// The control group first.
    pub buckets: Vec<BucketStatus>,
    /// Empty while the control group has no primary.
    pub datanodes: Datanodes,
    pub lazy_updates: LazyUpdates,
    /// Two-phase locks, undelivered messages and open files: zero in a cluster at rest.
    pub unfinished: u64,
    /// Virtual nodes that have changed hands since the founding.
    pub vnodes_moved: u64,
}

/// A change of one setting. Those that placement depends on are fixed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    Superuser(String),
    MetaReplicas(u8),
    BlockSize(u64),
    DeadAfter(Duration),
    WriterLease(Duration),
    Adaptive(bool),
    RepairBandwidth(u64),
    RebalanceAfter(Duration),
}

/// Carrying out an order twice does what carrying it out once does.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// With `force`, even if too few metaservers remain for full replication, or if the node is
    /// down and one of its groups has no primary.
    Assign {
        node: NodeId,
        duty: Duty,
        force: bool,
    },
    Change(Vec<Setting>),
    /// Gives the node's roles to the server that waits at its address.
    Replace {
        since: Since<2>,
        node: NodeId,
        /// Even if one of its groups has no primary.
        force: bool,
    },
}

/// Two replicas of a group with the same `applied` must have the same `hash`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaDigest {
    pub applied: u64,
    pub hash: u64,
}

/// Names one backup's snapshots on the metaservers. The caller draws it.
pub type BackupTicket = u64;

/// The users' side of a metaserver. All but `view` and `status` are for the superuser.
#[tarpc::service]
pub trait ClusterService {
    async fn view(known: Versions) -> Result<View>;

    async fn status() -> Result<ClusterStatus>;

    /// On the control group's primary. Returns the map that shows the order.
    async fn order(order: Order) -> Routed<Arc<ClusterMap>>;

    /// On the control group's primary. Measures the load, starts the moves that even it out, and
    /// returns their number.
    async fn rebalance() -> Routed<u64>;

    /// Checkpoints every group on this server, and returns their number.
    async fn checkpoint() -> Result<u64>;

    /// Holds back, for a moment, the writes of every group that this server leads, and takes
    /// snapshots of them.
    async fn pause(ticket: BackupTicket) -> Result<()>;

    /// Ends the pause. Returns the groups that did not change during it, each with its term.
    async fn resume(ticket: BackupTicket) -> Result<BTreeMap<BucketId, u64>>;

    /// The next run of a snapshot's keys and values, or `None` at its end. `index` counts the
    /// runs from zero, so that a lost reply is noticed.
    async fn export(ticket: BackupTicket, bucket: BucketId, index: u64) -> Result<Option<Bytes>>;

    /// Reads the whole of every replica on this server.
    async fn digests() -> Result<BTreeMap<BucketId, ReplicaDigest>>;

    /// On the control group's primary. Returns a map that is at `level` or above.
    async fn finish_upgrade(since: Since<2>, level: Level) -> Routed<Arc<ClusterMap>>;

    /// On the control group's primary. Goes on from metadata that has gone back, as after a
    /// restore. Does nothing unless the cluster is halted, and still in `generation`.
    async fn accept_rollback(since: Since<2>, generation: u16) -> Routed<bool>;
}

crate::rpc_client!(pub ClusterClient = ClusterServiceClient<ClusterServiceRequest, ClusterServiceResponse>);
