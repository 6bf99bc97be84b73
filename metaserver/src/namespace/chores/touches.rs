//! Passes directories' new modification times on to their owners.
//!
//! All the buckets that a server leads do it together, with one call for each owner. Otherwise a
//! bucket that holds many busy directories would commit more for them than for its own clients.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use futures::{
    StreamExt,
    future::join_all,
    stream::{self, FuturesUnordered},
};
use parking_lot::Mutex;
use reckonfs_common::{ids::BucketId, router::Target};

use super::beat;
use crate::namespace::{
    Namespace,
    gathering::BATCH,
    machine::{
        command::{Command, Outcome},
        times::{Touch, Touched},
    },
    peer::{PeerReply, PeerRequest},
};

const INTERVAL: Duration = Duration::from_millis(600);
const BATCHES_AT_ONCE: usize = 16;
const ROUNDS_AT_ONCE: usize = 16;

/// A touch, and the bucket that noted it.
type Noted = (BucketId, Touch);
type Wrap = fn(Vec<Touch>) -> PeerRequest;
/// The owners that some round is waiting for.
type Awaited = Mutex<HashSet<BucketId>>;

impl Namespace {
    /// Whatever does not get through stays noted, and is sent again in the next round. That round
    /// does not wait for an owner that is slow to answer, but leaves it out.
    pub(in crate::namespace) async fn send_touches(&self) {
        let awaited = Awaited::default();
        let mut rounds = FuturesUnordered::new();
        let mut turn = std::pin::pin!(beat(INTERVAL));
        loop {
            tokio::select! {
                () = &mut turn, if rounds.len() < ROUNDS_AT_ONCE => {
                    turn.set(beat(INTERVAL));
                    rounds.push(self.send_round(&awaited));
                }
                Some(()) = rounds.next() => {}
            }
        }
    }

    async fn send_round(&self, awaited: &Awaited) {
        let mut unsent = self.noted_touches();
        let mut sent: HashMap<BucketId, Vec<Touch>> = HashMap::new();
        let mut wrap: Wrap = PeerRequest::Touch;
        while !unsent.is_empty() {
            let fates = self.offer(std::mem::take(&mut unsent), wrap, awaited).await;
            // Those that follow a rename must not wait, or a directory could outrun them.
            wrap = |touches| PeerRequest::Submit(Command::Touch(touches));
            for ((bucket, mut touch), fate) in fates {
                match fate {
                    Touched::Done => sent.entry(bucket).or_default().push(touch),
                    Touched::Moved(place) => {
                        touch.place = place;
                        unsent.push((bucket, touch));
                    }
                    Touched::Refused => {}
                }
            }
        }
        let forget = |(bucket, touches)| self.forget_touches(bucket, touches);
        join_all(sent.into_iter().map(forget)).await;
    }

    fn noted_touches(&self) -> Vec<Noted> {
        let mut noted = Vec::new();
        for (&id, hosted) in self.buckets.load().iter() {
            if hosted.bucket.is_leading() {
                hosted.bucket.group.read(|machine, _| {
                    noted.extend(machine.touches.values().map(|touch| (id, touch.clone())));
                });
            }
        }
        noted
    }

    async fn offer(
        &self,
        touches: Vec<Noted>,
        wrap: Wrap,
        awaited: &Awaited,
    ) -> Vec<(Noted, Touched)> {
        let mut shares: HashMap<BucketId, Vec<Noted>> = HashMap::new();
        for (bucket, touch) in touches {
            if let Some(owner) = self.directory.owner(touch.place.key.vnode) {
                shares.entry(owner).or_default().push((bucket, touch));
            }
        }
        shares.retain(|&owner, _| awaited.lock().insert(owner));
        let offers = shares.into_iter().map(|(owner, share)| async move {
            let batches = share.chunks(BATCH);
            let offers = Vec::from_iter(batches.map(|batch| self.offer_batch(owner, batch, wrap)));
            let fates = stream::iter(offers).buffer_unordered(BATCHES_AT_ONCE);
            let fates = fates.concat().await;
            awaited.lock().remove(&owner);
            fates
        });
        join_all(offers).await.concat()
    }

    async fn offer_batch(
        &self,
        owner: BucketId,
        batch: &[Noted],
        wrap: Wrap,
    ) -> Vec<(Noted, Touched)> {
        let request = wrap(batch.iter().map(|(_, touch)| touch.clone()).collect());
        match self.ask_peer(Target::Bucket(owner), request).await {
            Ok(PeerReply::Applied(Outcome::Touched(fates))) => {
                batch.iter().cloned().zip(fates).collect()
            }
            failed => {
                tracing::debug!(bucket = owner.0, ?failed, "put off directories' times");
                Vec::new()
            }
        }
    }

    async fn forget_touches(&self, bucket: BucketId, sent: Vec<Touch>) {
        let Ok(bucket) = self.bucket(bucket) else {
            return;
        };
        for batch in sent.chunks(BATCH) {
            let command = Command::TouchSent(batch.to_vec());
            if bucket.commit(&command).await.is_err() {
                return;
            }
        }
    }
}
