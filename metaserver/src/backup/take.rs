//! Takes a backup, as a client of the metaservers.

use std::{collections::BTreeSet, path::Path, time::Duration};

use futures::{future::BoxFuture, future::join_all};
use reckonfs_common::{
    Error, ErrorKind, Result,
    ids::NodeId,
    net::{Channel, Pool},
    protocol::{
        cluster::{BackupTicket, ClusterClient, ClusterStatus},
        routing::MapCache,
    },
};
use tarpc::{client::RpcError, context::Context};
use tokio::time::{Instant, sleep};

use super::{
    Summary,
    draft::Draft,
    gather::{Cut, gather},
    snapshots::LONGEST_PAUSE,
};

/// How long to go on trying for a cut while primaries are changing.
const PATIENCE: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_millis(500);
const EXPORT_TIMEOUT: Duration = Duration::from_secs(60);

struct BackupRun<'a> {
    map_cache: &'a MapCache,
    pool: Pool<ClusterClient>,
    ticket: BackupTicket,
}

/// Writes a backup to `path`, which gets the whole of it or stays as it was.
pub fn take<'a>(map_cache: &'a MapCache, path: &'a Path) -> BoxFuture<'a, Result<Summary>> {
    Box::pin(async move {
        let mut draft = Draft::beside(path)?;
        let summary = take_into(map_cache, &mut draft).await?;
        draft.publish(path).await.map(|()| summary)
    })
}

pub async fn take_into(map_cache: &MapCache, draft: &mut Draft) -> Result<Summary> {
    let mut run = BackupRun {
        map_cache,
        pool: Pool::new(map_cache.connector().clone(), Channel::Cluster),
        ticket: 0,
    };
    let deadline = Instant::now() + PATIENCE;
    let cut = loop {
        run.ticket = rand::random();
        match run.cut().await {
            Err(error) if may_pass(&error) && Instant::now() < deadline => sleep(RETRY).await,
            cut => break cut?,
        }
    };
    let (map, ticket) = (map_cache.cluster_map(), run.ticket);
    let export = |node, id, index| {
        let export = move |client: ClusterClient, context| async move {
            client.export(context, ticket, id, index).await
        };
        run.call(node, EXPORT_TIMEOUT, export)
    };
    gather(map.cluster, &cut, draft, export).await?;
    Ok(Summary {
        cluster: map.cluster,
        level: map.level,
        groups: cut.len(),
        bytes: draft.bytes(),
    })
}

fn may_pass(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::Unavailable | ErrorKind::OutcomeUnknown
    )
}

impl BackupRun<'_> {
    async fn cut(&self) -> Result<Cut> {
        let ticket = self.ticket;
        let primaries = primaries(&self.map_cache.status().await?)?;
        let pause =
            |client: ClusterClient, context| async move { client.pause(context, ticket).await };
        let resume =
            |client: ClusterClient, context| async move { client.resume(context, ticket).await };
        let paused = join_all(
            primaries
                .iter()
                .map(|&it| self.call(it, LONGEST_PAUSE, pause)),
        )
        .await;
        let resumed = join_all(
            primaries
                .iter()
                .map(|&it| self.call(it, LONGEST_PAUSE, resume)),
        )
        .await;
        paused.into_iter().collect::<Result<()>>()?;
        let mut cut = Cut::new();
        for (&node, unchanged) in primaries.iter().zip(resumed) {
            cut.extend(unchanged?.into_iter().map(|(id, term)| (id, (node, term))));
        }
        // Groups are never destroyed, so a later map lists all that there were at the cut.
        let after = self.map_cache.status().await?;
        self::primaries(&after)?;
        match after.map.buckets.keys().find(|id| !cut.contains_key(id)) {
            Some(id) => Err(ErrorKind::Unavailable.because(format!(
                "{id} did not hold still for the backup; try again when `reckon status` is healthy"
            ))),
            None => Ok(cut),
        }
    }

    async fn call<T, F: Future<Output = Result<Result<T>, RpcError>>>(
        &self,
        node: NodeId,
        timeout: Duration,
        call: impl FnOnce(ClusterClient, Context) -> F,
    ) -> Result<T> {
        let gone = || ErrorKind::Unavailable.because(format!("metaserver {node} has left"));
        let address = self.map_cache.address(node).ok_or_else(gone)?;
        self.pool.call(&address, Some(node), timeout, call).await?
    }
}

fn primaries(status: &ClusterStatus) -> Result<BTreeSet<NodeId>> {
    let primaries = status.buckets.iter().map(|bucket| {
        let message = || format!("{} has no primary; see `reckon status`", bucket.id);
        bucket
            .primary
            .ok_or_else(|| ErrorKind::Unavailable.because(message()))
    });
    primaries.collect()
}
