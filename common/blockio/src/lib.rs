//! Reads and writes blocks on datanodes, for clients and servers alike.
//!
//! A write counts once a majority of the replicas has synced it, and a read returns only bytes that
//! have passed their checksums. Start with `upload.rs`, and then `read.rs`.
//!
//! This crate promises no stable API. Applications use `reckonfs-client`.

pub mod buffer;
pub mod checksum;
pub mod frame;
mod link;
mod local;
pub mod messages;
pub mod packet;
mod peer;
mod read;
mod retry;
mod seal;
mod steering;
mod upload;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use reckonfs_base::{Result, ids::NodeId};
use reckonfs_placement::Copies;
use reckonfs_protocol::routing::MapCache;

pub use self::{local::LocalReplicas, retry::Retry, upload::Upload};
use self::{peer::Peer, read::HedgeBudget, steering::ranking::Distances};

const DEFAULT_PATIENCE: Duration = Duration::from_secs(30);
/// Packets in flight for one stream, and for all the streams of a process together.
const STREAM_WINDOW: usize = 8;
const PROCESS_WINDOW: usize = 64;

static STREAMS: AtomicUsize = AtomicUsize::new(0);

/// Connections to datanodes, and what has been learnt about them. Clones share both.
#[derive(Clone)]
pub struct BlockIo {
    shared: Arc<Shared>,
    patience: Duration,
    copies: Copies,
}

struct Shared {
    map_cache: MapCache,
    peers: RwLock<HashMap<NodeId, Arc<Peer>>>,
    /// Peers that writers would rather avoid, the latest last.
    troubled: Mutex<Vec<Arc<Peer>>>,
    distances: Distances,
    hedges: HedgeBudget,
}

impl BlockIo {
    pub fn new(map_cache: MapCache) -> Self {
        let shared = Arc::new(Shared {
            map_cache,
            peers: RwLock::default(),
            troubled: Mutex::default(),
            distances: Distances::default(),
            hedges: HedgeBudget::default(),
        });
        Self {
            shared,
            patience: DEFAULT_PATIENCE,
            copies: Copies::Usual,
        }
    }

    /// For reading the blocks of a file of this class.
    pub fn with_copies(self, copies: Copies) -> Self {
        Self { copies, ..self }
    }

    /// How long to keep trying while datanodes are out of reach.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    pub fn map_cache(&self) -> &MapCache {
        &self.shared.map_cache
    }

    /// The time that a call to `node` spends on the network.
    pub async fn round_trip(&self, node: NodeId) -> Result<Duration> {
        self.peer(node).round_trip().await
    }

    fn is_adaptive(&self) -> bool {
        self.map_cache().cluster_map().settings.adaptive
    }

    fn peer(&self, node: NodeId) -> Arc<Peer> {
        if let Some(peer) = self.shared.peers.read().get(&node) {
            return peer.clone();
        }
        let new = || Arc::new(Peer::new(node, self.map_cache().clone()));
        self.shared
            .peers
            .write()
            .entry(node)
            .or_insert_with(new)
            .clone()
    }
}

/// One stream's claim on the memory that all the streams of a process share.
pub struct StreamShare(());

impl StreamShare {
    pub fn claim() -> Self {
        STREAMS.fetch_add(1, Relaxed);
        Self(())
    }

    /// How many packets the stream may have in flight now.
    pub fn window(&self) -> usize {
        (PROCESS_WINDOW / STREAMS.load(Relaxed).max(1)).clamp(1, STREAM_WINDOW)
    }
}

impl Drop for StreamShare {
    fn drop(&mut self) {
        STREAMS.fetch_sub(1, Relaxed);
    }
}
