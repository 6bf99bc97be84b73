//! The flat namespace, as one metaserver serves its buckets of it.

mod ancestors;
mod bucket;
mod change;
mod chooser;
mod chores;
mod fencing;
mod fresh_ids;
mod gathering;
mod history;
mod inspect;
mod lessor;
mod limits;
mod machine;
mod metrics;
mod outages;
mod peer;
mod prepare;
mod recency;
mod report;
mod resolve;
mod revocation;
mod service;
mod subtree;
mod transaction;
mod underway;

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak, atomic::AtomicU64},
    time::Instant,
};

use arc_swap::ArcSwap;
use reckonfs_common::{
    blockio::BlockIo,
    cluster_map::ClusterMap,
    directory::Directory,
    ids::{BucketId, NodeId},
    net::{Accepted, Channel, serve_rpc},
    ring::{VNODES, VNode},
    router::Router,
    security::Security,
    wall_clock,
    wire::{
        ledger::LedgerService,
        namespace::NamespaceService,
        routing::{Refusal, Routed},
    },
};
use reckonfs_replication::Group;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use self::{
    ancestors::Ancestors,
    bucket::Bucket,
    machine::command::{Command, HolderId},
    outages::Outages,
    peer::{PeerClient, PeerServer, PeerService},
    recency::Recency,
    revocation::Owner,
    service::{LedgerServer, Session},
};
pub use self::{history::forgetful, machine::BucketMachine};

/// Further changes wait their turn.
const CHANGES_AT_ONCE: usize = 4096;

#[derive(Clone)]
struct Hosted {
    bucket: Arc<Bucket>,
    chores: CancellationToken,
}

pub struct Namespace {
    this: Weak<Self>,
    holder: HolderId,
    directory: Directory,
    security: Security,
    shutdown: CancellationToken,
    buckets: ArcSwap<BTreeMap<BucketId, Hosted>>,
    map_current_at: watch::Sender<Option<Instant>>,
    ancestors: Arc<Ancestors>,
    peers: Router<PeerClient>,
    outages: Outages,
    blocks: BlockIo,
    history: watch::Sender<history::Heard>,
    changes: Arc<Semaphore>,
    /// By virtual node.
    requests: Vec<AtomicU64>,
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
    machine::busy("the server was stopping")
}

impl Namespace {
    pub fn new(
        node: NodeId,
        directory: Directory,
        security: Security,
        shutdown: CancellationToken,
    ) -> Arc<Self> {
        let namespace = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            holder: HolderId {
                node,
                run: rand::random(),
            },
            peers: Router::new(directory.clone(), Channel::Peer),
            blocks: BlockIo::new(directory.clone()),
            history: watch::Sender::default(),
            buckets: ArcSwap::default(),
            map_current_at: watch::Sender::default(),
            outages: Outages::default(),
            ancestors: Arc::default(),
            changes: Arc::new(Semaphore::new(CHANGES_AT_ONCE)),
            requests: (0..VNODES).map(|_| AtomicU64::new(0)).collect(),
            shutdown: shutdown.clone(),
            directory,
            security,
        });
        let this = namespace.clone();
        let chores = async move { tokio::join!(this.renew_leases(), this.send_touches()) };
        tokio::spawn(shutdown.run_until_cancelled_owned(chores));
        namespace
    }

    pub fn attach(self: &Arc<Self>, group: Group<BucketMachine>) {
        let hosted = Hosted {
            bucket: Arc::new(Bucket::new(group)),
            chores: self.shutdown.child_token(),
        };
        let id = hosted.bucket.id;
        self.detach(id);
        self.buckets.rcu(|buckets| {
            let mut buckets = BTreeMap::clone(buckets);
            buckets.insert(id, hosted.clone());
            buckets
        });
        let chores = chores::run_while_leading(self.clone(), hosted.bucket);
        tokio::spawn(hosted.chores.run_until_cancelled_owned(chores));
    }

    pub fn detach(&self, id: BucketId) {
        let before = self.buckets.rcu(|buckets| {
            let mut buckets = BTreeMap::clone(buckets);
            buckets.remove(&id);
            buckets
        });
        if let Some(hosted) = before.get(&id) {
            hosted.chores.cancel();
        }
    }

    /// Serves a connection on the namespace, peer or ledger channel.
    pub async fn serve(self: &Arc<Self>, accepted: Accepted) {
        let (namespace, stream) = (self.clone(), accepted.stream);
        match accepted.channel {
            Channel::Namespace => {
                let session = Session {
                    namespace,
                    principal: accepted.principal,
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

    async fn owner(&self, bucket: Arc<Bucket>) -> Routed<Owner> {
        let tenure = bucket.lead().await?;
        let namespace = self.this.upgrade().ok_or_else(busy_stopping)?;
        Ok(Owner {
            namespace,
            bucket,
            tenure,
        })
    }
}
