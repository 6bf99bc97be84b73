//! Raft's messages. Those of all groups share one connection to each peer.
//!
//! A checkpoint has a connection of its own, so that it holds up no heartbeat. Start with `peer.rs`.

mod checkpoint;
mod frame;
mod inbound;
mod link;
mod peer;
mod stamps;

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use reckonfs_common::{
    ErrorKind, Result,
    address::Address,
    ids::NodeId,
    net::{Channel, Connector, Stream},
};
use tokio::{sync::watch, time::Instant};

use self::link::RaftLink;
pub use self::{inbound::serve, peer::RaftPeers};
use crate::{
    HostConfig,
    health::HostHealth,
    recovery::{Incidents, Stamps},
    room::Room,
};

/// Longer than any election that a hang-up sets off.
const CALLER_MEMORY: Duration = Duration::from_secs(60);

pub struct Network {
    pub node: NodeId,
    pub connector: Connector,
    pub health: HostHealth,
    pub stamps: Stamps,
    pub incidents: Incidents,
    pub room: Arc<Room>,
    addresses: Arc<dyn Fn(NodeId) -> Option<Address> + Send + Sync>,
    links: Mutex<HashMap<NodeId, Arc<RaftLink>>>,
    /// How many connections each peer has open to this server, and since when.
    callers: Mutex<HashMap<NodeId, (usize, Instant)>>,
    /// Fires when one of those connections ends.
    pub hang_ups: watch::Sender<()>,
}

impl Network {
    pub fn new(config: HostConfig, stamps: Stamps, health: HostHealth) -> Arc<Self> {
        Arc::new(Self {
            node: config.node,
            connector: config.connector,
            health,
            stamps,
            incidents: config.incidents,
            room: Arc::default(),
            addresses: config.addresses,
            links: Mutex::default(),
            callers: Mutex::default(),
            hang_ups: watch::Sender::default(),
        })
    }

    pub fn name_of(&self, peer: NodeId) -> String {
        (self.addresses)(peer).map_or_else(|| peer.to_string(), |it| it.to_string())
    }

    /// False soon after a peer's process dies, since the kernel then closes its connections.
    pub fn is_connected(&self, peer: NodeId) -> bool {
        (self.callers.lock().get(&peer)).is_some_and(|&(count, _)| count > 0)
    }

    /// When a peer that is not connected closed its last connection.
    pub fn hung_up(&self, peer: NodeId) -> Option<Instant> {
        let &(count, since) = self.callers.lock().get(&peer)?;
        (count == 0).then_some(since)
    }

    fn count_connections(&self, peer: NodeId, change: isize) {
        let mut callers = self.callers.lock();
        let count = callers.get(&peer).map_or(0, |&(count, _)| count);
        callers.insert(peer, (count.saturating_add_signed(change), Instant::now()));
        callers.retain(|_, (count, since)| *count > 0 || since.elapsed() < CALLER_MEMORY);
        self.hang_ups.send_if_modified(|()| change < 0);
    }

    fn link(&self, peer: NodeId) -> Arc<RaftLink> {
        self.links.lock().entry(peer).or_default().clone()
    }

    async fn connect(&self, peer: NodeId) -> Result<Stream> {
        let address = (self.addresses)(peer).ok_or_else(|| {
            ErrorKind::Unavailable.because(format!("metaserver {peer} has no known address"))
        })?;
        self.connector
            .connect(&address, Some(peer), Channel::Raft)
            .await
    }
}
