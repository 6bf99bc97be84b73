//! How metaservers find each other, and report to the control group.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bytes::Bytes;
use reckonfs_base::{
    Result,
    address::Address,
    ids::{BucketId, ClusterId, NodeId},
    level::{Build, Level, Optional, Since},
};
use reckonfs_ring::{
    cluster_map::ClusterMap,
    events::{Profile, Progress},
    settings::Settings,
};
use serde::{Deserialize, Serialize};

use crate::{
    backup::ScheduledBackup,
    datanode_control::Datanodes,
    history::{History, HistoryQuestion},
    problem::Problem,
    recovery::LogExtent,
    refusal::Routed,
    report::BucketReport,
    view::{Versions, View},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "a server has one")]
pub enum Standing {
    /// Has an empty folder and `--join`.
    Joiner,
    /// Has an empty folder and `--peers`.
    Founder {
        settings: Settings,
        /// Who answered at those addresses, if all did and all are founders.
        founders: BTreeSet<NodeId>,
    },
    Member {
        map: Arc<ClusterMap>,
        /// Where other members have said they are, if the map does not show it yet.
        contacts: Vec<Address>,
        /// It cannot reach its control group.
        #[serde(with = "Optional::<2>")]
        is_lost: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Greeting {
    pub from: Profile,
    pub standing: Standing,
    /// Drawn at each start, to tell apart two servers that have one node id.
    #[serde(with = "Optional::<2>")]
    pub process: u64,
}

/// A server that has greeted from an address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sighting {
    pub address: Address,
    pub node: NodeId,
    /// It is in no cluster.
    pub is_empty: bool,
}

/// The first one from a stranger asks to join.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MetaserverHeartbeat {
    pub from: Profile,
    pub known: Versions,
    /// Running, and willing to be a primary.
    pub ready: bool,
    pub progress: Progress,
    /// If given, the reply is held back until a map or this set changes, or a second has passed.
    pub known_ready: Option<BTreeSet<NodeId>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum HeartbeatReply {
    /// The maps were current at some moment during the call.
    Member {
        view: View,
        /// The servers that have lately said they are ready.
        ready: BTreeSet<NodeId>,
    },
    Removed,
}

/// A group whose lead the reporting server has just confirmed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LedGroup {
    pub bucket: BucketId,
    pub term: u64,
    pub voters: BTreeSet<NodeId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ControlReport {
    pub map: Arc<ClusterMap>,
    pub datanodes: Datanodes,
    pub vnodes_moved: u64,
    /// What its probes and its other tasks have found.
    #[serde(with = "Optional::<2>")]
    pub problems: Vec<Problem>,
    /// By how many milliseconds each datanode's wall clock is ahead of this server's.
    #[serde(with = "Optional::<2>")]
    pub clock_leads: Vec<(NodeId, i64)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServerReport {
    pub led: Vec<LedGroup>,
    pub buckets: Vec<BucketReport>,
    pub requests_per_second: f64,
    /// By this server's copy of the datanode map.
    pub writable: Result<()>,
    /// From the control group's primary.
    pub control: Option<ControlReport>,
    /// Its wall clock, in milliseconds since 1970.
    #[serde(with = "Optional::<2>")]
    pub clock: Option<u64>,
    #[serde(with = "Optional::<2>")]
    pub build: Build,
    /// Of its disk, worded to follow its name.
    #[serde(with = "Optional::<2>")]
    pub disk_problems: Vec<Problem>,
    /// Other servers than the map has at those addresses.
    #[serde(with = "Optional::<2>")]
    pub sightings: Vec<Sighting>,
    /// Another cluster, whose servers have lately taken this one for one of their own.
    #[serde(with = "Optional::<2>")]
    pub mistaken_for: Option<ClusterId>,
    /// The copies in its folder.
    #[serde(with = "Optional::<2>")]
    pub backups: Vec<ScheduledBackup>,
    /// In which it has opened its groups.
    #[serde(with = "Optional::<2>")]
    pub lineage: u64,
    /// Of each of those groups.
    #[serde(with = "Optional::<2>")]
    pub logs: BTreeMap<BucketId, LogExtent>,
}

#[tarpc::service]
pub trait ControlService {
    /// Works before either side has a cluster, and without a majority.
    async fn greet(greeting: Greeting) -> Greeting;

    /// On the control group's primary.
    async fn heartbeat(heartbeat: MetaserverHeartbeat) -> Routed<HeartbeatReply>;

    async fn report(with_vnodes: bool) -> Result<ServerReport>;

    /// Returns once no binary below `level` can open this server's folder.
    async fn raise_level(since: Since<2>, level: Level) -> Result<()>;

    /// On the control group's primary, once it has asked the datanodes.
    async fn history(since: Since<2>, question: HistoryQuestion) -> Routed<History>;

    /// On a bucket's primary, while the recovery that began `lineage` is under way. Commits the
    /// encoded amendments.
    async fn amend(since: Since<2>, lineage: u64, bucket: BucketId, batch: Bytes) -> Routed<()>;
}

reckonfs_net::rpc_client!(pub ControlClient = ControlServiceClient<ControlServiceRequest, ControlServiceResponse>);
