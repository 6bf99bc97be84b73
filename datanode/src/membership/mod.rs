//! A datanode's place in its cluster: joining it, heartbeats, and the map that it acts on.

mod fence;
mod heartbeat;
mod opening;

use std::time::Duration;

pub(crate) use fence::Fence;
pub(crate) use heartbeat::{Membership, Standing};
pub(crate) use opening::beat_while_opening;
use reckonfs_common::{
    ErrorKind, Result,
    directory::Directory,
    folder::Folder,
    net::{Address, Connector},
    security::Security,
};
use tokio_util::sync::CancellationToken;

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
) -> Result<Option<Directory>> {
    // Naming the cluster keeps metaservers with empty folders from founding another.
    let mut connector = Connector::for_server(security);
    if let Some(cluster) = folder.cluster() {
        connector = connector.expecting(cluster);
    }
    let connect = async {
        let (mut pause, mut attempts) = (FIRST_RETRY, 0);
        loop {
            match Directory::connect(seeds.clone(), connector.clone()).await {
                Ok(directory) => {
                    let map = directory.cluster_map();
                    folder.bind_cluster(map.cluster)?;
                    folder.raise_level(map.level)?;
                    return Ok(directory);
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
