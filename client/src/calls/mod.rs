//! Carries reads and changes to the metaserver that owns the path.
//!
//! A change takes effect once, however often it is sent. Start with `Calls::change`.

mod detour;
pub(crate) mod hints;
pub(crate) mod origin;

use std::{
    collections::HashMap,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{future::BoxFuture, future::join_all};
use parking_lot::Mutex;
use reckonfs_common::{
    Error, ErrorKind, Result,
    ids::{BlockId, BucketId, NodeId},
    level::Since,
    net::{Channel, security::Capability},
    path::FsPath,
    protocol::{
        limits,
        namespace::{
            Answer, Attempt, CallId, Change, ChangeReply, ChangeRequest, MAX_BATCH, MAX_PAGE,
            NamespaceClient, PathChange, Query, ReadReply, ReadRequest, Renewal, WriteHandle,
        },
        refusal::Refusal,
        routing::{MapCache, Router, Target},
    },
    ring::VNode,
};

use self::{detour::Detour, hints::Hints, origin::Origin};

/// Slots kept for reuse. Servers remember one answer for each slot, so reuse keeps their tables small.
const SPARE_SLOTS: usize = 4096;

/// A change's answer, with what is needed to write the block in it.
pub(crate) struct Answered {
    pub answer: Answer,
    pub capability: Capability,
    pub datanode_map: u64,
}

#[derive(Clone)]
pub(crate) struct Calls {
    pub router: Router<NamespaceClient>,
    pub hints: Arc<Hints>,
    pub timeout: Duration,
    /// Where a gateway's own caller is.
    pub caller_address: Option<IpAddr>,
    spare_slots: Arc<Mutex<Vec<CallId>>>,
}

pub(crate) fn unexpected_reply() -> Error {
    ErrorKind::Internal.because("the metaserver's reply does not fit the call")
}

pub(crate) fn kept_moving() -> Error {
    ErrorKind::Unavailable.because("timed out because the path kept being renamed; try again")
}

impl Calls {
    pub fn new(map_cache: MapCache, timeout: Duration) -> Self {
        Self {
            hints: Arc::new(Hints::new(map_cache.clone())),
            router: Router::new(map_cache, Channel::Namespace),
            timeout,
            caller_address: None,
            spare_slots: Arc::default(),
        }
    }

    pub fn map_cache(&self) -> &MapCache {
        self.router.map_cache()
    }

    pub fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }

    /// The only metaservers that have this map may be down, so it waits as long as any call does.
    pub async fn require_datanode_map(&self, version: u64) -> Result<()> {
        let deadline = self.deadline();
        loop {
            match self.map_cache().require_datanode_map(version).await {
                Err(error)
                    if error.kind() == ErrorKind::Unavailable && Instant::now() < deadline => {}
                outcome => return outcome.map(drop),
            }
        }
    }

    pub fn request(&self, vnode: VNode, path: &FsPath, query: Query) -> ReadRequest {
        ReadRequest {
            vnode,
            path: path.clone(),
            query,
            origin: self.caller_address,
        }
    }

    /// Asks about the record at `path`, and says in which virtual node it was found.
    pub fn inspect<'a>(
        &'a self,
        path: &'a FsPath,
        query: Query,
    ) -> BoxFuture<'a, Result<(VNode, ReadReply)>> {
        Box::pin(async move {
            let deadline = self.deadline();
            let mut read = self.request(self.hints.guess(path).vnode, path, query);
            loop {
                match self.inspect_once(&read, deadline).await {
                    Ok(ReadReply::Elsewhere(_)) if Instant::now() >= deadline => {
                        return Err(kept_moving().about(path));
                    }
                    Ok(ReadReply::Elsewhere(hints)) => {
                        read.vnode = self.hints.learn(path, &hints, false).vnode;
                    }
                    Ok(finding) => return Ok((read.vnode, finding)),
                    Err(error) => return Err(error.about(path)),
                }
            }
        })
    }

    async fn inspect_once(&self, read: &ReadRequest, deadline: Instant) -> Result<ReadReply> {
        let mut trip = self.router.trip(Target::VNode(read.vnode), deadline);
        let mut detour = Detour::default();
        loop {
            let send = |client: NamespaceClient, context, bucket| async move {
                client.inspect(context, bucket, read.clone()).await
            };
            if let Some(finding) = trip.attempt(send).await? {
                return Ok(finding);
            }
            let ReadRequest {
                vnode, path, query, ..
            } = read;
            if detour.is_due(&trip)
                && let Some(hints) = Box::pin(self.detour(*vnode, path, query, deadline)).await?
            {
                return Ok(ReadReply::Elsewhere(hints));
            }
        }
    }

    /// Asks each server once for its share, and then singly for whatever it turned away.
    pub fn inspect_all<'a>(
        &'a self,
        reads: &'a [ReadRequest],
    ) -> BoxFuture<'a, Vec<Result<ReadReply>>> {
        Box::pin(async move {
            let deadline = self.deadline();
            let mut shares: HashMap<NodeId, Vec<(usize, BucketId)>> = HashMap::new();
            for (index, read) in reads.iter().enumerate() {
                if let Some(bucket) = self.map_cache().owner(read.vnode)
                    && let Some((node, _)) = self.map_cache().primary(bucket)
                {
                    shares.entry(node).or_default().push((index, bucket));
                }
            }
            let batches = shares.values().flat_map(|share| share.chunks(MAX_BATCH));
            let replies = join_all(batches.map(|batch| self.inspect_batch(reads, batch, deadline)));
            let mut found: Vec<_> = reads.iter().map(|_| None).collect();
            for (index, result) in replies.await.into_iter().flatten() {
                found[index] = Some(result);
            }
            let results = reads.iter().zip(found).map(|(read, result)| async move {
                match result {
                    Some(result) => result,
                    None => Box::pin(self.inspect_once(read, deadline)).await,
                }
            });
            join_all(results).await
        })
    }

    async fn inspect_batch(
        &self,
        reads: &[ReadRequest],
        batch: &[(usize, BucketId)],
        deadline: Instant,
    ) -> Vec<(usize, Result<ReadReply>)> {
        let Some(&(_, first_bucket)) = batch.first() else {
            return Vec::new();
        };
        let send = |client: NamespaceClient, context, _| async move {
            let asked = batch
                .iter()
                .map(|&(index, bucket)| (bucket, reads[index].clone()));
            client.inspect_many(context, asked.collect()).await.map(Ok)
        };
        let mut trip = self.router.trip(Target::Bucket(first_bucket), deadline);
        let replies = trip.attempt(send).await.ok().flatten().unwrap_or_default();
        let answered = batch
            .iter()
            .zip(replies)
            .filter_map(|(&(index, _), reply)| match reply {
                Ok(finding) => Some((index, Ok(finding))),
                Err(Refusal::Failed(error)) => Some((index, Err(error))),
                Err(_) => None,
            });
        answered.collect()
    }

    /// Changes the record at `path`. The error does not name the path.
    pub async fn change_at(&self, path: &FsPath, change: PathChange) -> Result<Answered> {
        let deadline = self.deadline();
        let change = Change::At(path.clone(), change);
        let is_repeat = Origin::current().is_some_and(|origin| origin.is_repeat());
        let (mut guess, mut asked) = (self.hints.guess(path), None);
        loop {
            // An earlier copy of a foreign call has its answer where the record lay then.
            let before = (guess.before_split).filter(|&before| is_repeat && asked != Some(before));
            let vnode = before.unwrap_or(guess.vnode);
            asked = before.or(asked);
            let answered = self.change(vnode, &change, deadline).await?;
            let Answer::Elsewhere(hints) = &answered.answer else {
                return Ok(answered);
            };
            if Instant::now() >= deadline {
                return Err(kept_moving());
            }
            guess = self.hints.learn(path, hints, false);
        }
    }

    /// Makes one exactly-once call. Every repeat goes to the same virtual node, which has the answer.
    pub fn change<'a>(
        &'a self,
        vnode: VNode,
        change: &'a Change,
        deadline: Instant,
    ) -> BoxFuture<'a, Result<Answered>> {
        Box::pin(async move {
            let origin = Origin::current().filter(|_| matches!(change, Change::At(..)));
            let (call, deadline) = match &origin {
                Some(origin) => (origin.name(vnode, change)?, deadline.min(origin.deadline)),
                None => (self.take_slot(), deadline),
            };
            let is_repeat = origin.as_ref().is_some_and(|origin| origin.is_repeat());
            let holder = origin.and_then(|origin| origin.holder);
            let mut trip = self.router.trip(Target::VNode(vnode), deadline);
            let (mut ticket, mut detour) = (None, Detour::default());
            let answered = loop {
                let attempt = match is_repeat || trip.unanswered() {
                    true => Attempt::Repeat(ticket),
                    false => Attempt::Only,
                };
                let send = |client: NamespaceClient, context, bucket| async move {
                    let change = change.clone();
                    let request = ChangeRequest {
                        vnode,
                        call,
                        attempt,
                        change,
                        holder,
                        origin: self.caller_address,
                    };
                    client.change(context, bucket, request).await
                };
                match trip.attempt(send).await {
                    Ok(None) => {
                        if let Change::At(path, at_path) = change
                            && detour.is_due(&trip)
                        {
                            let found = Box::pin(self.detour(vnode, path, &Query::Stat, deadline));
                            // The bucket would object to an argument before it looked at the path.
                            let first = |error| limits::check(path, at_path).err().unwrap_or(error);
                            let found = found.await.map_err(first);
                            // Only its own bucket knows what came of an unanswered attempt.
                            if !(is_repeat || trip.unanswered())
                                && let Some(hints) = found?
                            {
                                return Ok(Answered {
                                    answer: Answer::Elsewhere(hints),
                                    capability: Capability::default(),
                                    datanode_map: 0,
                                });
                            }
                        }
                    }
                    Ok(Some(ChangeReply::TicketNeeded(fresh))) => ticket = Some(fresh),
                    Ok(Some(ChangeReply::Answered {
                        answer,
                        capability,
                        datanode_map,
                    })) => {
                        break Answered {
                            answer,
                            capability,
                            datanode_map,
                        };
                    }
                    Err(error) if is_repeat || trip.unanswered() => {
                        let message = format!("the change may or may not have happened: {error}");
                        return Err(ErrorKind::OutcomeUnknown.because(message));
                    }
                    Err(error) => return Err(error),
                }
            };
            self.return_slot(call);
            match answered.answer {
                Answer::Failed(error) => Err(error),
                _ => Ok(answered),
            }
        })
    }

    fn take_slot(&self) -> CallId {
        self.spare_slots.lock().pop().unwrap_or_else(|| CallId {
            slot: rand::random(),
            sequence: 0,
            relayed: false,
        })
    }

    fn return_slot(&self, call: CallId) {
        let mut spare = self.spare_slots.lock();
        if !call.relayed && spare.len() < SPARE_SLOTS {
            let sequence = call.sequence + 1;
            spare.push(CallId { sequence, ..call });
        }
    }

    /// Fresh capabilities for those that can be renewed.
    pub async fn renew_reader(
        &self,
        vnode: VNode,
        held: &[(BlockId, Capability)],
    ) -> Result<Vec<(BlockId, Capability)>> {
        let mut renewed = Vec::new();
        for batch in held.chunks(MAX_PAGE) {
            let send = |client: NamespaceClient, context, _| async move {
                client.renew_reader(context, Since, batch.to_vec()).await
            };
            renewed.extend(
                self.router
                    .call(Target::VNode(vnode), self.timeout, send)
                    .await?,
            );
        }
        Ok(renewed)
    }

    pub fn renew_writer<'a>(&'a self, handle: &'a WriteHandle) -> BoxFuture<'a, Result<Renewal>> {
        Box::pin(async move {
            let target = Target::VNode(handle.place.key.vnode);
            let send = |client: NamespaceClient, context, bucket| async move {
                client.renew_writer(context, bucket, handle.clone()).await
            };
            self.router.call(target, self.timeout, send).await
        })
    }
}
