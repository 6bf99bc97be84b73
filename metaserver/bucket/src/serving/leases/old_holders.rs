//! Shuts out a silent lease holder of version 0.1.0, whose calls may enter a log after its lease
//! has ended. Such a holder is on record with the buckets that it could propose in.

use std::time::{Duration, Instant};

use futures::future::try_join_all;
use reckonfs_common::{
    ids::{BucketId, NodeId},
    level::Level,
    protocol::{refusal::Routed, routing::Target},
};
use tokio::time::timeout;

use super::revoke::REVOCATION_WAIT;
use crate::{
    namespace::{command::Command, tables::values::HolderId},
    serving::Namespace,
};

/// Covers two heartbeats.
const MAP_WAIT: Duration = Duration::from_secs(3);

impl Namespace {
    /// The directory's cluster map is at least as new as the control group's was at `asked`.
    pub fn note_current_map(&self, asked: Instant) {
        self.map_current_at.send_replace(Some(asked));
    }

    pub async fn fence(&self, holder: HolderId, buckets: &[BucketId]) -> Routed<()> {
        if buckets.is_empty() || self.is_upgraded(holder.node).await {
            return Ok(());
        }
        let fences = buckets.iter().map(|&bucket| async move {
            if !self.was_dropped(bucket).await {
                self.submit(Target::Bucket(bucket), Command::RaiseFence)
                    .await?;
            }
            Ok(())
        });
        try_join_all(fences).await.map(drop)
    }

    /// Then its old run has ended, and what that left in a log is applied before anything later.
    async fn is_upgraded(&self, node: NodeId) -> bool {
        if node == self.holder.node || self.map_cache.cluster_map().level > Level::FIRST {
            return true;
        }
        let Some(address) = self.map_cache.address(node) else {
            return false;
        };
        let build = self.map_cache.connector().build_of(&address, node);
        matches!(timeout(REVOCATION_WAIT, build).await, Ok(Ok(build)) if build.level > Level::FIRST)
    }

    /// A bucket that never ran is dropped from the map. Only a current map tells it from a new one.
    async fn was_dropped(&self, bucket: BucketId) -> bool {
        let is_absent = || !self.map_cache.cluster_map().buckets.contains_key(&bucket);
        let (now, mut current_at) = (Instant::now(), self.map_current_at.subscribe());
        let confirmed = async { current_at.wait_for(|&at| at > Some(now)).await.is_ok() };
        is_absent() && timeout(MAP_WAIT, confirmed).await == Ok(true) && is_absent()
    }
}
