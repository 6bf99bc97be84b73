//! A bucket's primary at work: it turns clients' calls into commands for the state machine.
//!
//! All that it keeps in memory lasts for one term, and the next primary can do without it. Start
//! with `calls/change.rs`.

pub mod audit_log;
mod background;
mod blocks;
mod bucket;
mod calls;
mod cross_bucket;
mod groups;
mod history;
mod leases;
mod metrics;
mod primary;
mod quotas;
mod report;
mod split;

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak, atomic::AtomicU64},
    time::Instant,
};

use arc_swap::ArcSwap;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use reckonfs_common::{
    Result,
    blockio::BlockIo,
    host::wall_clock,
    ids::{BucketId, NodeId},
    net::{Accepted, Channel, security::Security, serve_rpc},
    protocol::{
        ledger::LedgerService,
        namespace::NamespaceService,
        refusal::{Refusal, Routed},
        routing::{MapCache, Router},
    },
    ring::{VNODES, VNode, cluster_map::ClusterMap},
};
use reckonfs_replication::{Group, Host};
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use self::{
    audit_log::AuditLog,
    blocks::ledger_service::LedgerServer,
    bucket::Bucket,
    calls::{recency::Recency, service::NamespaceServer, visitor::Visitor},
    cross_bucket::{
        outages::Outages,
        peer::{PeerClient, PeerServer, PeerService},
    },
    groups::Groups,
    leases::cache::AncestorCache,
    primary::Primary,
    quotas::tally::Tally,
    split::SmallDirectories,
};
pub use self::{blocks::fresh_ids::inode_floor, history::forgetful};
use crate::namespace::{BucketMachine, command::Command, tables::values::HolderId};

/// Further changes wait their turn.
const CHANGES_AT_ONCE: usize = 4096;
const SPILLS_AT_ONCE: usize = 64;
/// Each holds up to 16 MiB.
const MERGES_AT_ONCE: usize = 4;

#[derive(Clone)]
struct Hosted {
    bucket: Arc<Bucket>,
    background: CancellationToken,
}

pub struct Namespace {
    this: Weak<Self>,
    holder: HolderId,
    map_cache: MapCache,
    security: Security,
    shutdown: CancellationToken,
    buckets: ArcSwap<BTreeMap<BucketId, Hosted>>,
    map_current_at: watch::Sender<Option<Instant>>,
    ancestors: Arc<AncestorCache>,
    peers: Router<PeerClient>,
    outages: Outages,
    blocks: BlockIo,
    history: watch::Sender<history::LastHistory>,
    changes: Arc<Semaphore>,
    spills: Semaphore,
    merges: Semaphore,
    small_directories: Mutex<SmallDirectories>,
    pub audit_log: Arc<AuditLog>,
    groups: Groups,
    /// The totals of quota roots that may be a moment old, and those that may not.
    tally: Tally,
    exact_tally: Tally,
    renewing_tally: Arc<tokio::sync::Mutex<()>>,
    /// What this server has added up, as the accountant.
    accounts: Tally,
    /// By virtual node.
    requests: Vec<AtomicU64>,
}

/// Boxed, so that the state machine's code is compiled in this crate.
pub fn open(host: &Host, id: BucketId) -> BoxFuture<'_, Result<Group<BucketMachine>>> {
    Box::pin(host.open_group(id))
}

/// Gives a bucket of the cluster's first map its virtual nodes. Safe to repeat.
pub async fn found(group: &Group<BucketMachine>, first_map: &ClusterMap) -> Routed<()> {
    let owned = |vnode: &VNode| first_map.ring.owner(*vnode) == Some(group.id());
    let command = Command::Found {
        vnodes: VNode::all().filter(owned).collect(),
        superuser: first_map.settings.superuser.clone(),
        now: wall_clock::now(),
    };
    group.propose(&command).await?.map(drop)
}

fn busy_stopping() -> Refusal {
    crate::namespace::busy("the server was stopping")
}

