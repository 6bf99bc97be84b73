//! A datanode's place in its cluster: joining it, heartbeats, and the map that it acts on.
//!
//! It never goes back to an older map. Start with `heartbeat.rs`.

pub mod adopted_map;
mod heartbeat;
mod opening;

use std::time::Duration;

use reckonfs_common::{
    ErrorKind, Result,
    address::Address,
    host::folder::Folder,
    net::{Connector, security::Security},
    protocol::routing::MapCache,
};
use tokio_util::sync::CancellationToken;

pub(crate) use self::{
    adopted_map::AdoptedMap,
    heartbeat::{AuditSummary, Heartbeats},
    opening::beat_while_opening,
};

const FIRST_RETRY: Duration = Duration::from_millis(25);
const LAST_RETRY: Duration = Duration::from_millis(400);
/// Servers start in any order, so the first failures are not worth a line in the log.
const QUIET_ATTEMPTS: u64 = 8;
const ATTEMPTS_A_WARNING: u64 = 150;

/// Waits for a metaserver, and ties the folder to its cluster. Refuses a cluster other than the
/// folder's before anything is touched. `None` means that `shutdown` came first.
pub(crate) async fn join(
    folder: &Folder,
    seeds: Vec<Address>,
    security: &Security,
    shutdown: &CancellationToken,
) -> Result<Option<MapCache>> {
    // Naming the cluster keeps metaservers with empty folders from founding another.
    let mut connector = Connector::for_server(security);
    if let Some(cluster) = folder.cluster() {
        connector = connector.expecting(cluster);
    }
    let connect = async {
        let (mut pause, mut attempts) = (FIRST_RETRY, 0);
        loop {
            match MapCache::connect(seeds.clone(), connector.clone()).await {
                Ok(map_cache) => {
                    let map = map_cache.cluster_map();
                    folder.bind_cluster(map.cluster)?;
                    folder.raise_level(map.level)?;
                    return Ok(map_cache);
                }
                Err(error) if error.kind() != ErrorKind::Unavailable => return Err(error),
                Err(error) if attempts % ATTEMPTS_A_WARNING == QUIET_ATTEMPTS => {
                    tracing::warn!(%error, "waiting for a metaserver");
                }
                Err(_) => {}
            }
            tokio::time::sleep(pause).await;
            (pause, attempts) = (LAST_RETRY.min(pause * 2), attempts + 1);
        }
    };
    shutdown.run_until_cancelled(connect).await.transpose()
}
