//! Heartbeats while the store opens. Rebuilding the index of a large disk takes longer than the
//! silence after which a datanode counts as dead.

use std::convert::Infallible;

use reckonfs_common::{
    address::Address,
    ids::NodeId,
    level::Build,
    net::Channel,
    protocol::{
        datanode_control::{DatanodeHeartbeat, DiskState, MembershipClient},
        routing::{MapCache, Router},
    },
};
use tokio::time::sleep;

use super::{
    AdoptedMap,
    heartbeat::{CONTROL, INTERVAL, PATIENCE},
};

pub(crate) async fn beat_while_opening(
    map_cache: &MapCache,
    node: NodeId,
    address: &Address,
    adopted_map: &AdoptedMap,
) -> Infallible {
    let router = Router::new(map_cache.clone(), Channel::Placement);
    let send = |client: MembershipClient, context, _| {
        let heartbeat = Box::new(DatanodeHeartbeat {
            node,
            address: address.clone(),
            rack: None,
            load: Default::default(),
            blocks: 0,
            used_bytes: 0,
            backlog: Default::default(),
            caught_up: Vec::new(),
            map_version: adopted_map.map().version,
            generation: adopted_map.generation(),
            // So that 0.1.0, too, counts it as down and not as silent.
            stopping: true,
            build: Build::own().clone(),
            audit: Default::default(),
            process: Default::default(),
            disk: DiskState::Opening,
        });
        async move { client.heartbeat(context, heartbeat).await }
    };
    loop {
        // Most stores are open before the first.
        sleep(INTERVAL).await;
        if let Err(error) = router.call(CONTROL, PATIENCE, send).await {
            tracing::debug!(%error, "cannot say that the store is opening");
        }
    }
}
