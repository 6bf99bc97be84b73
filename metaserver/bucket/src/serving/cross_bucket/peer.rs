//! The calls between metaservers' namespaces.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{FutureExt, future::BoxFuture};
use reckonfs_common::{
    ErrorKind,
    host::failpoint,
    ids::{BucketId, InodeId},
    level::{Level, Since},
    path::FsPath,
    protocol::{
        namespace::{Page, RecordKey},
        quota::Balance,
        refusal::{Refusal, Routed},
        routing::Target,
    },
    ring::Layout,
};
use serde::{Deserialize, Serialize};
use tarpc::context::Context;

use crate::{
    namespace::{
        busy,
        command::{Command, Outcome},
        record::Ancestor,
        tables::values::{DirTime, HolderId, TransactionId},
    },
    serving::{
        Namespace, busy_stopping,
        leases::{cache::Revocation, grants::LeaseGrant},
        metrics,
    },
};

/// Then the caller's client is told what stood in the way, and tries again.
const PATIENCE: Duration = Duration::from_secs(5);

/// Each is safe to repeat.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerRequest {
    Submit(Command),
    Fetch {
        key: RecordKey,
        holder: HolderId,
        /// The buckets that the holder could serve with it, if it names them.
        covers: Vec<BucketId>,
    },
    /// With `revoke`, a directory at `key` is also taken out of every cache.
    Lock {
        key: RecordKey,
        transaction: TransactionId,
        revoke: bool,
    },
    /// Asks a coordinator to settle a lock that has stood for a while.
    Resolve {
        participant: BucketId,
        key: RecordKey,
        transaction: TransactionId,
    },
    /// Looks through the stripe of `after`, beyond its name.
    Search {
        after: RecordKey,
        search: Search,
    },
    /// Reaps a share of these stripes, each beyond its name.
    Reap(Vec<RecordKey>),
    /// May wait a tick, to share a commit with those of other servers.
    DirTime(Vec<DirTime>),
    /// `Done` if the primary is another than this holder.
    ConfirmOther(Since<2>, HolderId),
    /// `Done` if every voter has all that the bucket has committed.
    AwaitEveryVoter(Since<2>),
    /// Moves the bytes of an inline file to a block.
    Spill(Since<2>, RecordKey),
    BeginSplit(Since<2>, FsPath, InodeId),
    /// Moves some entries beyond this key to their places in the layout. Answered as a search is.
    Spread(Since<2>, RecordKey, Layout),
    /// At most so many entries beyond this key.
    Scan(Since<2>, RecordKey, u16),
    /// For the directory at the first key: some entries beyond the second. Answered as a search is.
    Recount(Since<2>, RecordKey, Layout, RecordKey),
    /// What this bucket counts against these quota roots.
    Counts(Since<2>, Vec<InodeId>),
    /// The sums over all buckets, which may be this old.
    Totals(Since<2>, Vec<InodeId>, Duration),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum PeerReply {
    Applied(Outcome),
    Leased {
        ancestor: Ancestor,
        owner: BucketId,
        grant: LeaseGrant,
    },
    NoDirectory {
        is_file: bool,
    },
    Searched {
        matched: bool,
        directories: Vec<Ancestor>,
        resume: Option<String>,
    },
    Unreaped(Vec<RecordKey>),
    Scanned(Since<2>, Page),
    Balances(Since<2>, Vec<Balance>),
}

#[tarpc::service]
pub trait PeerService {
    async fn ask(bucket: BucketId, request: PeerRequest) -> Routed<PeerReply>;
    async fn renew(holder: HolderId, grants: Vec<(BucketId, LeaseGrant)>) -> Vec<bool>;
    async fn revoke(holder: HolderId, revocation: Revocation) -> bool;
}

reckonfs_common::net::rpc_client!(pub PeerClient = PeerServiceClient<PeerServiceRequest, PeerServiceResponse>);

#[derive(Clone)]
pub struct PeerServer(pub Arc<Namespace>);

