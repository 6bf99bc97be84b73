//! All that a datanode does unasked: heartbeats, the audit, repair and the scrub.

use std::sync::Arc;

use parking_lot::Mutex;
use reckonfs_common::{ErrorKind, Result, level::Level};

use crate::{membership::Heartbeats, parts::Parts, peers::Peers, repair::Repairs};

pub(crate) struct Maintenance {
    pub parts: Arc<Parts>,
    pub heartbeats: Heartbeats,
    pub peers: Peers,
    pub repairs: Repairs,
    /// How the disk did in the last probe. `None` until the control group has reached this node.
    pub probed: Mutex<Option<Result<()>>>,
}

impl Maintenance {
    pub fn new(parts: Parts) -> Arc<Self> {
        let parts = Arc::new(parts);
        Arc::new(Self {
            heartbeats: Heartbeats::new(parts.clone()),
            peers: Peers::new(parts.node, parts.map_cache.connector().clone()),
            repairs: Repairs::new(parts.clone()),
            probed: Mutex::default(),
            parts,
        })
    }

    /// `Ok` once the node is in the map and in touch with its cluster.
    pub fn health(&self) -> Result<()> {
        self.heartbeats.health()
    }

    /// `Ok` if the control group has reached this node, and its disk took a write.
    pub fn last_probe(&self) -> Result<()> {
        let parts = &self.parts;
        match self.probed.lock().clone() {
            Some(disk) => disk,
            None if parts.map_cache.cluster_map().level == Level::FIRST => Ok(()),
            None => Err(ErrorKind::Unavailable.because(format!(
                "the control group has not reached this datanode at {}; check --advertise",
                parts.address
            ))),
        }
    }
}
