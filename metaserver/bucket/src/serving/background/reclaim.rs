//! Lets condemned blocks die once they are old enough, or on an order.

use std::time::Duration;

use reckonfs_common::{
    host::grid::wake_every,
    ids::BucketId,
    level::Since,
    protocol::{refusal::Routed, report::Reclaimed},
};

use crate::{
    namespace::{command::Command, time_between},
    serving::{Namespace, bucket::TICK, primary::Primary},
};

impl Namespace {
    pub async fn reclaim(&self, bucket: BucketId, age: Duration) -> Routed<Reclaimed> {
        self.primary(self.bucket(bucket)?).await?.reclaim(age).await
    }
}

impl Primary {
    pub async fn reclaim_in_time(&self) {
        let delay = || (self.namespace.map_cache.cluster_map().settings).reclaim_after();
        loop {
            wake_every(if delay().is_zero() { TICK } else { 5 * TICK }).await;
            self.note("reclaim", self.reclaim(delay()).await);
            self.note("discard", self.discard_drafts().await);
        }
    }

    async fn reclaim(&self, age: Duration) -> Routed<Reclaimed> {
        let group = &self.bucket.group;
        let (before, end) = group.read(|it, _| (it.beat_before(age), it.header.condemned.end));
        let mut bytes = 0;
        loop {
            let (header, oldest) = group.read(|it, store| (it.header, it.oldest_condemned(store)));
            let oldest = oldest?.map(|entry| entry.beat);
            if oldest.is_none_or(|beat| beat >= before) || header.condemned.start >= end {
                let oldest = oldest.map(|beat| time_between(beat, header.beats));
                return Ok(Reclaimed { bytes, oldest });
            }
            let since = Since;
            (self.bucket.commit(&Command::Reclaim { since, before })).await?;
            let left = group.read(|it, _| it.header.condemned.bytes);
            bytes += header.condemned.bytes.saturating_sub(left);
        }
    }
}
