//! The superuser's calls about deleted bytes and lost metaservers.

use std::{collections::BTreeSet, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use reckonfs_common::{
    ErrorKind, Result,
    ids::{BlockId, NodeId},
    level::{Level, Since},
    net::{Channel, Pool, security::Capability},
    protocol::{
        cluster::{ClusterClient, ClusterStatus},
        recovery::{RecoveryOrder, Survivors},
        refusal::Refusal,
        report::Reclaimed,
        routing::{MapCache, Router, Target},
    },
};
use tokio::time::{Instant, sleep};

use super::{PATIENCE, ask_control};

const BUCKETS_AT_ONCE: usize = 16;
const POLL: Duration = Duration::from_millis(200);
const START_TIME: Duration = Duration::from_secs(10);

/// Gives up the blocks of all that was deleted at least `age` ago.
pub async fn reclaim(map_cache: &MapCache, age: Duration) -> Result<Reclaimed> {
    let map = map_cache.cluster_map();
    map.level.require(Level(2), "delayed reclaim")?;
    let ask = |bucket| async move {
        let send = |it: ClusterClient, context, bucket| async move {
            it.reclaim(context, Since, bucket, age).await
        };
        // An order is taken only on a young connection.
        let router = Router::new(map_cache.clone(), Channel::Cluster);
        router.call(Target::Bucket(bucket), PATIENCE, send).await
    };
    let asked = Vec::from_iter(map.namespace_buckets().map(|(bucket, _)| ask(bucket)));
    let add = |sum: Reclaimed, more: Reclaimed| async move {
        Ok(Reclaimed {
            bytes: sum.bytes + more.bytes,
            oldest: sum.oldest.max(more.oldest),
        })
    };
    let replies = stream::iter(asked).buffer_unordered(BUCKETS_AT_ONCE);
    replies.try_fold(Reclaimed::default(), add).await
}

/// As [`reclaim`], but waits a while for trees that have just been deleted. Returns the bytes.
pub async fn reclaim_all(map_cache: &MapCache, age: Duration) -> Result<u64> {
    let began = Instant::now();
    while age.is_zero()
        && map_cache.status().await?.lazy_updates.rm > 0
        && began.elapsed() < PATIENCE
    {
        sleep(POLL).await;
    }
    // What a bucket has freed of other buckets' blocks reaches them within a moment.
    sleep(2 * POLL).await;
    Ok(reclaim(map_cache, age).await?.bytes)
}

/// A capability to read any block, whether or not a file names it.
pub async fn grant_read(map_cache: &MapCache, block: BlockId) -> Result<Capability> {
    if !(map_cache.connector().credentials()).is_some_and(|it| it.is_secure()) {
        return Ok(Capability::default());
    }
    let send = |it: ClusterClient, context| async move {
        let granted = it.grant_read(context, Since, block).await?;
        Ok(granted.map_err(Refusal::from))
    };
    ask_control(map_cache, Channel::Cluster, send).await
}

/// The status, once a recovery that has just been ordered has reached the server that gives it.
pub async fn await_one_lineage(map_cache: &MapCache) -> Result<ClusterStatus> {
    let began = Instant::now();
    loop {
        let status = map_cache.status().await;
        let is_stale = |it: &ClusterStatus| map_cache.cluster_map().supersedes(&it.map);
        if status.as_ref().is_ok_and(|it| !is_stale(it)) || began.elapsed() > PATIENCE {
            return status;
        }
        sleep(POLL).await;
    }
}

/// Changes nothing, and returns the groups that have no majority without the `lost` members of the
/// cached map. It waits a little for servers that the operator has only just started.
pub async fn plan_recovery(map_cache: &MapCache, lost: &BTreeSet<NodeId>) -> Result<Survivors> {
    let began = Instant::now();
    loop {
        match order_recovery(map_cache, lost, true).await {
            Err(error)
                if error.kind() == ErrorKind::Unavailable && began.elapsed() < START_TIME =>
            {
                sleep(POLL).await;
            }
            outcome => return outcome,
        }
    }
}

pub async fn recover(map_cache: &MapCache, lost: &BTreeSet<NodeId>) -> Result<Survivors> {
    order_recovery(map_cache, lost, false).await
}

async fn order_recovery(
    map_cache: &MapCache,
    lost: &BTreeSet<NodeId>,
    is_trial: bool,
) -> Result<Survivors> {
    let map = map_cache.cluster_map();
    let first = map.metaservers.iter().find(|(it, _)| !lost.contains(it));
    let Some((&node, server)) = first else {
        let message = "no metaserver would be left to go on from; restore a backup";
        return Err(ErrorKind::InvalidInput.because(message));
    };
    let order = RecoveryOrder {
        lineage: map.lineage,
        lost: lost.clone(),
        is_trial,
    };
    let send = |it: ClusterClient, context| async move { it.recover(context, Since, order).await };
    let pool = Pool::new(map_cache.connector().clone(), Channel::Cluster);
    let reply = pool.call(&server.address, Some(node), PATIENCE, send).await;
    reply.map_err(|failure| {
        let error = reckonfs_common::Error::from(failure);
        error.kind().because(format!(
            "{error}; start that metaserver on its folder, or if that is gone for good, name it in --lost"
        ))
    })?
}