impl Namespace {
    pub fn new(
        node: NodeId,
        map_cache: MapCache,
        security: Security,
        shutdown: CancellationToken,
    ) -> Arc<Self> {
        let namespace = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            holder: HolderId {
                node,
                run: rand::random(),
            },
            peers: Router::new(map_cache.clone(), Channel::Peer),
            blocks: BlockIo::new(map_cache.clone()),
            history: watch::Sender::default(),
            buckets: ArcSwap::default(),
            map_current_at: watch::Sender::default(),
            outages: Outages::default(),
            ancestors: Arc::default(),
            changes: Arc::new(Semaphore::new(CHANGES_AT_ONCE)),
            spills: Semaphore::new(SPILLS_AT_ONCE),
            merges: Semaphore::new(MERGES_AT_ONCE),
            small_directories: Mutex::default(),
            audit_log: Arc::default(),
            groups: Groups::default(),
            tally: Tally::default(),
            exact_tally: Tally::default(),
            renewing_tally: Arc::default(),
            accounts: Tally::default(),
            requests: (0..VNODES).map(|_| AtomicU64::new(0)).collect(),
            shutdown: shutdown.clone(),
            map_cache,
            security,
        });
        let this = namespace.clone();
        let background = async move { tokio::join!(this.renew_leases(), this.send_dir_times()) };
        tokio::spawn(shutdown.run_until_cancelled_owned(background));
        namespace
    }

    pub fn attach(self: &Arc<Self>, group: Group<BucketMachine>) {
        let hosted = Hosted {
            bucket: Arc::new(Bucket::new(group)),
            background: self.shutdown.child_token(),
        };
        let id = hosted.bucket.id;
        self.detach(id);
        self.buckets.rcu(|buckets| {
            let mut buckets = BTreeMap::clone(buckets);
            buckets.insert(id, hosted.clone());
            buckets
        });
        let background = background::run_while_leading(self.clone(), hosted.bucket);
        tokio::spawn(hosted.background.run_until_cancelled_owned(background));
    }

    pub fn detach(&self, id: BucketId) {
        let before = self.buckets.rcu(|buckets| {
            let mut buckets = BTreeMap::clone(buckets);
            buckets.remove(&id);
            buckets
        });
        if let Some(hosted) = before.get(&id) {
            hosted.background.cancel();
        }
    }

    /// Serves a connection on the namespace, peer or ledger channel.
    pub fn serve(self: Arc<Self>, accepted: Accepted) -> BoxFuture<'static, ()> {
        // Boxed, or it would be compiled in the caller's crate.
        Box::pin(self.serve_channel(accepted))
    }

    async fn serve_channel(self: Arc<Self>, accepted: Accepted) {
        let visitor = Arc::new(Visitor::new(&accepted));
        let (namespace, stream) = (self, accepted.stream);
        match accepted.channel {
            Channel::Namespace => {
                let session = NamespaceServer {
                    namespace,
                    visitor,
                    level: stream.level(),
                    recency: Recency::new(accepted.greeted, stream.level()),
                };
                serve_rpc(stream, session.serve()).await;
            }
            Channel::Peer => serve_rpc(stream, PeerServer(namespace).serve()).await,
            Channel::Ledger => {
                serve_rpc(stream, LedgerServer(namespace, accepted.principal).serve()).await;
            }
            _ => {}
        }
    }

    fn bucket(&self, id: BucketId) -> Routed<Arc<Bucket>> {
        let bucket = self
            .buckets
            .load()
            .get(&id)
            .map(|hosted| hosted.bucket.clone());
        bucket.ok_or(Refusal::NotPrimary { primary: None })
    }

    async fn primary(&self, bucket: Arc<Bucket>) -> Routed<Primary> {
        let term_state = bucket.lead().await?;
        let namespace = self.this.upgrade().ok_or_else(busy_stopping)?;
        Ok(Primary {
            namespace,
            bucket,
            term_state,
        })
    }
}
