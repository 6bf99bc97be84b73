//! One datanode as a client knows it: the connections to it, and how it has behaved.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use reckonfs_base::{
    Error, Result,
    ids::{BlockId, NodeId},
};
use reckonfs_protocol::routing::MapCache;

use crate::{
    link::{DataCall, DataLink},
    messages::Request,
    packet::PACKET_BYTES,
    steering::experience::Experience,
};

const BULK_LINKS: u64 = 3;
const PINGS: usize = 3;

/// Which connection a call takes, so that small calls never queue behind whole packets.
#[derive(Clone, Copy)]
pub enum Lane {
    Quick,
    /// One block always takes the same connection, which keeps its writes in order.
    Bulk(BlockId),
    /// The packet at this offset. Neighbours take different connections, and so different cores.
    Packet(u64),
}

pub struct Peer {
    pub node: NodeId,
    map_cache: MapCache,
    quick: Arc<DataLink>,
    bulk: [Arc<DataLink>; BULK_LINKS as usize],
    pub experience: Arc<Mutex<Experience>>,
}

impl Peer {
    pub fn new(node: NodeId, map_cache: MapCache) -> Self {
        let experience = Arc::<Mutex<Experience>>::default();
        let link = || DataLink::new(node, experience.clone());
        Self {
            node,
            map_cache,
            quick: link(),
            bulk: std::array::from_fn(|_| link()),
            experience,
        }
    }

    pub fn call(&self, lane: Lane, request: Request, payload: Bytes) -> DataCall {
        let link = match lane {
            Lane::Quick => &self.quick,
            Lane::Bulk(block) => &self.bulk[(block.0 % BULK_LINKS) as usize],
            Lane::Packet(offset) => {
                &self.bulk[(offset / PACKET_BYTES as u64 % BULK_LINKS) as usize]
            }
        };
        link.call(&self.map_cache, request, payload)
    }

    /// The best of a few round trips, since noise only ever adds time.
    pub async fn round_trip(&self) -> Result<Duration> {
        let mut best = Duration::MAX;
        for _ in 0..PINGS {
            let answer = self.call(Lane::Quick, Request::Ping, Bytes::new()).await?;
            best = best.min(answer.latency);
        }
        Ok(best)
    }

    /// Whether it failed or stalled lately, and has said nothing since.
    pub fn is_failing(&self, now: Instant) -> bool {
        self.experience.lock().is_failing(now)
    }

    pub fn is_troubled(&self, now: Instant) -> bool {
        self.is_failing(now) || self.experience.lock().is_slow(now)
    }

    /// Puts its address in the message.
    pub fn blame(&self, error: Error) -> Error {
        match self.map_cache.datanode_map().node(self.node) {
            Some(node) => error.about(format_args!("datanode {}", node.address)),
            None => error.about(format_args!("datanode {}", self.node)),
        }
    }
}
