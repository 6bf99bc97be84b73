//! Brings a call to the primary of a bucket, through redirects and failovers.

use std::{
    collections::HashMap,
    future::Future,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::future::join_all;
use parking_lot::Mutex;
use reckonfs_base::{
    Error, ErrorKind, Result,
    address::Address,
    ids::{BucketId, NodeId},
};
use reckonfs_net::{CallError, Channel, Pool, RpcClient};
use reckonfs_ring::VNode;
use tarpc::context::Context;

use super::MapCache;
use crate::{
    namespace::NamespaceClient,
    refusal::{Refusal, Routed},
};

/// A connection that stays silent this long is given up, though its server still leads.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(10);
/// Once a reply is this late, the standbys are asked whether one of them has taken over.
const LATE: Duration = Duration::from_millis(250);
const PROBE_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(64);

/// When the standbys were last asked, and whom they named.
type StandbysWord = (Instant, Option<NodeId>);

#[derive(Clone, Copy, Debug)]
pub enum Target {
    Bucket(BucketId),
    VNode(VNode),
}

#[derive(Clone)]
pub struct Router<C: RpcClient> {
    map_cache: MapCache,
    pool: Pool<C>,
    probes: Pool<NamespaceClient>,
    last_probe: Arc<Mutex<HashMap<BucketId, StandbysWord>>>,
}

impl<C: RpcClient> Router<C> {
    pub fn new(map_cache: MapCache, channel: Channel) -> Self {
        Self {
            pool: Pool::new(map_cache.connector().clone(), channel),
            probes: Pool::new(map_cache.connector().clone(), Channel::Namespace),
            last_probe: Arc::default(),
            map_cache,
        }
    }

    pub fn map_cache(&self) -> &MapCache {
        &self.map_cache
    }

    /// The connections, for calls that name a server and not a bucket.
    pub fn pool(&self) -> &Pool<C> {
        &self.pool
    }

    /// Repeats `send` until the target's primary answers, so the call must be safe to repeat.
    pub async fn call<T, F, Fut>(&self, target: Target, patience: Duration, send: F) -> Result<T>
    where
        F: Fn(C, Context, BucketId) -> Fut,
        Fut: Future<Output = Result<Routed<T>, tarpc::client::RpcError>>,
    {
        let mut trip = self.trip(target, Instant::now() + patience);
        loop {
            if let Some(reply) = trip.attempt(&send).await? {
                return Ok(reply);
            }
        }
    }

    /// For callers whose next attempt depends on how the last one went.
    pub fn trip(&self, target: Target, deadline: Instant) -> Trip<'_, C> {
        Trip {
            router: self,
            target,
            deadline,
            setbacks: 0,
            unanswered: false,
            obstacle: None,
            silent: Vec::new(),
        }
    }

    /// Resolves once `node` is no longer taken for the primary.
    async fn superseded(&self, bucket: BucketId, node: NodeId) {
        loop {
            if let Some(successor) = self.successor(bucket, node).await {
                // If it hangs, each of its other buckets would cost as long a wait.
                self.map_cache.doubt(node);
                self.map_cache.note_primary(bucket, successor);
                return;
            }
            tokio::time::sleep(PROBE_INTERVAL / 2).await;
        }
    }

    /// All the late calls to one bucket share a few probes a second.
    async fn successor(&self, bucket: BucketId, late: NodeId) -> Option<NodeId> {
        {
            let mut probes = self.last_probe.lock();
            if let Some(&(at, named)) = probes.get(&bucket)
                && at.elapsed() < PROBE_INTERVAL
            {
                return named.filter(|&primary| primary != late);
            }
            probes.insert(bucket, (Instant::now(), None));
        }
        let named = self.ask_standbys(bucket, late).await;
        if named.is_some() {
            self.last_probe
                .lock()
                .insert(bucket, (Instant::now(), named));
        }
        named
    }

    async fn ask_standbys(&self, bucket: BucketId, late: NodeId) -> Option<NodeId> {
        let map = self.map_cache.cluster_map();
        let standbys = map.buckets.get(&bucket)?.members.iter();
        let questions = standbys.filter(|&&node| node != late).map(|&node| {
            let map = &map;
            async move {
                let address = &map.metaservers.get(&node)?.address;
                let ask = |client: NamespaceClient, context| async move {
                    client.primary(context, bucket).await
                };
                let reply = self.probes.call(address, Some(node), LATE, ask);
                reply.await.ok()?
            }
        });
        let mut primaries = join_all(questions).await.into_iter().flatten();
        primaries.find(|&primary| primary != late)
    }
}

/// The attempts of one call.
pub struct Trip<'a, C: RpcClient> {
    router: &'a Router<C>,
    target: Target,
    deadline: Instant,
    setbacks: u32,
    unanswered: bool,
    obstacle: Option<String>,
    silent: Vec<Address>,
}

