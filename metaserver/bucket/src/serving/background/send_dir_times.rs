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
use reckonfs_common::{host::grid::wake_every, ids::BucketId, protocol::routing::Target};

use super::batch_dir_times::BATCH;
use crate::{
    namespace::{
        command::{Command, Outcome},
        tables::values::{DirTime, DirTimeFate},
    },
    serving::{
        Namespace,
        cross_bucket::peer::{PeerReply, PeerRequest},
    },
};

const INTERVAL: Duration = Duration::from_millis(600);
const BATCHES_AT_ONCE: usize = 16;
const ROUNDS_AT_ONCE: usize = 16;

/// A directory's time, and the bucket that noted it.
type Noted = (BucketId, DirTime);
type Wrap = fn(Vec<DirTime>) -> PeerRequest;
/// The owners that some round is waiting for.
type Awaited = Mutex<HashSet<BucketId>>;

impl Namespace {
    /// Whatever does not get through stays noted, and is sent again in the next round. That round
    /// does not wait for an owner that is slow to answer, but leaves it out.
    pub async fn send_dir_times(&self) {
        let awaited = Awaited::default();
        let mut rounds = FuturesUnordered::new();
        let mut turn = std::pin::pin!(wake_every(INTERVAL));
        loop {
            tokio::select! {
                () = &mut turn, if rounds.len() < ROUNDS_AT_ONCE => {
                    turn.set(wake_every(INTERVAL));
                    rounds.push(self.send_round(&awaited));
                }
                Some(()) = rounds.next() => {}
            }
        }
    }

    async fn send_round(&self, awaited: &Awaited) {
        let mut unsent = self.noted_dir_times();
        let mut sent: HashMap<BucketId, Vec<DirTime>> = HashMap::new();
        let mut wrap: Wrap = PeerRequest::DirTime;
        while !unsent.is_empty() {
            let fates = self.offer(std::mem::take(&mut unsent), wrap, awaited).await;
            // Those that follow a rename must not wait, or a directory could outrun them.
            wrap = |dir_times| PeerRequest::Submit(Command::DirTime(dir_times));
            for ((bucket, mut dir_time), fate) in fates {
                match fate {
                    DirTimeFate::Done => sent.entry(bucket).or_default().push(dir_time),
                    DirTimeFate::Moved(place) => {
                        dir_time.place = place;
                        unsent.push((bucket, dir_time));
                    }
                    DirTimeFate::Refused => {}
                }
            }
        }
        let forget = |(bucket, dir_times)| self.forget_dir_times(bucket, dir_times);
        join_all(sent.into_iter().map(forget)).await;
    }

    fn noted_dir_times(&self) -> Vec<Noted> {
        let mut noted = Vec::new();
        for (&id, hosted) in self.buckets.load().iter() {
            if hosted.bucket.is_leading() {
                hosted.bucket.group.read(|machine, _| {
                    noted.extend(
                        machine
                            .dir_times
                            .values()
                            .map(|dir_time| (id, dir_time.clone())),
                    );
                });
            }
        }
        noted
    }

    async fn offer(
        &self,
        dir_times: Vec<Noted>,
        wrap: Wrap,
        awaited: &Awaited,
    ) -> Vec<(Noted, DirTimeFate)> {
        let mut shares: HashMap<BucketId, Vec<Noted>> = HashMap::new();
        for (bucket, dir_time) in dir_times {
            if let Some(owner) = self.map_cache.owner(dir_time.place.key.vnode) {
                shares.entry(owner).or_default().push((bucket, dir_time));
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
    ) -> Vec<(Noted, DirTimeFate)> {
        let request = wrap(batch.iter().map(|(_, dir_time)| dir_time.clone()).collect());
        match self.ask_peer(Target::Bucket(owner), request).await {
            Ok(PeerReply::Applied(Outcome::DirTimeFate(fates))) => {
                batch.iter().cloned().zip(fates).collect()
            }
            failed => {
                tracing::debug!(bucket = owner.0, ?failed, "put off directories' times");
                Vec::new()
            }
        }
    }

    async fn forget_dir_times(&self, bucket: BucketId, sent: Vec<DirTime>) {
        let Ok(bucket) = self.bucket(bucket) else {
            return;
        };
        for batch in sent.chunks(BATCH) {
            let command = Command::DirTimesSent(batch.to_vec());
            if bucket.commit(&command).await.is_err() {
                return;
            }
        }
    }
}
