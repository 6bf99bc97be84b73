//! What a datanode's background tasks share.

use std::{sync::Arc, time::Duration};

use reckonfs_common::{
    Result, address::Address, blockio::BlockIo, host::folder::Folder, ids::NodeId, level::Level,
    placement::load::Load, protocol::routing::MapCache,
};

use crate::{membership::AdoptedMap, shortfalls::Shortfalls, store::BlockStore, witness::Witness};

pub(crate) struct Parts {
    pub node: NodeId,
    /// As advertised.
    pub address: Address,
    pub rack: Option<String>,
    pub folder: Arc<Folder>,
    pub shortfalls: Shortfalls,
    pub audit_interval: Duration,
    pub map_cache: MapCache,
    pub store: BlockStore,
    pub witness: Arc<Witness>,
    pub blockio: BlockIo,
    pub adopted_map: AdoptedMap,
    pub load: Arc<dyn Fn() -> Load + Send + Sync>,
}

impl Parts {
    /// The highest that this node has heard of, even if it has yet to adopt that map.
    pub fn generation(&self) -> u16 {
        (self.adopted_map.generation()).max(self.map_cache.highest_generation())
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
