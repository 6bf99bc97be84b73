//! The superuser's calls. Each is safe to repeat, and is repeated through a failover.
//!
//! Orders go to the control group's primary, and are here. `replicas.rs` asks every metaserver, and
//! `undo.rs` has the calls that follow an accident.

mod audit_log;
mod replicas;
mod secrets;
mod undo;

use std::{sync::Arc, time::Duration};

use reckonfs_common::{
    Result,
    ids::BucketId,
    level::{Level, Since},
    net::{Channel, RpcClient},
    protocol::{
        cluster::ClusterClient,
        datanode_control::{DatanodeOrder, Departure, MembershipClient},
        refusal::Routed,
        routing::{MapCache, Router, Target},
    },
    ring::{cluster_map::ClusterMap, events::Order},
};
use tarpc::{client::RpcError, context::Context};

pub use self::{
    audit_log::MergedLog,
    replicas::{checkpoint, verify},
    secrets::SecretsLink,
    undo::{await_one_lineage, grant_read, plan_recovery, reclaim, reclaim_all, recover},
};

/// How long the control group may be without a primary.
pub const PATIENCE: Duration = Duration::from_secs(30);

async fn ask_control<C: RpcClient, T, F>(
    map_cache: &MapCache,
    channel: Channel,
    send: impl Fn(C, Context) -> F,
) -> Result<T>
where
    F: Future<Output = Result<Routed<T>, RpcError>>,
{
    let router = Router::new(map_cache.clone(), channel);
    let send = |client, context, _| send(client, context);
    (router.call(Target::Bucket(BucketId::CONTROL), PATIENCE, send)).await
}

/// Returns the map that shows the order.
pub async fn order(map_cache: &MapCache, order: Order) -> Result<Arc<ClusterMap>> {
    let order = &order;
    let send = |it: ClusterClient, context| async move { it.order(context, order.clone()).await };
    let map = ask_control(map_cache, Channel::Cluster, send).await?;
    map_cache.install_cluster_map(map.clone());
    Ok(map)
}

pub async fn order_datanode(map_cache: &MapCache, order: DatanodeOrder) -> Result<()> {
    let send = |it: MembershipClient, context| async move { it.order(context, order).await };
    ask_control(map_cache, Channel::Placement, send).await
}

pub async fn departures(map_cache: &MapCache) -> Result<Vec<Departure>> {
    let send = |it: MembershipClient, context| async move { it.departures(context).await };
    ask_control(map_cache, Channel::Placement, send).await
}

/// Returns the number of moves that it started.
pub async fn rebalance(map_cache: &MapCache) -> Result<u64> {
    let send = |it: ClusterClient, context| async move { it.rebalance(context).await };
    ask_control(map_cache, Channel::Cluster, send).await
}

/// False if the cluster knows of no rollback.
pub async fn accept_rollback(map_cache: &MapCache) -> Result<bool> {
    let generation = map_cache.status().await?.map.generation;
    let send = |it: ClusterClient, context| async move {
        it.accept_rollback(context, Since, generation).await
    };
    ask_control(map_cache, Channel::Cluster, send).await
}

/// Returns a map that is at `level` or above.
pub async fn finish_upgrade(map_cache: &MapCache, level: Level) -> Result<Arc<ClusterMap>> {
    let send =
        |it: ClusterClient, context| async move { it.finish_upgrade(context, Since, level).await };
    ask_control(map_cache, Channel::Cluster, send).await
}
