//! The buckets that this server has lately found without a primary.
//!
//! Calls to them fail at once, so that no mark, permit or background task is held while they wait. One probe
//! does the waiting for all, and ends the outage as soon as the bucket commits again.

use std::collections::HashMap;

use parking_lot::Mutex;
use reckonfs_common::{
    ids::BucketId,
    protocol::{refusal::Routed, routing::Target},
};

use super::peer::{PeerRequest, Setback};
use crate::{
    namespace::{busy, command::Command},
    serving::Namespace,
};

#[derive(Default)]
pub struct Outages(Mutex<HashMap<BucketId, Outage>>);

struct Outage {
    cause: String,
    /// Whether a call was turned away since the probe last asked.
    missed: bool,
}

impl Outages {
    pub fn check(&self, bucket: BucketId) -> Routed<()> {
        let mut outages = self.0.lock();
        outages.get_mut(&bucket).map_or(Ok(()), |outage| {
            outage.missed = true;
            Err(busy(&outage.cause))
        })
    }

    /// Whether the outage is news.
    fn note(&self, bucket: BucketId, cause: String) -> bool {
        let missed = false;
        let earlier = self.0.lock().insert(bucket, Outage { cause, missed });
        earlier.is_none()
    }

    fn is_missed(&self, bucket: BucketId) -> bool {
        let outages = self.0.lock();
        outages.get(&bucket).is_some_and(|outage| outage.missed)
    }
}

impl Namespace {
    pub fn note_outage(&self, bucket: BucketId, cause: String) {
        if let Some(this) = self.this.upgrade()
            && self.outages.note(bucket, cause)
        {
            let probe = async move { this.probe(bucket).await };
            tokio::spawn(self.shutdown.clone().run_until_cancelled_owned(probe));
        }
    }

    /// Also ends once nobody misses the bucket, since the map may have dropped it.
    async fn probe(&self, bucket: BucketId) {
        let request = PeerRequest::Submit(Command::Barrier);
        while let Err(Setback::NoPrimary(cause)) =
            self.call_peer(Target::Bucket(bucket), &request).await
            && self.outages.is_missed(bucket)
        {
            self.outages.note(bucket, cause);
        }
        self.outages.0.lock().remove(&bucket);
    }
}
