//! Serves a connection that a peer opened.

use std::sync::Arc;

use futures::{StreamExt, stream};
use openraft::Snapshot;
use reckonfs_common::{
    ErrorKind, Result,
    host::failpoint,
    ids::{BucketId, NodeId},
    net::Stream,
};

use super::{
    Network,
    checkpoint::{CheckpointPage, step},
    frame::{
        FirstFrame, Offer, RaftCall, RaftReader, RaftReply, RaftRequest, RaftWriter, frame, split,
    },
};
use crate::{group::RaftNode, health::stopped, state::Checkpoint};

const MAX_CALLS_IN_FLIGHT: usize = 4096;

pub async fn serve(
    network: &Network,
    stream: Stream,
    find: impl Fn(BucketId) -> Option<Arc<RaftNode>> + Send + Sync,
) -> Result<()> {
    let (mut reader, mut writer) = split(stream);
    let from = match reader.next().await? {
        FirstFrame::Calls { from } => from,
        FirstFrame::Checkpoint(offer) => {
            let follows =
                |it: &Arc<RaftNode>| it.may_follow(&offer.vote, offer.position.last_log_id);
            let Some(replica) = find(offer.group).filter(follows) else {
                return Ok(());
            };
            replica.lead.hear_primary(offer.vote.leader_id.term);
            let receive = receive_checkpoint(&replica, offer, reader, writer);
            let received = replica.stop.run_until_cancelled(receive).await;
            return received.unwrap_or(Ok(()));
        }
    };
    let caller = ConnectedPeer::new(network, from);
    // The caller counts as gone as soon as reading ends, even if answers are still due.
    let calls = stream::unfold((reader, caller), |(mut reader, caller)| async {
        let call: RaftCall = reader.next().await.ok()?;
        Some((call, (reader, caller)))
    });
    let mut replies = calls
        .map(|call| answer(network, from, find(call.group), call))
        .buffer_unordered(MAX_CALLS_IN_FLIGHT)
        .ready_chunks(64)
        .boxed();
    let mut frames = Vec::new();
    while let Some(ready) = replies.next().await {
        frames.clear();
        for reply in &ready {
            frame(&mut frames, reply)?;
        }
        writer.write_frames(&frames).await?;
    }
    Ok(())
}

async fn answer(
    network: &Network,
    from: NodeId,
    replica: Option<Arc<RaftNode>>,
    call: RaftCall,
) -> (u64, RaftReply) {
    let reply = match (call.request, replica) {
        (RaftRequest::Hello(hello), _) => {
            let heard = network.hear_hello(from, hello).ok();
            heard.map(|()| RaftReply::Hello(network.hello(from)))
        }
        (request, Some(replica)) => answer_for(&replica, request).await,
        (_, None) => None,
    };
    (call.id, reply.unwrap_or(RaftReply::Absent))
}

async fn answer_for(replica: &RaftNode, request: RaftRequest) -> Option<RaftReply> {
    let raft = &replica.raft;
    match request {
        RaftRequest::Testify(since) => {
            // The asker will wait for these entries, so a power cut must not take them all.
            let testimony = replica.testimony();
            replica.log.finish_writes().await.ok()?;
            Some(RaftReply::Testimony(since, testimony))
        }
        RaftRequest::Hello(_) => None,
        _ if replica.trust.doubt().is_some() => None,
        RaftRequest::Append(append) => {
            let entries = append.entries.iter().map(|entry| entry.log_id);
            if !replica.may_follow(&append.vote, entries.chain(append.prev_log_id)) {
                return None;
            }
            replica.lead.hear_primary(append.vote.leader_id.term);
            raft.append_entries(append)
                .await
                .map(RaftReply::Append)
                .ok()
        }
        RaftRequest::Vote(ask) | RaftRequest::PreVote(ask) if !replica.may_vote_for(&ask) => None,
        RaftRequest::Vote(mut ask) => {
            if ask.leadership_transfer {
                replica
                    .lead
                    .release_promise(ask.vote.leader_id.term.saturating_sub(1));
            }
            // This is how openraft is made to pass over its own, longer promise.
            ask.leadership_transfer |= replica.is_orphan();
            if let Some(term) = replica.trust.term_to_skip(&ask) {
                replica.spend_vote(term).await.ok()?;
            }
            let reply = raft.vote(ask.clone()).await.ok()?;
            replica.note_rival(&ask, &reply);
            Some(RaftReply::Vote(reply))
        }
        RaftRequest::PreVote(ask) => raft.pre_vote(ask).await.map(RaftReply::Vote).ok(),
        RaftRequest::Transfer(_) if !replica.is_whole() => None,
        RaftRequest::Transfer(transfer) => {
            replica
                .lead
                .release_promise(transfer.from_leader().leader_id.term);
            let reply = raft.handle_transfer_leader(transfer).await;
            reply.map(RaftReply::Transfer).ok()
        }
    }
}

/// Counts a peer as connected while it lives.
struct ConnectedPeer<'a>(&'a Network, NodeId);

impl<'a> ConnectedPeer<'a> {
    fn new(network: &'a Network, node: NodeId) -> Self {
        network.count_connections(node, 1);
        Self(network, node)
    }
}

impl Drop for ConnectedPeer<'_> {
    fn drop(&mut self) {
        self.0.count_connections(self.1, -1);
    }
}

async fn receive_checkpoint(
    replica: &RaftNode,
    offer: Offer,
    mut reader: RaftReader,
    mut writer: RaftWriter,
) -> Result<()> {
    let _one_at_a_time = step(async { Ok(replica.receiving.lock().await) }).await?;
    let state = replica.state.clone();
    let mut staged = replica.health.vital(move || state.stage()).await?;
    step(writer.send(&())).await?;
    while let Some(chunk) = step(reader.next::<Option<CheckpointPage>>()).await? {
        let health = replica.health.clone();
        let write = move || match chunk
            .iter()
            .try_for_each(|(key, value)| staged.push(key, value))
        {
            Ok(()) => Ok(staged),
            Err(error) if error.kind() == ErrorKind::Corrupt => Err(error),
            Err(error) => Err(health.fail(error)),
        };
        staged = replica.health.blocking(write).await?;
        failpoint::hit("checkpoint-chunk-received").await;
    }
    let checkpoint = Snapshot {
        meta: offer.position,
        snapshot: Checkpoint::Received(staged),
    };
    let installed = replica.raft.install_full_snapshot(offer.vote, checkpoint);
    let vote = installed.await.map_err(|_| stopped())?.vote;
    tracing::info!("installed a checkpoint of {}", offer.group);
    step(writer.send(&vote)).await
}
