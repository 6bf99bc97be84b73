//! One group's view of one peer, as openraft calls it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::{FutureExt, Stream, StreamExt, future::BoxFuture, stream::BoxStream};
use openraft::{
    RaftNetworkFactory, RaftNetworkV2,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::RPCOption,
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult,
        TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
    },
    type_config::alias::SnapshotOf,
};
use reckonfs_common::{
    host::grid::wake_every,
    ids::{BucketId, NodeId},
    level::{Level, Since},
};
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};

use super::{
    Network, checkpoint,
    frame::{Offer, RaftReply, RaftRequest},
    link::RaftLink,
};
use crate::{
    group::Trust,
    log::GroupLog,
    recovery::PeerState,
    state::Checkpoint,
    timing::LINGER,
    types::{LogId, NOBODY, Types, Vote},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const INQUIRY_TIMEOUT: Duration = Duration::from_secs(1);

type Called<T> = Result<T, RPCError<Types>>;

#[derive(Clone)]
pub struct RaftPeers {
    network: Arc<Network>,
    group: BucketId,
    log: GroupLog,
    trust: Arc<Trust>,
    checkpoints_in_flight: Arc<AtomicUsize>,
    hurry: watch::Sender<bool>,
}

impl RaftPeers {
    pub fn new(network: Arc<Network>, group: BucketId, log: GroupLog, trust: Arc<Trust>) -> Self {
        Self {
            network,
            group,
            log,
            trust,
            checkpoints_in_flight: Arc::default(),
            hurry: watch::Sender::default(),
        }
    }

    pub fn is_connected(&self, peer: NodeId) -> bool {
        self.network.is_connected(peer)
    }

    pub fn hang_ups(&self) -> watch::Receiver<()> {
        self.network.hang_ups.subscribe()
    }

    pub fn hung_up(&self, peer: NodeId) -> Option<Instant> {
        self.network.hung_up(peer)
    }

    /// Sends every standby its entries at once, until the result is dropped.
    pub fn hurry(&self) -> impl Sized + use<> {
        self.hurry.send_replace(true);
        Hurried(self.hurry.clone())
    }

    /// `None` if the peer does not answer for this group.
    pub async fn ask(&self, node: NodeId) -> Option<PeerState> {
        let peer = self.clone().new_client(node.0, &()).await;
        timeout(INQUIRY_TIMEOUT, peer.ask()).await.ok()?
    }

    pub fn is_sending_checkpoint(&self) -> bool {
        self.checkpoints_in_flight.load(Relaxed) > 0
    }
}

struct Hurried(watch::Sender<bool>);

impl Drop for Hurried {
    fn drop(&mut self) {
        self.0.send_replace(false);
    }
}

impl RaftNetworkFactory<Types> for RaftPeers {
    type Network = RaftPeer;

    async fn new_client(&mut self, target: u64, _: &()) -> RaftPeer {
        RaftPeer {
            node: NodeId(target),
            link: self.network.link(NodeId(target)),
            peers: self.clone(),
        }
    }
}

pub struct RaftPeer {
    node: NodeId,
    link: Arc<RaftLink>,
    peers: RaftPeers,
}

/// How a run of appends to a peer stands.
#[derive(Default)]
struct Appending {
    acknowledged: Option<LogId>,
    /// The last append was committed before this peer answered it.
    spare: bool,
}

impl RaftPeer {
    async fn call(&self, request: RaftRequest) -> Called<RaftReply> {
        let RaftPeers { network, group, .. } = &self.peers;
        let reply = self.link.call(network, self.node, *group, request);
        match timeout(CALL_TIMEOUT, reply.map_err(|_| unreachable())?).await {
            Ok(Ok(reply)) => Ok(reply),
            _ => Err(unreachable()),
        }
    }

    async fn ask(&self) -> Option<PeerState> {
        if self.link.level() < Level(2) {
            // 0.1.0 has no such call, but names its term and last entry in answer to a pre-vote.
            let probe = VoteRequest {
                vote: Vote::new(0, NOBODY),
                last_log_id: Some(LogId::new_term_index(u64::MAX, u64::MAX)),
                leadership_transfer: true,
            };
            let reply = self.ask_vote(RaftRequest::PreVote(probe)).await;
            if self.link.level() < Level(2) {
                return reply.ok().map(|reply| PeerState {
                    term: reply.vote.leader_id.term,
                    last: reply.last_log_id,
                    held: reply.last_log_id,
                    ..PeerState::default()
                });
            }
        }
        match self.call(RaftRequest::Testify(Since)).await.ok()? {
            RaftReply::Testimony(_, testimony) => Some(testimony),
            _ => None,
        }
    }

    async fn append(
        &self,
        append: AppendEntriesRequest<Types>,
    ) -> Called<AppendEntriesResponse<Types>> {
        let can_conflict = append.prev_log_id.is_some();
        match self.call(RaftRequest::Append(append)).await? {
            RaftReply::Append(reply) if can_conflict || !reply.is_conflict() => Ok(reply),
            _ => Err(unreachable()),
        }
    }

    async fn ask_vote(&self, request: RaftRequest) -> Called<VoteResponse<Types>> {
        match self.call(request).await? {
            RaftReply::Vote(reply) => Ok(reply),
            _ => Err(unreachable()),
        }
    }

    /// One append is in flight at a time, so that whatever arrives meanwhile shares the next.
    async fn append_next(
        &self,
        requests: &mut (impl Stream<Item = AppendEntriesRequest<Types>> + Unpin),
        run: &mut Appending,
    ) -> Option<Called<StreamAppendResult<Types>>> {
        if run.spare {
            let mut hurry = self.peers.hurry.subscribe();
            tokio::select! {
                () = wake_every(LINGER) => {}
                _ = hurry.wait_for(|&is_hurried| is_hurried) => {}
            }
        }
        let mut request = requests.next().await?;
        // A message that only carries the commit point would double the traffic. The next append
        // or heartbeat carries it anyway.
        while request.entries.is_empty()
            && run.acknowledged.is_some()
            && request.prev_log_id == run.acknowledged
        {
            request = requests.next().await?;
        }
        let previous = request.prev_log_id;
        let newest = request.entries.last().map(|entry| entry.log_id);
        // A new primary first sends old entries, to find where the logs agree.
        let is_own = newest.is_some_and(|it| it.leader_id.term == request.vote.leader_id.term);
        let reply = self.append(request).await;
        run.acknowledged = newest.or(previous);
        run.spare = is_own && newest <= self.peers.log.committed();
        Some(reply.map(|reply| reply.into_stream_result(previous, run.acknowledged)))
    }
}

fn unreachable() -> RPCError<Types> {
    Unreachable::from_string("the peer does not answer for this group").into()
}

impl RaftNetworkV2<Types> for RaftPeer {
    type SnapshotData = Checkpoint;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Called<AppendEntriesResponse<Types>> {
        self.append(request).await
    }

    fn stream_append<'s, S>(
        &'s mut self,
        requests: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Called<BoxStream<'s, Called<StreamAppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let peer = &*self;
        let start = Some((requests, Appending::default()));
        let replies = futures::stream::unfold(start, move |state| async move {
            let (mut requests, mut run) = state?;
            let reply = peer.append_next(&mut requests, &mut run).await?;
            let next = matches!(reply, Ok(Ok(_))).then_some((requests, run));
            Some((reply, next))
        });
        std::future::ready(Ok(replies.boxed())).boxed()
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Called<VoteResponse<Types>> {
        match self.peers.trust.term_to_skip(&request) {
            // Raft takes up the term of a refusal, and campaigns again.
            Some(term) => Ok(VoteResponse::new(Vote::new(term, NOBODY), None, false)),
            None => self.ask_vote(RaftRequest::Vote(request)).await,
        }
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Called<VoteResponse<Types>> {
        self.ask_vote(RaftRequest::PreVote(request)).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Called<TransferLeaderResponse<Types>> {
        match self.call(RaftRequest::Transfer(request)).await? {
            RaftReply::Transfer(reply) => Ok(reply),
            _ => Err(unreachable()),
        }
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Checkpoint>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let Checkpoint::Outgoing(export) = snapshot.snapshot else {
            return Err(unreachable().into());
        };
        let RaftPeers { network, group, .. } = &self.peers;
        let offer = Offer {
            group: *group,
            vote,
            position: snapshot.meta,
        };
        self.peers.checkpoints_in_flight.fetch_add(1, Relaxed);
        let sent = tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = checkpoint::send(network, self.node, offer, export) => match sent {
                Ok(vote) => Ok(SnapshotResponse::new(vote)),
                Err(error) => {
                    tracing::debug!(%group, peer = %self.node, %error, "cannot send a checkpoint");
                    Err(unreachable().into())
                }
            },
        };
        self.peers.checkpoints_in_flight.fetch_sub(1, Relaxed);
        sent
    }
}
