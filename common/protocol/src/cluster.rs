//! What any metaserver tells clients and operators about the cluster, and the operators' orders.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc, time::Duration};

use bytes::Bytes;
use reckonfs_base::{
    Result,
    address::Address,
    ids::{BlockId, BucketId, NodeId},
    level::{Build, Level, Optional, Since},
};
use reckonfs_net::security::{Capability, Edition};
use reckonfs_ring::{
    cluster_map::{ClusterMap, Duty},
    events::Order,
};
use serde::{Deserialize, Serialize};

use crate::{
    backup::{BackupCopies, ScheduledBackup},
    datanode_control::Datanodes,
    problem::Problem,
    recovery::{RecoveryOrder, Survivors},
    refusal::Routed,
    report::Reclaimed,
    view::{Versions, View},
};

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
    /// Of deleted files whose blocks are still kept, not counting replicas.
    #[serde(with = "Optional::<2>")]
    pub condemned_bytes: u64,
    /// The scheduled ones, the newest first.
    #[serde(with = "Optional::<2>")]
    pub backups: Vec<BackupCopies>,
}

/// Two replicas of a group with the same `applied` must have the same `hash`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReplicaDigest {
    pub applied: u64,
    pub hash: u64,
}

/// In an audit log. The default is its start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPlace {
    pub file: u64,
    pub offset: u64,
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

    /// On a bucket's primary. Gives up the blocks that were deleted at least `age` ago.
    async fn reclaim(since: Since<2>, bucket: BucketId, age: Duration) -> Routed<Reclaimed>;

    /// Bytes of this server's copy, from `offset` on. There are none at its end.
    async fn read_backup(since: Since<2>, backup: ScheduledBackup, offset: u64) -> Result<Bytes>;

    /// Lets the caller read a block that a backup names.
    async fn grant_read(since: Since<2>, block: BlockId) -> Result<Capability>;

    /// On the surviving metaserver with the lowest id, so that two orders cannot cross. Once this
    /// returns, the servers carry the recovery through by themselves.
    async fn recover(since: Since<2>, order: RecoveryOrder) -> Result<Survivors>;

    /// Whole lines of this server's audit log, and the place after them. There are none at its end.
    async fn read_audit_log(since: Since<2>, from: LogPlace) -> Result<(Bytes, LogPlace)>;

    /// For gateways: puts a caller whom they did not let in into the audit log.
    async fn note_refusal(since: Since<2>, origin: IpAddr, call: String, why: String)
    -> Result<()>;

    /// For servers. Which secrets this one has, and the secrets themselves if they are news.
    async fn secrets(since: Since<2>, known: Edition) -> Result<(Edition, Option<Bytes>)>;

    /// For servers. An error of kind `Io` means that they are in force, but could not be saved.
    async fn adopt_secrets(since: Since<2>, secrets: Bytes) -> Result<()>;
}

reckonfs_net::rpc_client!(pub ClusterClient = ClusterServiceClient<ClusterServiceRequest, ClusterServiceResponse>);
