//! Spares an owner the wait for the lease of a holder that leads nothing any more.
//!
//! A holder uses a cached directory only as the primary of a bucket that it has named to the owner,
//! and only in a term that had begun when it asked. So once each of those buckets has had another
//! primary, the holder can do nothing with what it has.

use std::time::Duration;

use futures::future::join_all;
use reckonfs_common::{
    ids::BucketId,
    level::{Level, Since},
    protocol::{
        refusal::{Refusal, Routed},
        routing::Target,
    },
};
use tokio::time::sleep;

use super::cache::Pins;
use crate::{
    namespace::{command::Outcome, tables::values::HolderId},
    serving::{
        Namespace,
        bucket::{Bucket, TermState},
        cross_bucket::peer::{PeerReply, PeerRequest},
        primary::Primary,
    },
};

const ASKING_GAP: Duration = Duration::from_millis(100);

impl Namespace {
    /// A 0.1.0 holder names its buckets too, but uses its cache in any term.
    fn are_all_upgraded(&self) -> bool {
        self.map_cache.cluster_map().level > Level::FIRST
    }

    /// The buckets to name. A 0.1.0 owner would wait for each, dead or alive.
    pub fn named_buckets(&self) -> Vec<BucketId> {
        match self.are_all_upgraded() {
            true => self.buckets.load().keys().copied().collect(),
            false => Vec::new(),
        }
    }
}

impl Bucket {
    /// For an answer that does not go through the log, once all that it rests on has been read.
    pub async fn check_pins(&self, pins: &Pins, term_state: &TermState) -> Routed<()> {
        pins.check_leases()?;
        match self.group.confirm_primary().await? == term_state.term {
            true => Ok(()),
            false => Err(Refusal::NotPrimary { primary: None }),
        }
    }
}

impl Primary {
    /// Never returns if that cannot be shown.
    pub async fn until_deposed(&self, holder: HolderId) {
        let named = (self.bucket.group).read(|machine, _| machine.holders.get(&holder).cloned());
        let named = named.filter(|it| !it.is_empty() && self.namespace.are_all_upgraded());
        let confirm = |bucket| async move {
            loop {
                let request = PeerRequest::ConfirmOther(Since, holder);
                match self
                    .namespace
                    .ask_peer(Target::Bucket(bucket), request)
                    .await
                {
                    Ok(PeerReply::Applied(Outcome::Done)) => return,
                    _ => sleep(ASKING_GAP).await,
                }
            }
        };
        match named {
            Some(named) => drop(join_all(named.into_iter().map(confirm)).await),
            None => std::future::pending().await,
        }
    }
}