impl PeerService for PeerServer {
    async fn ask(self, _: Context, bucket: BucketId, request: PeerRequest) -> Routed<PeerReply> {
        metrics::PEER_REQUESTS.inc();
        self.0.answer_peer(bucket, request).await
    }

    async fn renew(
        self,
        _: Context,
        holder: HolderId,
        grants: Vec<(BucketId, LeaseGrant)>,
    ) -> Vec<bool> {
        self.0.renew_grants(holder, grants).await
    }

    async fn revoke(self, _: Context, holder: HolderId, revocation: Revocation) -> bool {
        metrics::PEER_REQUESTS.inc();
        self.0.heed_revocation(holder, &revocation).await
    }
}

/// Why a call to another bucket failed.
pub enum Setback {
    NoPrimary(String),
    Other(String),
}

pub fn misfit() -> Refusal {
    ErrorKind::Internal
        .because("a metaserver's reply does not fit the call")
        .into()
}

impl Namespace {
    /// Every failure comes back as `Busy`, since it says nothing about the caller's own bucket.
    pub async fn ask_peer(&self, target: Target, request: PeerRequest) -> Routed<PeerReply> {
        let bucket = || match target {
            Target::Bucket(bucket) => Some(bucket),
            Target::VNode(vnode) => self.map_cache.owner(vnode),
        };
        if let Some(bucket) = bucket().and_then(|bucket| self.bucket(bucket).ok())
            && bucket.is_leading()
            && let Ok(reply) = self.answer_peer(bucket.id, request.clone()).await
        {
            return Ok(reply);
        }
        bucket().map_or(Ok(()), |bucket| self.outages.check(bucket))?;
        let reply = Box::pin(self.call_peer(target, &request)).await;
        if let (Err(Setback::NoPrimary(cause)), Some(bucket)) = (&reply, bucket()) {
            self.note_outage(bucket, cause.clone());
        }
        reply.map_err(|(Setback::NoPrimary(cause) | Setback::Other(cause))| busy(cause))
    }

    pub async fn call_peer(
        &self,
        target: Target,
        request: &PeerRequest,
    ) -> Result<PeerReply, Setback> {
        let send = |client: PeerClient, context, bucket| async move {
            client.ask(context, bucket, request.clone()).await
        };
        let deadline = Instant::now() + PATIENCE;
        let mut trip = self.peers.trip(target, deadline);
        let error = loop {
            match trip.attempt(&send).await {
                Ok(Some(reply)) => return Ok(reply),
                Ok(None) => {}
                Err(error) => break error,
            }
        };
        Err(match trip.obstacle() {
            _ if Instant::now() < deadline => Setback::Other(error.to_string()),
            Some(obstacle) => Setback::Other(obstacle.to_owned()),
            None => Setback::NoPrimary(error.to_string()),
        })
    }

    pub async fn submit(&self, target: Target, command: Command) -> Routed<Outcome> {
        match self.ask_peer(target, PeerRequest::Submit(command)).await? {
            PeerReply::Applied(outcome) => Ok(outcome),
            _ => Err(misfit()),
        }
    }

    /// Whether all that was given to `bucket` would outlast the loss of its majority.
    pub async fn is_on_every_voter(&self, bucket: BucketId) -> bool {
        let request = PeerRequest::AwaitEveryVoter(Since);
        // No cluster can be recovered before its upgrade is finished.
        self.map_cache.cluster_map().level == Level::FIRST
            || matches!(
                self.ask_peer(Target::Bucket(bucket), request).await,
                Ok(PeerReply::Applied(Outcome::Done))
            )
    }