impl<C: RpcClient> Trip<'_, C> {
    /// Whether an attempt so far may have taken effect without a reply.
    pub fn unanswered(&self) -> bool {
        self.unanswered
    }

    /// What the primary last said stood in the way.
    pub fn obstacle(&self) -> Option<&str> {
        self.obstacle.as_deref()
    }

    /// Sends once. `None` means that the caller should try again, and any pause has been made.
    pub async fn attempt<T, F, Fut>(&mut self, send: F) -> Result<Option<T>>
    where
        F: FnOnce(C, Context, BucketId) -> Fut,
        Fut: Future<Output = Result<Routed<T>, tarpc::client::RpcError>>,
    {
        let router = self.router;
        let left = self.deadline.saturating_duration_since(Instant::now());
        if left.is_zero() {
            return Err(self.give_up());
        }
        let primary = |bucket| Some((bucket, router.map_cache.primary(bucket)?));
        let Some((bucket, (node, address))) = self.bucket().and_then(primary) else {
            Box::pin(self.pause(true)).await;
            return Ok(None);
        };
        let limit = left.min(ATTEMPT_LIMIT);
        let send = |client, context| send(client, context, bucket);
        let reply = tokio::select! {
            biased;
            reply = router.pool.call(&address, Some(node), limit, send) => reply,
            () = async {
                tokio::time::sleep(LATE).await;
                Box::pin(router.superseded(bucket, node)).await;
            } => {
                self.unanswered = true;
                return Ok(None);
            }
        };
        let map_is_suspect = match reply {
            Ok(Ok(reply)) => return Ok(Some(reply)),
            Ok(Err(refusal)) => {
                self.silent.retain(|silent| *silent != address);
                self.heed(refusal, bucket, node)?
            }
            Err(failure) => {
                self.note_silence(failure, address)?;
                router.map_cache.note_failure(bucket, node);
                true
            }
        };
        Box::pin(self.pause(map_is_suspect)).await;
        Ok(None)
    }

    fn bucket(&self) -> Option<BucketId> {
        match self.target {
            Target::Bucket(bucket) => Some(bucket),
            Target::VNode(vnode) => self.router.map_cache.owner(vnode),
        }
    }

    /// Corrects the cache, and says whether a newer map might help.
    fn heed(&mut self, refusal: Refusal, bucket: BucketId, node: NodeId) -> Result<bool> {
        let map_cache = &self.router.map_cache;
        self.obstacle = None;
        match refusal {
            Refusal::Failed(error) => return Err(error),
            Refusal::Busy(obstacle) => {
                self.obstacle = Some(obstacle);
                return Ok(false);
            }
            Refusal::Interrupted => self.unanswered = true,
            Refusal::NotPrimary {
                primary: Some(primary),
            } => {
                map_cache.note_primary(bucket, primary);
            }
            Refusal::NotPrimary { primary: None } => map_cache.note_failure(bucket, node),
            Refusal::NotOwner { owner } => {
                if let (Target::VNode(vnode), Some(owner)) = (self.target, owner) {
                    map_cache.note_owner(vnode, owner);
                }
            }
        }
        Ok(true)
    }

    fn note_silence(&mut self, failure: CallError, address: Address) -> Result<()> {
        self.unanswered |= matches!(failure, CallError::Lost(_));
        let is_too_new = matches!(failure, CallError::TooNew(_));
        let error = Error::from(failure);
        // `Incompatible` may only mean that the address has passed to another server.
        if is_too_new
            || matches!(
                error.kind(),
                ErrorKind::Unauthenticated | ErrorKind::PermissionDenied | ErrorKind::LimitExceeded
            )
        {
            return Err(error);
        }
        if !self.silent.contains(&address) {
            self.silent.push(address);
        }
        Ok(())
    }

    /// The first setback is usually a plain redirect, which needs no pause.
    async fn pause(&mut self, map_is_suspect: bool) {
        self.setbacks += 1;
        if self.setbacks == 1 {
            return;
        }
        if map_is_suspect && self.setbacks % 4 == 3 {
            // A refresh may meet the same silent server, so it must not hold up the call.
            self.router.map_cache.refresh_in_background();
        }
        let longest = LONGEST_PAUSE.min(Duration::from_millis(1 << self.setbacks.min(16)) / 2);
        tokio::time::sleep(longest.mul_f64(rand::random_range(0.25..1.0))).await;
    }

    fn give_up(&self) -> Error {
        let group = self
            .bucket()
            .map_or("the ring".to_owned(), |b| b.to_string());
        let silent: Vec<_> = self.silent.iter().map(Address::to_string).collect();
        ErrorKind::Unavailable.because(match &self.obstacle {
            Some(obstacle) => format!("timed out because {obstacle}; try again"),
            None if silent.is_empty() => {
                format!("{group} has no primary; check its metaservers with `reckon status`")
            }
            None => format!(
                "{group} has no primary within reach: no answer from {}; \
                 start or reconnect the missing metaservers",
                silent.join(", ")
            ),
        })
    }
}
