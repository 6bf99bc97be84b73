//! The datanode works out alone what it should hold: reverse lookup, intersected with the ledger,
//! against the disk. It fetches what is missing, and erases only on proof.

mod auditor;
mod catch_up;
mod findings;
mod open_blocks;
mod peers;
mod reclaim;
mod service;
mod shortfalls;

pub(crate) use findings::replicas_on;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind, Result, blockio::BlockIo, directory::Directory, folder::Folder, ids::NodeId,
    level::Level, load::Load, net::Address, wire::audit::Holding,
};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub(crate) use self::shortfalls::Shortfalls;
use self::{auditor::Auditor, peers::Peers};
use crate::{
    membership::{Fence, Membership},
    repair::Repairs,
    scrub,
    store::{Replica, Store},
    witness::Witness,
};

pub(crate) struct KeeperConfig {
    pub node: NodeId,
    /// As advertised.
    pub address: Address,
    pub rack: Option<String>,
    pub folder: Arc<Folder>,
    pub shortfalls: Shortfalls,
    pub audit_interval: Duration,
    pub directory: Directory,
    pub store: Store,
    pub witness: Arc<Witness>,
    pub blockio: BlockIo,
    pub fence: Fence,
    pub load: Arc<dyn Fn() -> Load + Send + Sync>,
}

impl KeeperConfig {
    /// The highest that this node has heard of, even if it has yet to adopt that map.
    pub fn generation(&self) -> u16 {
        (self.fence.generation()).max(self.directory.highest_generation())
    }

    pub async fn raise_level(&self, level: Level) -> Result<()> {
        if level <= self.folder.level() {
            return Ok(());
        }
        let folder = self.folder.clone();
        let raised = tokio::task::spawn_blocking(move || folder.raise_level(level)).await;
        raised.map_err(std::io::Error::from)?
    }
}

/// All that a datanode does unasked: heartbeats, the audit, repair and the scrub.
pub(crate) struct Keeper {
    config: Arc<KeeperConfig>,
    membership: Membership,
    peers: Peers,
    repairs: Repairs,
    /// How the disk did in the last probe. `None` until the control group has reached this node.
    probed: Mutex<Option<Result<()>>>,
}

impl Keeper {
    pub fn new(config: KeeperConfig) -> Arc<Self> {
        let config = Arc::new(config);
        Arc::new(Self {
            membership: Membership::new(config.clone()),
            peers: Peers::new(config.node, config.directory.connector().clone()),
            repairs: Repairs::new(config.clone()),
            probed: Mutex::default(),
            config,
        })
    }

    /// Returns at `shutdown`, or when an operator has removed the node.
    pub async fn run(self: Arc<Self>, shutdown: CancellationToken) -> Result<()> {
        // Tasks of their own, so that a long audit cannot delay a heartbeat.
        let mut tasks = JoinSet::new();
        let keeper = self.clone();
        tasks.spawn(async move { keeper.repairs.run().await });
        tasks.spawn(Auditor::new(self.clone()).run());
        tasks.spawn(scrub::read_everything(self.config.clone()));
        tasks.spawn(self.config.witness.clone().keep_saved());
        tasks.spawn(scrub::watch_files(self.config.clone()));
        let outcome = tokio::select! {
            outcome = self.membership.run() => outcome,
            _ = tasks.join_next() => Err(ErrorKind::Internal.because("the audit has stopped")),
            () = shutdown.cancelled() => {
                self.membership.say_farewell().await;
                Ok(())
            }
        };
        tasks.shutdown().await;
        outcome
    }

    /// `Ok` once the node is in the map and in touch with its cluster.
    pub fn health(&self) -> Result<()> {
        self.membership.health()
    }

    /// `Ok` if the control group has reached this node, and its disk took a write.
    pub fn last_probe(&self) -> Result<()> {
        let config = &self.config;
        match self.probed.lock().clone() {
            Some(disk) => disk,
            None if config.directory.cluster_map().level == Level::FIRST => Ok(()),
            None => Err(ErrorKind::Unavailable.because(format!(
                "the control group has not reached this datanode at {}; check --advertise",
                config.address
            ))),
        }
    }
}

impl From<Replica> for Holding {
    fn from(replica: Replica) -> Self {
        Self {
            length: replica.length,
            sealed: replica.sealed,
            damaged: replica.damaged,
        }
    }
}