    fn answer_peer(
        &self,
        bucket: BucketId,
        request: PeerRequest,
    ) -> BoxFuture<'_, Routed<PeerReply>> {
        async move {
            let bucket = self.bucket(bucket)?;
            match request {
                PeerRequest::Submit(command) => {
                    let frees_locks =
                        matches!(command, Command::Deliver { .. } | Command::Unlock { .. });
                    if frees_locks {
                        failpoint::hit("participant-before-settle").await;
                    }
                    let outcome = bucket.commit(&command).await?;
                    if frees_locks {
                        bucket.unlocked.notify_waiters();
                        bucket.wake_recounts();
                        failpoint::hit("participant-after-settle").await;
                    }
                    Ok(PeerReply::Applied(outcome))
                }
                PeerRequest::Fetch {
                    key,
                    holder,
                    covers,
                } => bucket.lease_out(&key, holder, &covers).await,
                PeerRequest::Lock {
                    key,
                    transaction,
                    revoke,
                } => self
                    .lock(bucket, key, transaction, revoke)
                    .await
                    .map(PeerReply::Applied),
                PeerRequest::Resolve {
                    participant,
                    key,
                    transaction,
                } => bucket
                    .resolve(participant, key, transaction)
                    .await
                    .map(PeerReply::Applied),
                PeerRequest::ConfirmOther(_, holder) => {
                    bucket.lead().await?;
                    Ok(PeerReply::Applied(match holder == self.holder {
                        true => Outcome::Unfinished,
                        false => Outcome::Done,
                    }))
                }
                PeerRequest::AwaitEveryVoter(_) => {
                    let outcome = match bucket.group.reaches_every_voter().await? {
                        true => Outcome::Done,
                        false => Outcome::Unfinished,
                    };
                    Ok(PeerReply::Applied(outcome))
                }
                PeerRequest::Spill(_, key) => {
                    self.primary(bucket).await?.spill(&key).await?;
                    Ok(PeerReply::Applied(Outcome::Done))
                }
                // These three run in tasks of their own, since their caller may hang up.
                PeerRequest::BeginSplit(_, path, id) => {
                    let begun = tokio::spawn(self.primary(bucket).await?.begin_split(path, id));
                    begun.await.map_err(|_| busy_stopping())??;
                    Ok(PeerReply::Applied(Outcome::Done))
                }
                PeerRequest::Spread(_, after, layout) => {
                    let primary = self.primary(bucket).await?;
                    let turn = primary.term_state.spreading.clone().lock_owned().await;
                    let spread = primary.spread(after, layout).inspect(|_| drop(turn));
                    tokio::spawn(spread).await.map_err(|_| busy_stopping())?
                }
                PeerRequest::Recount(_, directory, layout, after) => {
                    let recount = self
                        .primary(bucket)
                        .await?
                        .recount_entries(directory, layout, after);
                    tokio::spawn(recount).await.map_err(|_| busy_stopping())?
                }
                PeerRequest::Counts(since, roots) => {
                    Ok(PeerReply::Balances(since, bucket.balances(&roots).await?))
                }
                PeerRequest::Totals(since, roots, may_be_old) => {
                    bucket.presume_lead().await?;
                    Ok(PeerReply::Balances(
                        since,
                        self.add_up(&roots, may_be_old).await,
                    ))
                }
                PeerRequest::Scan(since, after, limit) => {
                    let page = bucket.page(&after, limit.into(), false).await?;
                    Ok(PeerReply::Scanned(since, page))
                }
                PeerRequest::Search { after, search } => bucket.search(&after, &search).await,
                PeerRequest::Reap(stripes) => bucket.reap(stripes).await.map(PeerReply::Unreaped),
                PeerRequest::DirTime(dir_times) => {
                    bucket.dir_time(dir_times).await.map(PeerReply::Applied)
                }
            }
        }
        .boxed()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Search {
    AnyEntry,
    EntryNotOwnedBy(String),
    /// Never matches, but lists them.
    Directories,
    /// Matches if the stripe has this many entries.
    AtLeast(Since<2>, u32),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_service_is_pinned() {
        reckonfs_kit::pins::hold_service::<PeerServiceRequest, PeerServiceResponse>("peer");
    }
}
